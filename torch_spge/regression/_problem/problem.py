"""A regression in standardised units."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.design import Design
from .._data.ranks import Ranks
from .._data.rows import RowBatch, Rows
from .._families.family import Family, Response
from .._families.registry import bind
from .arguments import Arguments
from .fit import Columns, Fit, Point
from .ridge import Ridge
from .terms import Terms

_ROUNDING = 1e-20  # The least gain that counts once the loss itself is 0.
_LARGEST_START = 2000  # Terms taken from x0 at most, which bounds the Gram of a dense start.


@dataclass(frozen=True, eq=False)
class Problem:
    """What is minimised. It never changes, so many runs can share it; a fold is one with other weights on the same A.

    Attributes:
        to_user: What a standardised coefficient is multiplied by to give the user's, as (n + 1,).
        box: The standardised lower and upper bounds, as (2, n + 1).
        ridge: It is part of the loss that the search sees, and of `Fit.loss`.
        tol: The relative accuracy of a refit's loss.
    """

    design: Design
    response: Response
    family: Family
    terms: Terms
    to_user: Tensor
    box: Tensor | None
    ridge: Ridge
    tol: float

    @classmethod
    def build(cls, arguments: Arguments, ranks: Ranks) -> Self:
        """Standardise the arguments. It takes one pass over A, and no copy."""
        matrix = arguments.matrix
        rows = Rows(ranks, matrix.m, arguments.weights, matrix.device)
        design = Design(matrix, rows, arguments.intercept)
        response = Response(rows.select(arguments.target), rows.select(arguments.offset), rows, arguments.intercept)
        family = bind(arguments.loss, response)
        to_user = ranks.from_first(design.factor * family.scale)
        eligible = to_user[:-1] > 0
        box = None
        if arguments.box is not None:
            free = arguments.box.new_tensor([[-math.inf], [math.inf]])
            box = ranks.from_first(torch.cat([torch.where(eligible, arguments.box / to_user[:-1], free), free], dim=1))
            eligible &= arguments.box.ne(0).any(0)
        baselines = _baselines(arguments, design)
        if others := [*arguments.keep, *baselines, *arguments.left_out]:
            eligible[others] = False
        keep = [column for column in arguments.keep if column not in baselines]
        forced = [matrix.n, *keep] if arguments.intercept else keep
        terms = Terms.build(forced, eligible, arguments.groups)
        ridge = Ridge(arguments.ridge, pad(torch.ones_like(to_user[:-1]), (0, 1)))
        return cls(design, response, family, terms, to_user, box, ridge, arguments.tol)

    @property
    def rows(self) -> Rows:
        return self.design.rows

    @property
    def ranks(self) -> Ranks:
        return self.design.rows.ranks

    @property
    def n(self) -> int:
        """The number of A's columns, and the position of the intercept's."""
        return self.design.n

    @property
    def device(self) -> torch.device:
        return self.design.matrix.device

    @property
    def is_quadratic(self) -> bool:
        """Whether this is least squares without a box, which its quadratic model describes exactly."""
        return self.family.is_quadratic and self.box is None

    @property
    def largest_size(self) -> int:
        """The largest size worth trying. Without a box or a ridge, more columns than rows cannot fit better."""
        if self.ridge:
            return self.terms.count
        taken = 1 if self.design.intercept and self.box is None else 0
        return min(self.terms.count, self.rows.count - taken)

    def every(self, step: int) -> Self:
        """Return the problem on every `step`-th row, in the same units."""
        design, whole, family = self.design.every(step), self.response, self.family
        target, offset = whole.target[::step], whole.offset[::step]
        response = Response(target, offset, design.rows, whole.intercept, units=(family.centre, family.scale))
        return replace(self, design=design, response=response, family=bind(family.loss, response))

    def with_ridge(self, strength: float) -> Self:
        """Return the problem with another strength of the ridge."""
        return replace(self, ridge=Ridge(strength, self.ridge.factors))

    def under(self, weights: Tensor, strengths: Tensor) -> Self:
        """Return a batch of problems in the same units: one for each (batch, rows) weights and (batch, 1) ridge."""
        design = copy.copy(self.design)
        design.rows = RowBatch(self.rows, weights)
        ridge = Ridge(strengths, self.ridge.factors)
        return replace(self, design=design, family=self.family.under(design.rows), ridge=ridge)

    def least_gain(self, loss: float) -> float:
        """Return the least fall from this loss that counts."""
        return self.tol * min(abs(loss), 1) + _ROUNDING

    def value(self, point: Point) -> Tensor:
        """Return the loss of a point, with the ridge."""
        return self.ridge.at(point.index).add_value(self.family.value(point.score), point.x)

    def user_loss(self, fit: Fit) -> float:
        """Return the loss of a fit without the ridge, in the user's units."""
        return self.family.user_loss(float(self.family.value(fit.score)) if self.ridge else fit.loss)

    def gather(self, terms: Sequence[int]) -> Columns:
        """Return the forced columns, then those of `terms`."""
        index = self.terms.index(terms)
        return Columns(tuple(terms), index, self.design.block(index))

    def bounds(self, index: Tensor) -> Tensor | None:
        """Return the box of some columns, as (2, *index.shape)."""
        return None if self.box is None else self.box[:, index]

    def origin(self) -> Point:
        """Return the point with no terms. Its intercept is the target's median where the loss has a scale, else 0."""
        index, shares, outputs = self.terms.index(()), self.rows.shares, self.family.output_shape
        return Point((), index, shares.new_zeros(*outputs, len(index)), shares.new_zeros(*outputs, len(shares)))

    def point(self, user_x: Tensor) -> Point:
        """Return the point with the user's coefficients. It keeps the largest, if more are nonzero than rows."""
        x = torch.cat([user_x, user_x.new_zeros(1)]).div_(self.to_user).nan_to_num_(0, 0, 0)
        terms = self.terms.largest(x[:-1], min(self.largest_size, _LARGEST_START))
        columns = self.gather(self.ranks.from_first(terms))
        score = columns.block.combine(x[columns.index])
        if self.design.intercept and self.family.degree:
            x[-1] = -self.rows.quantile(score + self.family.base)
        return Point(columns.terms, columns.index, x[columns.index], score + x[-1])

    def carry(self, index: Tensor, x: Tensor, onto: Tensor) -> Tensor:
        """Return the coefficients `x` of the columns `index` in the order of `onto`, with 0 for the others."""
        full = x.new_zeros(*x.shape[:-1], self.n + 1)
        full[..., index] = x
        return full[..., onto]

    def feasible_slope(self, gradient: Tensor) -> Tensor:
        """Return each column's slope of descent from 0: the gradient's size, unless the box blocks that way."""
        if self.box is None:
            return gradient.abs()
        may_fall, may_rise = self.box[0, :-1] < 0, self.box[1, :-1] > 0
        return gradient.abs() * torch.where(gradient > 0, may_fall, may_rise)


def _baselines(arguments: Arguments, design: Design) -> set[int]:
    """Return each category's most frequent level, where the intercept can stand in for it at no cost."""
    header, box, baselines = arguments.matrix.header, arguments.box, set()
    for column in header.levels if arguments.intercept and not arguments.ridge else ():
        own = header.entries(column)
        if box is None or box[:, own.start].isinf().all():
            baselines.add(own[int(design.mean[own.start : own.stop].argmax())])
    return baselines
