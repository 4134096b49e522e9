"""Choosing, from all of A, the terms that a round of exchange considers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._problem.fit import Point
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.terms import INDISPENSABLE
from .._refit.linear import factorise_
from .pool import Pool
from .run import Run

_ROUNDINGS = 100  # A column whose part outside a span is within this many roundings of 0 lies in it.


def gather_pool(run: Run, fit: Point, k: int, hint: Sequence[int], coherence: float, wanted: int = 0) -> Pool:
    """Return the pool of the fit's terms, the hinted ones, and those that would gain most beside the fit.

    It serves supports of k terms, and has the `wanted` number of terms if that is more than they need.
    """
    problem, settings = run.problem, run.settings
    including = list({*fit.terms, *hint})
    if coherence > settings.coherent:
        candidates = settings.coherent_candidates
    else:
        candidates = settings.tall_candidates if run.row_step(k) > 1 else settings.candidates
    size = max(max(len(including), k) + max(candidates, k // 2), wanted)
    size = max(run.affordable(size, k), len(including) + settings.least_candidates)
    if size >= problem.terms.count:
        return run.pool(fit)
    derivatives = problem.family.quadratic_model(fit.score)
    model, shares = Model.of(problem, derivatives), problem.rows.shares
    is_cheap = len(fit.index) * max(problem.n, problem.rows.count) <= settings.exact_scan
    if coherence > settings.coherent and is_cheap:
        merits = _exact_gains(problem, fit, model)
    else:
        merits = model.total(problem.feasible_slope(problem.design.correlate(model.slope * shares)).square_())
        if problem.family.has_outliers and problem.design.is_sparse:
            # Slopes are bounded, so a rare column's is no steeper for large residuals. Only its curvature shows them.
            merits.div_(problem.design.norms(model.curvature * shares)).nan_to_num_(0, 0)
    merits[problem.terms.index(including)[len(problem.terms.forced) :]] = INDISPENSABLE
    return run.pool(fit, problem.ranks.from_first(problem.terms.best(merits, size)).tolist(), derivatives)


def _exact_gains(problem: Problem, fit: Point, model: Model) -> Tensor:
    """Return twice the model's gain from adding each column of A, with the fit's coefficients free to adapt.

    That is its squared slope over its squared norm, both taken outside the span of the fit's columns.
    """
    design, total = problem.design, problem.ranks.sum_
    row_slopes, weights = model.slope * problem.rows.shares, model.curvature * problem.rows.shares
    columns, ridge = design.columns(fit.index), problem.ridge.at(fit.index)
    factor = factorise_(ridge.add_curvature_(total((columns * weights) @ columns.T)))
    gradient = ridge.add_slope(total(row_slopes @ columns.T), model.for_ridge(model.scaled(fit.x)))
    inside = torch.linalg.solve_triangular(factor, torch.atleast_2d(gradient).T, upper=False).T
    factor, inside = problem.ranks.from_first((factor, inside))
    basis = torch.linalg.solve_triangular(factor, columns, upper=False)
    row_slopes = row_slopes - inside @ basis * weights
    products = design.correlate(torch.cat([row_slopes, basis * weights]))
    slopes, projections = products.split([problem.outputs, len(basis)])
    norms = products.new_ones(()) if problem.family.is_quadratic else design.norms(weights)
    least = norms * _ROUNDINGS * torch.finfo(design.matrix.dtype).eps
    outside = (norms - projections.square_().sum(0)).clamp_(min=least) + problem.ridge.diagonal[:-1]
    return problem.feasible_slope(slopes).square_().sum(0).div_(outside).nan_to_num_(0, 0)
