"""The best coefficients on given columns, inside the box."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._data.batches import aligned, times
from .._data.blocks import Block
from .._families.piecewise_linear import PiecewiseLinear
from .._problem.fit import Batch, Columns, Fit
from .._problem.problem import Problem
from .._problem.ridge import Ridge
from . import conditioning, interior, newton
from .linear import Minima, factorise_, new_shares, solve_factored

# Standardised coefficients nearer than this to 0 or to a bound are there. An interior point never quite arrives.
_NEAR_INTERIOR, _NEAR_SMOOTH = 1e-7, 1e-11
_REFINEMENTS = 2  # One corrects the coefficients, and the next measures what is left.
_COLLINEAR = 1e-7  # With less of a column's square outside the others' span, methods on the Gram start to lose digits.

_Method = Callable[[Block, Tensor, Tensor | None, Tensor], Minima]


def refit(problem: Problem, columns: Columns, start: Tensor) -> Fit:
    """Return the minimum of the loss on `columns`, without the terms whose coefficients end at zero.

    `start` has a coefficient for each column. Only a loss that is not convex depends on it.
    """
    return Refits(problem, Batch([columns.terms], columns.index[None], columns.block), start[None]).best()


class Refits:
    """The minima on a batch of supports, side by side, from (batch, *outputs, size) starts.

    The censored loss goes by way of its convex stand-in, which forgets the start, unless `is_local`.

    Attributes:
        terms: Those of each support.
        losses: The loss of each.
        is_precise: Whether each is known to be the minimum.
    """

    def __init__(self, problem: Problem, batch: Batch, start: Tensor, is_local: bool = False) -> None:
        self._problem, self._batch, ridge = problem, batch, problem.ridge.at(batch.index)
        minima = _minimise(problem, batch, start, partial(_by_family, problem, ridge, is_local))
        self._x = problem.ranks.from_first(_snapped(problem, minima.x, batch.index))
        self._scores = batch.block.combine(self._x)
        losses = problem.value(batch.index, self._x, self._scores).nan_to_num_(torch.inf, torch.inf)
        self._is_used = (self._x != 0).any(1) if problem.family.output_shape else self._x != 0
        nonzeros = self._is_used[:, len(problem.terms.forced) :].sum(1)
        facts = problem.ranks.from_first(torch.stack([losses, minima.residual, minima.is_precise, nonzeros])).tolist()
        self.terms = batch.terms
        self.losses, self._residuals, self.is_precise, self._nonzeros = facts

    def best(self) -> Fit:
        """Return the fit with the least loss."""
        return self.fit(self.losses.index(min(self.losses)))

    def fit(self, place: int) -> Fit:
        """Return one fit, without the terms whose coefficients are zero."""
        problem, terms, forced = self._problem, self._batch.terms[place], len(self._problem.terms.forced)
        size = forced + problem.terms.width(terms)
        index, x = self._batch.index[place, :size], self._x[place, ..., :size]
        if forced + self._nonzeros[place] < size:
            used = set(problem.terms.of_columns(index[forced:][self._is_used[place, forced:size]]).tolist())
            terms = tuple(term for term in terms if term in used)
            index, x = problem.terms.index(terms), problem.carry(index, x, problem.terms.index(terms))
        score = self._scores[place].clone()  # A view would keep the whole batch alive.
        return Fit(terms, index, x, score, self.losses[place], self._residuals[place], bool(self.is_precise[place]))


def _minimise(problem: Problem, batch: Batch, start: Tensor, method: _Method) -> Minima:
    """Return the minima. Nearly dependent columns are made orthonormal first."""
    rows, block, box = problem.rows, batch.block, problem.bounds(batch.index)
    if not start.shape[-1]:
        return Minima(start, start.new_zeros(len(start)), start.new_ones(len(start), dtype=torch.bool))
    gram, ridge = batch.grams, problem.ridge.at(batch.index)
    if gram is None:
        gram = block.gram(rows.weights)
        gram = ridge.add_curvature_(gram.expand(len(start), -1, -1).contiguous()) if ridge else gram
    factor = factorise_(gram)
    if rows.ranks.from_first(new_shares(factor, gram).min()) > _COLLINEAR:
        return method(block, start, box, factor)
    if ridge or (dense := block.dense()) is None:  # A ridge is no plain sum of squares in another basis.
        x, residual, is_precise = method(block, start, box, factor)
        return Minima(x, residual, is_precise & conditioning.suits_gram(block, rows))

    # A start that came through the Gram can be far worse than none.
    start = newton.safe_start(problem.family, block, start, None)
    basis = conditioning.orthonormal(block, dense, rows, problem.design.matrix.dtype)
    identity = torch.eye(start.shape[-1], dtype=start.dtype, device=start.device)
    turned = method(basis.block, times(start, basis.forth), None, identity)
    free = Minima(times(turned.x, basis.back), turned.residual, turned.is_precise & basis.is_precise)
    if box is None:
        return free
    # The box is no box in that basis. Where it binds, the Gram must do.
    inside = (free.x == free.x.clamp(*box)).flatten(1).all(1)
    bound = method(block, start, box, factor)
    return Minima(
        torch.where(aligned(inside, free.x), free.x, bound.x),
        torch.where(inside, free.residual, bound.residual),
        torch.where(inside, free.is_precise, bound.is_precise & basis.suits_gram),
    )


def _by_family(
    problem: Problem, ridge: Ridge, is_local: bool, block: Block, start: Tensor, box: Tensor | None, factor: Tensor
) -> Minima:
    """Return the minima by the family's method. `factor` is the Cholesky factor of the block's Gram."""
    family = problem.family
    if family.is_quadratic and box is None:
        return _least_squares(problem, ridge, block, start, factor)
    if family.parts:
        each = []
        for place, own in enumerate(start.unbind(1)):
            own_box = None if box is None else box[:, :, place]
            each.append(_by_family(problem.output(place), ridge, is_local, block, own, own_box, factor))
        x, residuals, is_precise = (torch.stack(field, dim=1) for field in zip(*each, strict=True))
        return Minima(x, residuals.norm(dim=1), is_precise.all(1))
    if family.is_piecewise_linear:
        return interior.minimise(cast(PiecewiseLinear, family), ridge, block, start, box, problem.tol, is_local)
    return newton.minimise(family, ridge, block, start, box, problem.tol)


def _least_squares(problem: Problem, ridge: Ridge, block: Block, x: Tensor, factor: Tensor) -> Minima:
    """Least squares by iterative refinement, which undoes the jitter and the rounding in the factor."""
    for _ in range(_REFINEMENTS):
        weighted_residual = block.combine(x).add_(problem.family.base).mul_(problem.rows.weights)
        gradient = ridge.add_slope(block.collect(weighted_residual), x)
        x = x - solve_factored(factor, gradient)
    return Minima(x, gradient.flatten(1).norm(dim=1), x.new_ones(len(x), dtype=torch.bool))


def _snapped(problem: Problem, x: Tensor, index: Tensor) -> Tensor:
    """Return the coefficients, with those that have all but reached 0 or a bound put there. The intercept stays."""
    near = _NEAR_INTERIOR if problem.family.is_piecewise_linear else _NEAR_SMOOTH
    x, box = torch.where(aligned(index == problem.n, x), x, torch.hardshrink(x, near)), problem.bounds(index)
    if box is None:
        return x
    lower, upper = box
    return torch.where(x < lower + near, lower, torch.where(x > upper - near, upper, x))
