"""A regression in standardised units."""

import copy
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._costs import Costs, costs_on
from .._data.batches import aligned
from .._data.design import Design
from .._data.ranks import Ranks
from .._data.rows import RowBatch, Rows
from .._families.family import Family
from .._families.registry import bind, family_of
from .._families.response import Response
from .arguments import Arguments
from .fit import Columns, Fit, Point
from .ridge import Ridge
from .terms import Terms

T = TypeVar("T")

_ROUNDING = 1e-20  # The least gain that counts once the loss itself is 0.
ROW_VECTORS = 4  # A step works on about so many vectors over the rows for each output, and on twice as many more.


@dataclass(frozen=True, eq=False)
class Problem:
    """What is minimised. It never changes, so many runs can share it; a fold is one with other weights on the same A.

    Attributes:
        to_user: What a standardised coefficient is multiplied by to give the user's, as (*outputs, n + 1).
        box: The standardised lower and upper bounds, as (2, *outputs, n + 1).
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
    def build(cls, arguments: Arguments, ranks: Ranks, shrinks_kept: bool = True) -> Self:
        """Standardise the arguments. Unless they have their design, it takes one pass over A, and no copy."""
        matrix, kind = arguments.matrix, family_of(arguments.loss)
        target, intercept = kind.recoded(arguments.target, ranks), arguments.intercept or kind.targets.couple_rows
        arguments.check_outputs(() if kind.targets.couple_rows else tuple(target.shape[:-1]))
        rows = arguments.design.rows if arguments.design else Rows(ranks, matrix.m, arguments.weights, matrix.device)
        target, offset = rows.select(target), rows.select(arguments.offset)
        response = Response(target, offset, rows, intercept, deviation=arguments.deviation)
        family, design = bind(arguments.loss, response), arguments.design or Design(matrix, rows, intercept)
        to_user = design.factor * family.units.scale.unsqueeze(-1)
        eligible = (torch.atleast_2d(to_user)[:, :-1] > 0).all(0)
        if (is_lost := ~eligible & (design.factor[:-1] > 0)).any():
            raise ValueError(
                f"b is so small beside {matrix.labels([int(is_lost.nonzero()[0])])[0]} of A that its coefficient would "
                "be below the range of float64; rescale one of them"
            )
        box = None
        if arguments.box is not None:
            sides = zip(arguments.box, (-math.inf, math.inf), strict=True)
            box = torch.stack(
                [pad((side / to_user[..., :-1]).where(eligible, free), (0, 1), value=free) for side, free in sides]
            )
            eligible &= arguments.box.ne(0).any(0)
        factors = pad(torch.ones_like(design.factor[:-1]), (0, 1))
        unshrunk = () if shrinks_kept else arguments.keep
        factors[list(unshrunk)] = 0
        baselines = _baselines(arguments, design, set(unshrunk))
        if others := [*arguments.keep, *baselines]:
            eligible[others] = False
        keep = [column for column in arguments.keep if column not in baselines]
        forced = [matrix.n, *keep] if intercept else keep
        terms = Terms.build(forced, eligible, arguments.groups)
        return cls(design, response, family, terms, to_user, box, Ridge(arguments.ridge, factors), arguments.tol)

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
    def costs(self) -> Costs:
        return costs_on(self.device)

    @property
    def outputs(self) -> int:
        """The number of coefficients that a column has."""
        return math.prod(self.family.output_shape)

    @property
    def coupled_outputs(self) -> int:
        """How many of them a refit must solve for at once."""
        return 1 if self.family.parts else self.outputs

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
        design, whole = self.design.every(step), self.response
        response = replace(whole, target=whole.target[..., ::step], offset=whole.offset[..., ::step], rows=design.rows)
        return replace(self, design=design, response=response, family=self.family.on_rows(response))

    def among(self, terms: Tensor) -> tuple[Self, Tensor, Tensor]:
        """Return the problem on a copy of the forced columns and those of some terms. It numbers both afresh.

        With it come the numbers here of its terms, and of its columns, of which the intercept is the last.
        """
        index = pad(self.terms.index(terms), (0, 1), value=self.n).unique()
        terms = self.terms.of_columns(index[:-1]).unique()  # Those of the kept columns have numbers too.
        own = replace(
            self,
            design=self.design.among(index),
            terms=self.terms.among(terms, index),
            to_user=self.to_user[..., index],
            box=None if self.box is None else self.box[..., index],
            ridge=Ridge(self.ridge.strength, self.ridge.factors[index]),
        )
        return own, terms, index

    def on_rows_of(self, other: Self) -> Self:
        """Return the problem on the rows and weights of another with the same A, in these units."""
        design = copy.copy(self.design)
        design.rows = other.rows
        return replace(self, design=design, response=other.response, family=self.family.on_rows(other.response))

    def output(self, place: int) -> Self:
        """Return the problem of one of the family's `parts`."""
        family, box = self.family.parts[place], None if self.box is None else self.box[:, place]
        return replace(self, response=self.response.output(place), family=family, to_user=self.to_user[place], box=box)

    def without(self, terms: Collection[int]) -> Self:
        """Return the problem in which some groups may not enter."""
        return replace(self, terms=self.terms.without(terms)) if terms else self

    def beside(self, score: Tensor) -> Self:
        """Return the problem in which this score is known, as a further offset."""
        response = replace(self.response, offset=self.response.offset + score * self.family.units.scale[..., None])
        return replace(self, response=response, family=self.family.on_rows(response))

    def with_ridge(self, strength: float) -> Self:
        """Return the problem with another strength of the ridge."""
        return replace(self, ridge=Ridge(strength, self.ridge.factors))

    def under(self, weights: Tensor, strengths: Tensor) -> Self:
        """Return a batch of problems in the same units: one for each (batch, rows) weights and (batch, 1) ridge."""
        design = copy.copy(self.design)
        design.rows = RowBatch(self.rows, weights)
        ridge = Ridge(strengths, self.ridge.factors)
        return replace(self, design=design, family=self.family.under(design.rows), ridge=ridge)

    def decide(self, choose: Callable[[], T]) -> T:
        """Return the plain Python value that `choose` gives on the first rank. It must not sum over the ranks."""
        return cast(T, self.ranks.from_first(choose() if self.ranks.first else None))

    def best_terms(self, merits: Tensor, count: int) -> Tensor:
        """Return up to `count` terms, in order, whose columns have the largest merits on the first rank."""
        return self.ranks.from_first(self.terms.best(merits, count))

    def step_entries(self, k: int) -> int:
        """Return the entries that a Newton step on a support of k terms works on."""
        size = self.terms.most_columns(k)
        return self.rows.count * (size + ROW_VECTORS * (2 + self.outputs)) + (self.coupled_outputs * size) ** 2

    def least_gain(self, loss: float) -> float:
        """Return the least fall from this loss that counts."""
        return self.tol * min(abs(loss), 1) + _ROUNDING

    def sizes(self, x: Tensor) -> Tensor:
        """Return each column's coefficient, or with outputs the norm of its coefficients under their importance."""
        if not self.family.output_shape:
            return x
        return (self.family.importance.to(x.dtype) @ x.square()).sqrt_()

    def typical_output(self, values: Tensor) -> Tensor:
        """Return the geometric mean of (*outputs, 1) values, under the outputs' importance."""
        if not self.family.output_shape:
            return values
        return (self.family.importance @ values.log() / self.family.importance.sum()).exp()

    def value(self, index: Tensor, x: Tensor, score: Tensor) -> Tensor:
        """Return the loss of some coefficients and their score, with the ridge."""
        loss = self.family.value(score)
        return self.ridge.at(index).add_value(loss, self.sizes(x)) if self.ridge else loss

    def user_loss(self, fit: Fit) -> float:
        """Return the loss of a fit without the ridge, in the user's units."""
        is_plain = not (self.ridge or self.family.parts)  # A search may have weighed those otherwise.
        return self.family.units.loss(fit.loss if is_plain else float(self.family.value(fit.score)))

    def score_of(self, other: Self, point: Point) -> Tensor:
        """Return the score of a point of another problem on the same rows, in these units."""
        own, theirs = self.family.units, other.family.units
        return (point.score * theirs.scale[..., None] + (theirs.centre - own.centre)[..., None]) / own.scale[..., None]

    def gather(self, terms: Sequence[int]) -> Columns:
        """Return the forced columns, then those of `terms`."""
        index = self.terms.index(terms)
        return Columns(tuple(terms), index, self.design.block(index))

    def bounds(self, index: Tensor) -> Tensor | None:
        """Return the box of some columns' coefficients, with the lower and upper bounds as its first axis."""
        if self.box is None:
            return None
        return self.box[:, :, index].movedim(1, -2) if self.family.output_shape else self.box[:, index]

    def zeros(self, index: Tensor) -> Tensor:
        """Return coefficients of 0 for some columns."""
        return self.to_user.new_zeros(*index.shape[:-1], *self.family.output_shape, index.shape[-1])

    def origin(self) -> Point:
        """Return the point with no terms. Its intercept is the target's median where the loss has a scale, else 0."""
        index, shares = self.terms.index(()), self.rows.shares
        return Point((), index, self.zeros(index), shares.new_zeros(*self.family.output_shape, len(shares)))

    def point(self, user_x: Tensor | None) -> Point | None:
        """Return the point with the user's coefficients, if any: the largest, if more are nonzero than rows."""
        if user_x is None:
            return None
        x = pad(user_x, (0, 1)).div_(self.to_user).nan_to_num_(0, 0, 0)
        count = min(self.largest_size, math.isqrt(self.costs.small_entries))  # That bounds the Gram of a dense start.
        columns = self.gather(self.decide(lambda: self.terms.largest(self.sizes(x[..., :-1]), count)))
        score = columns.block.combine(x[..., columns.index])
        if self.design.intercept and self.family.degree:
            medians = [self.rows.quantile(own) for own in torch.atleast_2d(score + self.family.base)]
            x[..., -1] = -torch.stack(medians).view(self.family.output_shape)
        return Point(columns.terms, columns.index, x[..., columns.index], score + x[..., -1:])

    def carry(self, index: Tensor, x: Tensor, onto: Tensor) -> Tensor:
        """Return the coefficients `x` of the columns `index` in the order of `onto`, with 0 for the others.

        `index` and x may be a batch. Padding in either has the intercept's position, and a coefficient of 0.
        """
        places = (index if index.ndim == 1 else aligned(index, x)).expand_as(x)
        carried = x.new_zeros(*x.shape[:-1], self.n + 1).scatter_add_(-1, places, x)[..., onto]
        carried[..., len(self.terms.forced) :].masked_fill_(onto[len(self.terms.forced) :] == self.n, 0)
        return carried

    def feasible_slope(self, gradient: Tensor) -> Tensor:
        """Return each column's slope of descent from 0: the gradient's size, unless the box blocks that way."""
        if self.box is None:
            return gradient.abs()
        may_fall, may_rise = self.box[0, ..., :-1] < 0, self.box[1, ..., :-1] > 0
        return gradient.abs() * torch.where(gradient > 0, may_fall, may_rise)


def _baselines(arguments: Arguments, design: Design, unshrunk: set[int]) -> set[int]:
    """Return each category's most frequent level, where the intercept can stand in for it at no cost."""
    header, box, baselines = arguments.matrix.header, arguments.box, set()
    for column in header.levels if design.intercept else ():
        own = header.entries(column)
        if (own.start in unshrunk or not arguments.ridge) and (box is None or box[:, own.start].isinf().all()):
            baselines.add(own[int(design.mean[own.start : own.stop].argmax())])
    return baselines
