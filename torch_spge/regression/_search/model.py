"""A quadratic model of the loss on a pool of candidates, in which adding, dropping and swapping have closed forms.

The model is `x G x / 2 - linear x`, where G is the Gram under the rows' curvatures. On a support S with `G_SS = L L^T`
its minimum is at `x = G_SS^-1 linear_S`, and has the value `-|L^-1 linear_S|^2 / 2`. For the squared loss without a box
that is the loss itself, less a constant. For the others the model only proposes, and a refit decides.

A member is a term's place in the pool, and a position is a column's.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._families.family import Derivatives
from .._problem.fit import Columns, Point
from .._problem.problem import Problem
from .._problem.terms import as_index
from .._refit.linear import factorise_

_DEPENDENT = 1e-10  # A column with less than this share of its square outside the support's span adds nothing.
_RIGID = 1e200  # The curvature given to a column that is in already, so that adding it gains nothing.


class Pool:
    """The gathered columns of some terms, and the model with `derivatives` at `point`.

    Attributes:
        forced: The number of forced columns, which come first.
        spans: With groups, each member's positions.
    """

    def __init__(self, problem: Problem, point: Point, terms: Sequence[int], derivatives: Derivatives) -> None:
        gathered = problem.gather(terms)
        self.terms, self.index, self.columns = gathered.terms, gathered.index, gathered.values
        self.forced, self.box = len(problem.terms.forced), problem.bounds(self.index)
        self._sum = problem.rows.ranks.sum_
        self._weights = derivatives.curvature * problem.rows.shares
        self._gram_rows: dict[int, Tensor] = {}

        gradient = self._sum(self.columns @ (derivatives.slope * problem.rows.shares))
        if self.box is not None:  # What presses a nonzero coefficient against its bound can gain nothing.
            x = problem.carry(point.index, point.x, self.index)
            pressed = x == torch.where(gradient > 0, self.box[0], self.box[1])
            gradient.masked_fill_(pressed & (x != 0), 0)
        self.linear = self._sum(self.columns @ (self._weights * point.score)) - gradient

        self.spans: list[range] = []
        if problem.terms.members is not None:
            for term in terms:
                start = self.spans[-1].stop if self.spans else self.forced
                self.spans.append(range(start, start + len(problem.terms.members[term])))

    def support(self, members: Iterable[int]) -> "Support":
        """Return the model's minimum on these members."""
        kind = GroupSupport if self.spans else Support
        return kind(self, tuple(sorted(members)))

    def as_index(self, places: Sequence[int]) -> Tensor:
        """Return members or positions as a tensor."""
        return as_index(places, self.index.device)

    def gram(self, positions: list[int]) -> Tensor:
        """Return some rows of G. Each is made when it is first asked for."""
        if not positions:
            return self.linear.new_zeros(0, len(self.index))
        if missing := [position for position in positions if position not in self._gram_rows]:
            weighted = self.columns[self.as_index(missing)].mul_(self._weights)
            self._gram_rows.update(zip(missing, self._sum(weighted @ self.columns.T), strict=True))
        return torch.stack([self._gram_rows[position] for position in positions])

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal of G."""
        return self._sum(self.columns.square() @ self._weights)

    @cached_property
    def padded_spans(self) -> Tensor:
        """Each group's positions, padded with -1, as (members, widest)."""
        return pad_sequence([self.as_index(span) for span in self.spans], batch_first=True, padding_value=-1)

    @cached_property
    def blocks(self) -> Tensor:
        """Each group's block of G, padded with 0, as (members, widest, widest)."""
        count, widest = self.padded_spans.shape
        blocks = self.linear.new_zeros(count, widest, widest)
        for block, span in zip(blocks, self.spans, strict=True):
            columns = self.columns[span.start : span.stop]
            block[: len(span), : len(span)] = (columns * self._weights) @ columns.T
        return self._sum(blocks)


class Support:
    """The model's minimum on the forced columns and some single columns, and what each move from there would gain.

    Attributes:
        positions: Those of the forced columns, then those of the members.
        x: The coefficient at each.
    """

    def __init__(self, pool: Pool, members: tuple[int, ...]) -> None:
        self.pool, self.members = pool, members
        positions = [*range(pool.forced), *self._member_positions()]
        self.positions = pool.as_index(positions)
        self._gram_rows = pool.gram(positions)
        self._factor = factorise_(self._gram_rows.index_select(1, self.positions))
        identity = torch.eye(len(positions), dtype=torch.float64, device=self.positions.device)
        self._whiten = torch.linalg.solve_triangular(self._factor, identity, upper=False)  # L^-1
        self._z = self._whiten @ pool.linear[self.positions]
        self.x = self._z @ self._whiten

    @property
    def terms(self) -> tuple[int, ...]:
        return tuple(self.pool.terms[member] for member in self.members)

    def columns(self) -> Columns:
        """Return a copy of its columns, for a refit."""
        return Columns(self.terms, self.pool.index[self.positions], self.pool.columns.index_select(0, self.positions))

    def solve_gram(self, vector: Tensor) -> Tensor:
        """Return `G_SS^-1 vector`."""
        return self._whiten @ vector @ self._whiten

    @cached_property
    def value(self) -> float:
        """The model's value, with a first-order price for leaving the box."""
        value = self._z @ self._z / -2
        return float(value if self.pool.box is None else value + self._box_prices.sum())

    @cached_property
    def costs(self) -> Tensor:
        """The rise from dropping each member: `x_i^2 / (2 (G_SS^-1)_ii)`."""
        costs = self.x.square().div_(self._variances).div_(2)
        if self.pool.box is not None:
            costs -= self._box_prices
        return costs[self.pool.forced :]

    @cached_property
    def gains(self) -> Tensor:
        """The fall from adding each of the pool's terms; 0 for the members."""
        return self._gain(*self._outside)

    @cached_property
    def swaps(self) -> Tensor:
        """The fall from trading each member for each of the pool's terms, as (members, terms).

        Dropping member i changes the inverse by rank one. With `c = G_SS^-1 G_S`, it gives column j back
        `c_ij x_i / (G_SS^-1)_ii` of descent, and `c_ij^2 / (G_SS^-1)_ii` of curvature.
        """
        forced = self.pool.forced
        coupling = self._whiten.T[forced:] @ self._projections
        scaled = coupling / self._variances[forced:, None]
        descent, curvature = self._outside
        descents = torch.addcmul(descent, scaled, self.x[forced:, None])
        curvatures = torch.addcmul(curvature, scaled, coupling)
        return self._gain(descents, curvatures).sub_(self.costs[:, None])

    def independent(self) -> "Support":
        """Return the support without the members that repeat earlier ones. In a box a repeat may be of use."""
        if self.pool.box is not None or self.pool.spans:
            return self
        new_shares = self._factor.diagonal().square() / self._gram_rows[:, self.positions].diagonal()
        pairs = zip(self.members, new_shares.tolist()[self.pool.forced :], strict=True)
        members = [member for member, share in pairs if share > _DEPENDENT]
        return self if len(members) == len(self.members) else self.pool.support(members)

    def _member_positions(self) -> list[int]:
        return [self.pool.forced + member for member in self.members]

    @cached_property
    def _variances(self) -> Tensor:
        """The diagonal of `G_SS^-1`."""
        return self._whiten.square().sum(0)

    @cached_property
    def _box_prices(self) -> Tensor:
        """The rise from moving each coefficient alone into the box, with the others free to adapt."""
        assert self.pool.box is not None
        excess = self.x - self.x.clamp(*self.pool.box[:, self.positions])
        return excess.square_().div_(2 * self._variances)

    @cached_property
    def _projections(self) -> Tensor:
        """`L^-1 G_S`: each of the pool's columns in an orthonormal basis of the support's span."""
        return self._whiten @ self._gram_rows

    @cached_property
    def _outside(self) -> tuple[Tensor, Tensor]:
        """Each column's negative gradient, and its curvature outside the support's span."""
        diagonal = self.pool.diagonal
        curvature = (diagonal - self._projections.square().sum(0)).clamp_(min=diagonal * _DEPENDENT + 1e-100)
        descent = torch.addmv(self.pool.linear, self._projections.T, self._z, alpha=-1)
        return descent, curvature.index_fill_(0, self.positions, _RIGID)

    def _gain(self, descent: Tensor, curvature: Tensor) -> Tensor:
        """Return the most that `descent * x - curvature * x^2 / 2` reaches in the box, for the pool's terms."""
        x = descent / curvature
        if self.pool.box is None:
            gains = x.mul_(descent).mul_(0.5)
        else:
            x = x.clamp_(*self.pool.box)
            gains = x * (descent - curvature * x / 2)
        return gains[..., self.pool.forced :]


class GroupSupport(Support):
    """The same for groups of columns, with blocks in place of numbers."""

    @cached_property
    def costs(self) -> Tensor:
        spans = self.pool.padded_spans[self.pool.as_index(self.members)]
        places, real = torch.searchsorted(self.positions, spans), spans >= 0
        whiten = self._whiten.T[places] * real[..., None]
        return _half_form(whiten @ whiten.mT, self.x[places] * real, 0.0)

    @cached_property
    def gains(self) -> Tensor:
        spans, blocks = self.pool.padded_spans, self.pool.blocks
        descent, _ = self._outside
        if self.pool.box is not None:
            descent = descent * (descent.clamp(*self.pool.box) != 0)
        real = spans >= 0
        projections = self._projections.T[spans] * real[..., None]
        floor = blocks.diagonal(0, 1, 2) * _DEPENDENT
        gains = _half_form(blocks - projections @ projections.mT, descent[spans] * real, floor)
        return gains.index_fill_(0, self.pool.as_index(self.members), 0)

    @cached_property
    def swaps(self) -> Tensor:
        gains = [self.pool.support(set(self.members) - {member}).gains for member in self.members]
        return torch.stack(gains).index_fill_(1, self.pool.as_index(self.members), 0) - self.costs[:, None]

    def _member_positions(self) -> list[int]:
        return [position for member in self.members for position in self.pool.spans[member]]


def _half_form(matrices: Tensor, vectors: Tensor, floor: Tensor | float) -> Tensor:
    """Return `v (M + floor)^-1 v / 2` for a batch. It overwrites the matrices."""
    matrices.diagonal(0, 1, 2).add_(floor)
    solved = torch.linalg.solve_triangular(factorise_(matrices), vectors[..., None], upper=False)
    return solved.square().sum((1, 2)).nan_to_num_(0, 0) / 2
