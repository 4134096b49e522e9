"""The best coefficients on given columns, inside the box."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ._families.family import RefitMethod
from ._families.piecewise_linear import PiecewiseLinear
from ._interior import refit_kinked
from ._linear import combine
from ._model import Support
from ._newton import refit_smooth
from ._problem import Fit, Problem

_ROUGH = 1e-5  # The tolerance at which rival supports are compared. The winner is then refitted in full.
# Standardised coefficients nearer than this to 0 or to a bound are there. An interior point never quite arrives.
_NEAR_KINKED, _NEAR_SMOOTH = 1e-7, 1e-11
_REFINEMENTS = 2


def refit(problem: Problem, supports: Sequence[Support], to_beat: float) -> Fit | None:
    """Return the best fit among `supports`, if its loss is below `to_beat`."""
    pool, best = supports[0].pool, supports[0]
    x = best.x
    if len(supports) > 1:
        positions = pad_sequence([support.positions for support in supports], batch_first=True, padding_value=-1)
        columns = pool.columns[positions].mul_((positions >= 0)[..., None])
        starts = pad_sequence([support.x for support in supports], batch_first=True)
        xs, scores, _ = _minimise(problem, pool.index[positions], columns, starts, max(problem.tol, _ROUGH))
        loss, winner = problem.objective.value(scores).nan_to_num_(torch.inf).min(0)
        if not loss < to_beat:
            return None
        best = supports[int(winner)]
        x = xs[int(winner), : len(best.positions)]
    index = pool.index[best.positions]
    columns = pool.columns.index_select(0, best.positions)
    if problem.is_quadratic:
        xs, scores, residuals = _refine(problem, best, columns)
    else:
        xs, scores, residuals = _minimise(problem, index[None], columns[None], x[None], problem.tol)
    loss, residual = torch.cat([problem.objective.value(scores), residuals]).tolist()
    if not loss < to_beat:
        return None
    x, units, forced = xs[0], best.units, len(problem.forced)
    if not x[forced:].all():
        used = set(problem.units_of(index[forced:][x[forced:] != 0]).tolist())
        units = tuple(unit for unit in units if unit in used)
        before, index = index, problem.tensor(problem.columns_of(units))
        x = problem.carry(before, x, index)
    return Fit(units, index, x, scores[0], loss, residual)


def _refine(problem: Problem, support: Support, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares needs only the model's own factor: iterative refinement undoes its ridge and its rounding."""
    x = support.x
    for _ in range(_REFINEMENTS):
        pulls = torch.addmv(problem.objective.base, columns.T, x).mul_(problem.rows.shares)
        gradient = problem.rows.ranks.sum_(columns @ pulls)
        x = torch.hardshrink(x - support.solve(gradient), _NEAR_SMOOTH)
    return x[None], x[None] @ columns, gradient.norm()[None]


def _minimise(problem: Problem, index: Tensor, columns: Tensor, x: Tensor, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return coefficients, scores and residuals of stationarity for a batch."""
    objective, box = problem.objective, None if problem.box is None else problem.box[:, index]
    if not x.shape[1]:
        return x, combine(x, columns), x.sum(1)
    if objective.refit_method is RefitMethod.INTERIOR_POINT:
        assert isinstance(objective, PiecewiseLinear)
        (x, residuals), near = refit_kinked(objective, columns, x, box, tol), _NEAR_KINKED
    else:
        (x, residuals), near = refit_smooth(objective, columns, x, box, tol), _NEAR_SMOOTH
    x = torch.hardshrink(x, near)
    if box is not None:
        x = torch.where(x < box[0] + near, box[0], torch.where(x > box[1] - near, box[1], x))
    return x, combine(x, columns), residuals
