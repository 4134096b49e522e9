"""The mean and the deviation of each column. One pass over A gives them, unless its sums cancel or leave the range."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._costs import costs_on
from .dense import DenseMatrix
from .inputs import require_finite
from .matrix import Matrix
from .rows import Rows

DIGITS_LEFT = 1e4  # E[a^2] - E[a]^2 is trusted while it is this many times its rounding error.
_GATHER_COST = 32  # Gathering and measuring an entry costs about as much as passing over so many.
_EPS = torch.finfo(torch.float64).eps  # A column that varies by less, for its mean, is constant.


class Standardisation(NamedTuple):
    """What is taken from each column, and what it is then multiplied by, which is 0 for a constant one."""

    mean: Tensor
    factor: Tensor


def standardisation(matrix: Matrix, rows: Rows, intercept: bool) -> Standardisation:
    """Return that of a matrix, with the same bits on all ranks. Without an intercept no mean is taken."""
    ranks, weights = rows.ranks, rows.spread(rows.shares) if rows.weighted else None
    moments = ranks.sum_(matrix.moments(weights))
    mean, factor, is_doubtful = _from_moments(moments, matrix, rows, intercept)
    doubtful, not_finite = ranks.from_first(torch.stack([is_doubtful.sum(), (~moments.isfinite()).sum()])).tolist()
    is_many = doubtful * rows.count > max(costs_on(matrix.device).batch_entries, rows.count * matrix.n / _GATHER_COST)
    if is_many and intercept and not not_finite and not ranks.total(not isinstance(matrix, DenseMatrix), matrix.device):
        assert isinstance(matrix, DenseMatrix)
        # Around one of its own values a column's sums seldom cancel, and a constant column's are exactly 0.
        centre = ranks.max_(_first_row(matrix, rows))
        shift, factor_around, is_still = _from_moments(ranks.sum_(matrix.moments(weights, centre)), matrix, rows, True)
        factor_around.masked_fill_(centre.abs() * factor_around * _EPS >= 1, 0)
        mean, factor = mean.where(~is_doubtful, centre + shift), factor.where(~is_doubtful, factor_around)
        is_doubtful &= is_still
    for index, values in matrix.in_batches(is_doubtful.nonzero()[:, 0], rows.count) if doubtful else ():
        if not_finite:
            ranks.agree(partial(require_finite, matrix, index, values))
        mean[index], factor[index] = _measured(rows.select(values), rows, intercept)
    return Standardisation(*ranks.from_first((mean, factor.nan_to_num_(0, 0))))


def _from_moments(moments: Tensor, matrix: Matrix, rows: Rows, intercept: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means and the inverse deviations, and whether each column's may be wrong."""
    first, second = moments if rows.weighted else moments / rows.count
    mean = first if intercept else torch.zeros_like(first)
    variance, info = second - mean.square(), torch.finfo(matrix.scan_dtype)
    is_trusted = (variance > second * (DIGITS_LEFT * info.eps) + info.tiny / info.eps) | (second + first.abs() == 0)
    return mean, variance.rsqrt(), rows.ranks.from_first(~is_trusted)


def _first_row(matrix: DenseMatrix, rows: Rows) -> Tensor:
    """Return this rank's first row that has a weight, or else -inf."""
    if not len(rows.shares):
        return rows.shares.new_full((matrix.n,), -torch.inf)
    row = 0 if rows.kept is None else int(rows.kept[0])
    return matrix.rows(slice(row, row + 1)).correlate(rows.shares.new_ones(1, 1))[0]


def _measured(values: Tensor, rows: Rows, intercept: bool) -> Standardisation:
    """Return that of some gathered (columns, rows) values, which it overwrites."""
    powers = rows.largest(values.abs()).log2_().floor_().clamp_(min=-1000)
    unit = rows.ranks.from_first(powers.exp2_())  # It keeps the squares in range, and loses no digit.
    values /= unit[:, None]
    if not intercept:
        return Standardisation(values.new_zeros(len(values)), rows.mean(values.square_()).rsqrt_() / unit)
    mean = rows.mean(values)
    error = rows.mean(values.sub_(mean[:, None]))  # What rounding left of the mean.
    variance = rows.mean(values.sub_(error[:, None]).square_())
    varies = variance.sqrt() > mean.abs() * _EPS
    return Standardisation((mean + error) * unit, (variance * varies).rsqrt_() / unit)
