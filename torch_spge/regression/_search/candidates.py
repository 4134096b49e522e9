"""Choosing, from all of A, the terms that a round of exchange considers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._problem.fit import Fit
from .._problem.problem import Problem
from .._refit.linear import factorise_
from .model import Pool
from .run import Run

_ROUNDINGS = 100  # A column whose part outside a span is within this many roundings of 0 lies in it.


def gather_pool(run: Run, fit: Fit, k: int, hint: Sequence[int], coherence: float, wide: bool) -> Pool:
    """Return the pool of the fit's terms, the hinted ones, and those that would gain most beside the fit."""
    problem, settings = run.problem, run.settings
    derivatives = problem.family.quadratic_model(fit.score)
    including = list(dict.fromkeys([*fit.terms, *hint]))
    size = _pool_size(run, k, len(including), wide)
    if size >= problem.terms.count:
        return Pool(problem, fit, problem.terms.best(problem.terms.eligible, size), derivatives)
    row_slopes = derivatives.slope * problem.rows.shares
    if (wide or coherence > settings.coherent) and len(fit.index) * problem.n <= settings.exact_scan:
        merits = _exact_gains(problem, fit, row_slopes, derivatives.curvature * problem.rows.shares)
    else:
        merits = problem.feasible_slope(problem.design.correlate(row_slopes[None])[0]).square_()
    return Pool(problem, fit, sorted(problem.terms.best(merits, size, including)), derivatives)


def _pool_size(run: Run, k: int, included: int, wide: bool) -> int:
    problem, settings = run.problem, run.settings
    size = max(included, k) + max(settings.candidates, k // 2)
    if wide:
        fitting = settings.wide_pool * problem.terms.count // (problem.rows.count * problem.n)
        size = max(size, settings.wide_pool_per_size * k, fitting)
    return max(run.affordable(size, k), included + settings.least_candidates)


def _exact_gains(problem: Problem, fit: Fit, row_slopes: Tensor, weights: Tensor) -> Tensor:
    """Return twice the model's gain from adding each column of A, with the fit's coefficients free to adapt.

    That is its squared slope over its squared norm, both taken outside the span of the fit's columns.
    """
    design, total = problem.design, problem.rows.ranks.sum_
    columns = design.columns(fit.index)
    factor = factorise_(total((columns * weights) @ columns.T))
    basis = torch.linalg.solve_triangular(factor, columns, upper=False)
    row_slopes = row_slopes - total(basis @ row_slopes) @ basis * weights
    products = design.correlate(torch.cat([row_slopes[None], basis * weights]))
    slopes, projections = products[0], products[1:]
    norms = products.new_ones(()) if problem.family.is_quadratic else design.norms(weights)
    least = norms * _ROUNDINGS * torch.finfo(design.matrix.dtype).eps
    outside = (norms - projections.square_().sum(0)).clamp_(min=least)
    return problem.feasible_slope(slopes).square_().div_(outside).nan_to_num_(0, 0)
