"""Choosing, from all of A, the terms that a round of the search considers."""

from collections.abc import Collection

import torch
from torch import Tensor

from .._families.family import Derivatives
from .._problem.fit import Point
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.terms import HUGE
from .._quadratic.quadratic import Quadratic
from .._refit.linear import factorise_
from .run import Run

_ROUNDINGS = 100  # A column whose part outside a span is within this many roundings of 0 lies in it.


def model_at(run: Run, point: Point, including: Collection[int], size: int, *, by_gain: bool) -> Quadratic:
    """Return the model at a point, or at each of a batch, on some given terms and the most promising others.

    Args:
        size: The number of terms in all.
        by_gain: Whether to rank the others by their exact gains, where that is cheap, and not by their gradients. It
            finds columns that are nearly in the span of the point's.
    """
    problem = run.problem
    derivatives = problem.family.quadratic_model(point.score, point.score[0] if point.index.ndim > 1 else None)
    if size >= problem.terms.count:
        return run.quadratic(run.pool(), point, derivatives)
    if by_gain and len(point.index) * max(problem.n, problem.rows.count) <= problem.costs.small_entries:
        merits = exact_gains(problem, point, derivatives)
    else:
        merits = _squared_slopes(problem, derivatives)
    merits[problem.terms.index(list(including))[len(problem.terms.forced) :]] = HUGE
    return run.quadratic(run.pool(problem.best_terms(merits, size).tolist()), point, derivatives)


def exact_gains(problem: Problem, point: Point, derivatives: Derivatives) -> Tensor:
    """Return twice the model's gain from adding each column of A, with the point's coefficients free to adapt.

    That is its squared slope over its squared norm, both taken outside the span of the point's columns.
    """
    design, model = problem.design, Model.of(problem, derivatives)
    row_slopes, weights = model.slope * problem.rows.shares, model.curvature * problem.rows.shares
    block, ridge = design.block(point.index), problem.ridge.at(point.index)
    factor = factorise_(ridge.add_curvature_(block.gram(weights)))
    whiten = torch.linalg.solve_triangular(factor, torch.diag(torch.ones_like(factor.diagonal())), upper=False)
    gradient = ridge.add_slope(block.collect(row_slopes), model.for_ridge(model.scaled(point.x)))
    basis = block.combine(whiten)  # It is orthonormal under the weights.
    row_slopes = row_slopes - torch.atleast_2d(gradient) @ whiten.T @ basis * weights
    products = design.correlate(torch.cat([row_slopes, basis * weights]))
    slopes, projections = products.split([problem.outputs, len(basis)])
    norms = products.new_ones(()) if problem.family.is_quadratic else design.norms(weights)
    least = norms * _ROUNDINGS * torch.finfo(design.dtype).eps
    outside = (norms - projections.square_().sum(0)).clamp_(min=least) + problem.ridge.diagonal[:-1]
    return problem.feasible_slope(slopes).square_().sum(0).div_(outside).nan_to_num_(0, 0)


def _squared_slopes(problem: Problem, derivatives: Derivatives) -> Tensor:
    """Return each column's squared slope. Of a batch of points, it is the largest share of any point's total."""
    model, shares = Model.of(problem, derivatives), problem.rows.shares
    merits = model.total(problem.feasible_slope(problem.design.correlate(model.slope * shares)).square_())
    if merits.ndim > 1:
        return merits.div_(merits.sum(1, keepdim=True)).nan_to_num_(0, 0).amax(0)
    if problem.family.has_outliers and problem.design.is_sparse:
        # Slopes are bounded, so a rare column's is no steeper for large residuals. Only its curvature shows them.
        merits.div_(problem.design.norms(model.curvature * shares)).nan_to_num_(0, 0)
    return merits
