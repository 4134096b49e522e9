"""The best coefficients on given columns, inside the box."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from .._families.family import RefitMethod
from .._families.piecewise_linear import PiecewiseLinear
from .._problem.fit import Columns, Fit
from .._problem.problem import Problem
from . import interior, newton
from .linear import Minima, combine

# Standardised coefficients nearer than this to 0 or to a bound are there. An interior point never quite arrives.
_NEAR_INTERIOR, _NEAR_SMOOTH = 1e-7, 1e-11
_REFINEMENTS = 2  # One corrects the coefficients, and the next measures what is left.


def refit(
    problem: Problem, columns: Columns, start: Tensor, solve_gram: Callable[[Tensor], Tensor] | None = None
) -> Fit:
    """Return the minimum of the loss on `columns`, without the terms whose coefficients end at zero.

    Args:
        start: A coefficient for each column. Only a loss that is not convex depends on it.
        solve_gram: A function that multiplies by about the inverse of the columns' Gram, if the caller has one.
            Least squares then needs no factorisation of its own.
    """
    if problem.is_quadratic and solve_gram is not None:
        minima = _refine(problem, columns.values, start, solve_gram)
    else:
        minima = refit_batch(problem, columns.index[None], columns.values[None], start[None], problem.tol)
    x, score, forced = minima.x[0], combine(minima.x, columns.values[None]), len(problem.terms.forced)
    all_used = x[forced:].all()[None]
    loss, residual, is_full = torch.cat([problem.family.value(score), minima.residual, all_used]).tolist()
    terms, index = columns.terms, columns.index
    if not is_full:
        used = set(problem.terms.of_columns(index[forced:][x[forced:] != 0]).tolist())
        terms = tuple(term for term in terms if term in used)
        index = problem.terms.index(terms)
        x = problem.carry(columns.index, x, index)
    return Fit(terms, index, x, score[0], loss, residual)


def refit_batch(problem: Problem, index: Tensor, columns: Tensor, start: Tensor, tol: float) -> Minima:
    """Return the minima on many supports, side by side. A shorter one is padded with columns of zeros.

    Args:
        index: The columns' positions in the design, as (batch, size).
        columns: Their values, as (batch, size, rows).
        start: A coefficient for each, as (batch, size).
    """
    family, box = problem.family, problem.bounds(index)
    if not start.shape[-1]:
        return Minima(start, start.new_zeros(len(start)))
    if family.refit_method is RefitMethod.INTERIOR_POINT:
        minima, near = interior.minimise(cast(PiecewiseLinear, family), columns, start, box, tol), _NEAR_INTERIOR
    else:
        minima, near = newton.minimise(family, columns, start, box, tol), _NEAR_SMOOTH
    x = torch.hardshrink(minima.x, near)
    if box is not None:
        lower, upper = box
        x = torch.where(x < lower + near, lower, torch.where(x > upper - near, upper, x))
    return Minima(x, minima.residual)


def _refine(problem: Problem, columns: Tensor, x: Tensor, solve_gram: Callable[[Tensor], Tensor]) -> Minima:
    """Least squares by iterative refinement, which undoes the ridge and the rounding in `solve_gram`."""
    for _ in range(_REFINEMENTS):
        weighted_residual = torch.addmv(problem.family.base, columns.T, x).mul_(problem.rows.shares)
        gradient = problem.rows.ranks.sum_(columns @ weighted_residual)
        x = torch.hardshrink(x - solve_gram(gradient), _NEAR_SMOOTH)
    return Minima(x[None], gradient.norm()[None])
