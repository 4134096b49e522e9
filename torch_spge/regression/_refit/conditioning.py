"""An orthonormal basis for columns so nearly dependent that their Gram has lost the difference between them.

A Gram squares the condition number, and a QR factorisation does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.blocks import Block, DenseBlock, shared
from .._data.rows import Rows
from .linear import DEPENDENT

# Singular values of standardised columns, in roundings of A's dtype. The coefficients must be stored in it too.
_EXACT = {torch.float64: 30.0, torch.float32: 1.0}  # Below this, the columns are dependent but for rounding.
_USABLE = {torch.float64: 300.0, torch.float32: 10.0}  # Below this, a direction is mostly rounding and is left out.
_SAFE = {torch.float64: 3e4, torch.float32: 100.0}  # Below this, rounding the coefficients shows in the loss.
_GRAM_SEES = 1e-7  # Through a Gram, a singular value can be told from 0 from here up.


class Basis(NamedTuple):
    """Orthonormal columns that span a batch of others.

    Attributes:
        block: The new columns. Those beyond the rank are zero.
        forth: What the old coefficients are multiplied by to give the new, as (batch, size, size).
        back: The same the other way.
        is_precise: Whether every direction is either well resolved or an exact dependence, as (batch,).
        suits_gram: The same, for a method that works on the old columns' Gram.
    """

    block: Block
    forth: Tensor
    back: Tensor
    is_precise: Tensor
    suits_gram: Tensor


def orthonormal(block: Block, own: DenseBlock, rows: Rows, dtype: torch.dtype) -> Basis:
    """Return a basis under the rows' weights, from the singular values of the QR factor.

    `own` is this rank's part of the block, and `dtype` is that of A.
    """
    values = own.values if own.values.ndim == 3 else own.values[None]
    triangle = _triangle((values * rows.shares.sqrt()).mT)
    _, singular, directions = torch.linalg.svd(_triangle(torch.cat(rows.ranks.gather(triangle), dim=1)))
    eps = torch.finfo(dtype).eps
    usable, is_exact = singular > _USABLE[dtype] * eps, singular < _EXACT[dtype] * eps
    back = directions * torch.where(usable, 1 / singular, 0).unsqueeze(2)
    forth = directions.mT * (singular * usable).unsqueeze(1)
    is_precise = (is_exact | (singular > _SAFE[dtype] * eps)).all(1)
    suits_gram = is_precise & (is_exact | (singular.square() > DEPENDENT)).all(1)
    return Basis(shared(DenseBlock(block.combine(back)), rows.ranks), forth, back, is_precise, suits_gram)


def suits_gram(block: Block, rows: Rows) -> Tensor:
    """Return `Basis.suits_gram` as far as the Gram itself shows it, for columns that are too many to make dense."""
    squares = torch.linalg.eigvalsh(block.gram(rows.weights))
    return ((squares < _GRAM_SEES**2 * squares.shape[-1]) | (squares > DEPENDENT)).all(-1)


def _triangle(matrices: Tensor) -> Tensor:
    """Return the R of each QR factorisation, square even where there are fewer rows than columns."""
    rows, size = matrices.shape[-2:]
    return torch.linalg.qr(torch.nn.functional.pad(matrices, (0, 0, 0, max(size - rows, 0))), mode="r").R
