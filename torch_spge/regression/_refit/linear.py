"""Small batched linear algebra, in float64. `columns` is (batch, size, rows)."""

from typing import NamedTuple

import torch
from torch import Tensor

# Relative to the diagonal. It is just above rounding, so duplicated columns factorise and no other answer moves.
_RIDGE = 1e-13


class Minima(NamedTuple):
    """The best coefficients of a batch as (batch, size), and the norm of each one's residual of stationarity."""

    x: Tensor
    residual: Tensor


def combine(x: Tensor, columns: Tensor) -> Tensor:
    """Return the scores of a batch of coefficients."""
    return torch.bmm(x.unsqueeze(1), columns).squeeze(1)


def collect(values: Tensor, columns: Tensor) -> Tensor:
    """Return each column's product with a batch of values on the rows."""
    return torch.bmm(values.unsqueeze(1), columns.mT).squeeze(1)


def factorise_(gram: Tensor) -> Tensor:
    """Return the Cholesky factor of a Gram, to which it adds a ridge."""
    gram.diagonal(0, -2, -1).mul_(1 + _RIDGE * gram.shape[-1]).add_(1e-100)
    return torch.linalg.cholesky_ex(gram)[0]


def solve_factored(factor: Tensor, vectors: Tensor) -> Tensor:
    """Return the inverse Gram times each vector of a batch, with 0 where the factorisation failed."""
    return torch.cholesky_solve(vectors.unsqueeze(2), factor).squeeze(2).nan_to_num_(0, 0, 0)
