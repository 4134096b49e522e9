"""The score of new rows, and what a fit remembers of its own rows to judge them by."""

import warnings
from typing import Any, TypedDict

import torch
from torch import Tensor

from .._core.messages import listed
from ._data.design import Design
from ._data.header import Header
from ._data.inputs import as_offset, require_outputs
from ._data.matrix import Matrix
from ._data.operator import OperatorMatrix

_FAR = 3.0  # In widths of a column's fitted range. New rows from a skewed column often lie one or two beyond it.


class Seen(TypedDict):
    """What the fitted rows held in the chosen columns, by entry of x. It is a plain dict, since pickles hold it.

    Attributes:
        ranges: The least and largest value of each number.
        shares: The share of the weight that each level had.
    """

    ranges: dict[int, list[float]]
    shares: dict[int, float]


def seen_in(design: Design, support: Tensor) -> Seen:
    """Return what the design's rows hold in the columns of these entries."""
    header = design.matrix.header
    columns = header.columns(support.tolist())
    levels = [entry for column in columns if column in header.levels for entry in header.entries(column)]
    numbers = [header.entries(column)[0] for column in columns if column not in header.levels]
    ranges = design.ranges(support.new_tensor(numbers)).T.tolist()
    shares = design.moments(design.rows.shares)[0, levels].tolist() if levels else []
    return Seen(ranges=dict(zip(numbers, ranges, strict=True)), shares=dict(zip(levels, shares, strict=True)))


def seen_by(seen: Seen, header: Header, support: Tensor) -> Seen:
    """Return the part that is about the columns of these entries."""
    entries = [entry for column in header.columns(support.tolist()) for entry in header.entries(column)]
    ranges, shares = seen["ranges"], seen["shares"]
    return Seen(
        ranges={j: ranges[j] for j in entries if j in ranges}, shares={j: shares[j] for j in entries if j in shares}
    )


def linear_score(matrix: Matrix, x: Tensor, intercept: Any, offset: Any, seen: Seen | None) -> Tensor:
    """Return `A @ x + intercept + offset` in float64, from the columns that x uses. Any outputs are the first axis."""
    x, offset = x.to(matrix.device, torch.float64), as_offset(offset, matrix)
    if offset.ndim > 1:
        require_outputs("offset", offset, tuple(x.shape[:-1]))
    score = offset + torch.as_tensor(intercept, dtype=torch.float64, device=matrix.device).unsqueeze(-1)
    if isinstance(matrix, OperatorMatrix):
        product = torch.stack([matrix.times(own) for own in torch.atleast_2d(x)]).view(*x.shape[:-1], -1)
        if not product.isfinite().all():
            raise ValueError("A's product with the coefficients holds NaN or infinity; look for them in its data")
        return score + product
    seen, far = seen or Seen(ranges={}, shares={}), []
    support = torch.atleast_2d(x).any(0).nonzero()[:, 0]
    for index, values in matrix.in_batches(support, matrix.m):
        score += x[..., index] @ values
        far += _far_values(matrix, index.tolist(), values, seen["ranges"])
    for column in set(matrix.header.columns(support.tolist())) & matrix.header.levels.keys():
        score += _unseen_effects(matrix, x, matrix.header.entries(column), seen["shares"])
    if far:
        warnings.warn(
            f"new rows lie far outside the fitted ones, so their predictions may be far off: {listed(far)}. Check "
            "those values for other units or a mark of missing data",
            RuntimeWarning,
            stacklevel=3,
        )
    return score


def _far_values(matrix: Matrix, entries: list[int], values: Tensor, ranges: dict[int, list[float]]) -> list[str]:
    """Describe the farthest of each entry's (entries, rows) values, if it is far outside a known range."""
    if not (ranges and values.numel()):
        return []
    low, high = values.new_tensor([ranges.get(entry, (-torch.inf, torch.inf)) for entry in entries]).T[..., None]
    beyond, rows = torch.maximum(low - values, values - high).max(1, keepdim=True)
    width = torch.maximum(high - low, high.abs() * torch.finfo(torch.float32).eps)  # Even a constant is rounded.
    return [
        f"{matrix.labels([entries[j]])[0]} has {float(values[j, rows[j]]):.6g} at row {int(rows[j])} but was fitted "
        f"from {float(low[j]):.6g} to {float(high[j]):.6g}"
        for j in (beyond > _FAR * width).nonzero()[:, 0].tolist()
    ]


def _unseen_effects(matrix: Matrix, x: Tensor, entries: range, shares: dict[int, float]) -> Tensor:
    """Return a category's average effect in the rows that have none of its levels, and 0 in the others."""
    is_level = torch.zeros(matrix.n, dtype=matrix.dtype, device=matrix.device)
    is_level[entries.start : entries.stop] = 1
    weights = x.new_tensor([shares.get(entry, 1 / len(entries)) for entry in entries])
    return (x[..., entries.start : entries.stop] @ weights).unsqueeze(-1) * (1 - matrix.times(is_level))
