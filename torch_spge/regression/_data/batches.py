"""Operations on a batch of vectors, as (batch, size), or with several outputs (batch, outputs, size)."""

import torch
from torch import Tensor


def slices(length: int, most: int) -> list[slice]:
    """Return parts of at most so many places that cover an axis of this length."""
    return [slice(first, first + most) for first in range(0, length, most)]


def times(x: Tensor, matrices: Tensor) -> Tensor:
    """Return each vector of a batch times its matrix."""
    return torch.bmm(x, matrices) if x.ndim == 3 else torch.bmm(x.unsqueeze(1), matrices).squeeze(1)


def aligned(values: Tensor, x: Tensor) -> Tensor:
    """Return (batch,) or (batch, size) values with the axes that make them broadcast against x."""
    while values.ndim < x.ndim:
        values = values.unsqueeze(1)
    return values


def picked(x: Tensor, positions: Tensor) -> Tensor:
    """Return each vector's entries at (batch, count) positions."""
    return x.gather(-1, aligned(positions, x).expand(*x.shape[:-1], -1))


def placed(x: Tensor, positions: Tensor, size: int) -> Tensor:
    """Return vectors of this size that have x at (batch, count) positions, and 0 elsewhere."""
    return x.new_zeros(*x.shape[:-1], size).scatter_(-1, aligned(positions, x).expand_as(x), x)
