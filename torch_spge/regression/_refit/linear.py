"""Small batched linear algebra, in float64."""

from typing import NamedTuple

import torch
from torch import Tensor

DEPENDENT = 1e-10  # Through a Gram, a column with less of its square outside the others' span adds nothing.
# Relative to the diagonal. It is just above rounding, so duplicated columns factorise and no other answer moves.
_JITTER = 1e-13


class Minima(NamedTuple):
    """The best coefficients of a batch.

    Attributes:
        x: They are (batch, *outputs, size).
        residual: The norm of each one's residual of stationarity.
        is_precise: Whether each was reached, and neither rounding nor a limit on the steps stopped it short.
    """

    x: Tensor
    residual: Tensor
    is_precise: Tensor


def factorise_(gram: Tensor) -> Tensor:
    """Return the Cholesky factor of a Gram, to which it adds a jitter."""
    gram.diagonal(0, -2, -1).mul_(1 + _JITTER * gram.shape[-1]).add_(1e-100)
    return torch.linalg.cholesky_ex(gram)[0]


def new_shares(factor: Tensor, gram: Tensor) -> Tensor:
    """Return the share of each column's square that lies outside the span of the columns before it."""
    return factor.diagonal(0, -2, -1).square() / gram.diagonal(0, -2, -1)


def solve_factored(factor: Tensor, vectors: Tensor) -> Tensor:
    """Return the inverse Gram times each vector of a batch, with 0 where the factorisation failed."""
    if vectors.ndim == 3:
        return torch.cholesky_solve(vectors.mT, factor).mT.nan_to_num_(0, 0, 0)
    return torch.cholesky_solve(vectors.unsqueeze(2), factor).squeeze(2).nan_to_num_(0, 0, 0)
