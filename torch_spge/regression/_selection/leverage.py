"""Rows so far out in a column that they set its scale.

Where the loss levels off, as it does for classes, such a row says little. Yet it hides all that the column says of the
other rows, in whose range the standardised column is nearly constant.
"""

import torch
from torch import Tensor

from .._problem.problem import Problem
from .._problem.terms import as_index

_FAR_ROWS = 10  # The most in one column. If more rows carry it, the search sees it.
_TRIMS = 3  # Of the rows that are far from the rest. Each may uncover nearer ones.
_ORDINARY = 3.0  # No row is trimmed within so many deviations.
_MOST_SQUARES = 4.0  # A far row is weighed down to so many times the squares of all the near ones.


def leverage_weights(problem: Problem) -> Tensor:
    """Return 1 for each row, or less for one that is far out. It looks only at a table that is cheap to read again."""
    design, rows, family = problem.design, problem.rows, problem.family
    weights = torch.ones_like(rows.shares)
    if (family.degree and family.is_convex) or rows.count * problem.n > problem.costs.small_entries:
        return weights
    index = problem.decide((design.kurtoses() * _FAR_ROWS > rows.count).nonzero()[:, 0].tolist)
    if not index:
        return weights
    values = rows.select(design.matrix.columns(as_index(index, problem.device))).double()
    is_near = torch.ones_like(values)
    for _ in range(_TRIMS):
        mass = rows.mean(is_near).unsqueeze(1)
        squares = (values - rows.mean(values * is_near).unsqueeze(1) / mass).square_()
        variance = rows.mean(squares * is_near).unsqueeze(1) / mass
        is_near *= squares <= variance * max(rows.count / _FAR_ROWS, _ORDINARY**2)
    # The near rows of an indicator are all alike, so it hides nothing.
    varies = rows.largest(torch.stack([values, -values]).masked_fill_(is_near == 0, -torch.inf)).sum(0) > 0
    return (variance * (rows.count * _MOST_SQUARES) / squares).where(varies[:, None], 1.0).amin(0).clamp_(max=1)
