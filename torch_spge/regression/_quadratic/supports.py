"""The model's minima on a batch of supports, and what adding, dropping and swapping a term would gain.

On a support S with `G_SS = L L^T` the minimum is at `x = V linear_S`, for `V = G_SS^-1`, and has the value
`-|L^-1 linear_S|^2 / 2`. Moves need three more things of each column j of the pool: its regression on the support
`c_j = V G_Sj`, its descent `d_j = linear_j - G_jS x`, and its curvature outside the support `q_j = G_jj - G_jS c_j`.
Each output has its own x and d, and a value or gain is a sum over them.
A move changes all of these by rank one. Only groups of very uneven widths read from the device.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.batches import picked, times
from .._problem.terms import HUGE, TINY
from .._refit.linear import DEPENDENT, factorise_, new_shares
from .gram import StoredGram
from .quadratic import Quadratic, entry_gains, least_curvature, over_outputs


def supports_of(quadratic: Quadratic, members: Tensor) -> "Supports":
    """Return the minima on (batch, slots) members, from a fresh factorisation."""
    return Supports(quadratic, members) if quadratic.pool.spans is None else GroupSupports(quadratic, members)


class _Tableau(NamedTuple):
    """What moves update. `table` is (batch, size, width + size + outputs), and holds c, then V, then x."""

    table: Tensor
    descent: Tensor
    curvature: Tensor
    least_curvature: Tensor


class Supports:
    """Supports of single columns. `add` and `drop` change them in place, at the cost of some digits each.

    Attributes:
        positions: Those of the forced columns, then one for each slot, as (batch, size).
    """

    members: Tensor
    positions: Tensor
    _variances: Tensor
    _minima: Tensor

    def __init__(self, quadratic: Quadratic, members: Tensor) -> None:
        self.quadratic, self.pool = quadratic, quadratic.pool
        self._factorise(members)

    @property
    def x(self) -> Tensor:
        """The problem's coefficients at the positions."""
        return self.quadratic.unscaled(self._x)

    def values(self) -> Tensor:
        """Return the model's values, with a first-order price for leaving the box."""
        values = self._minima if self.quadratic.box is None else self._minima + self._box_prices().sum(1)
        return values.nan_to_num(torch.inf, torch.inf, torch.inf)

    def costs(self) -> Tensor:
        """Return the rise from dropping each slot's member: `x_i^2 / (2 V_ii)`."""
        costs = over_outputs(self._x.square()).div_(self._variances + TINY).mul_(0.5)
        if self.quadratic.box is not None:
            costs -= self._box_prices()
        return costs[:, self.pool.forced :]

    def gains(self) -> Tensor:
        """Return the fall from adding each member of the pool, as (batch, members + 1). It is 0 for those in use."""
        return entry_gains(self._tableau().descent, self._curvatures(), self.quadratic.box)[:, self.pool.forced :]

    def swaps(self, slots: int) -> Tensor:
        """Return the fall from putting each member in each of the first slots, as (batch, slots, members + 1).

        Dropping slot i gives column j back `c_ij x_i / V_ii` of descent, and `c_ij^2 / V_ii` of curvature.
        """
        (table, descent, *_), forced, box = self._tableau(), self.pool.forced, self.quadratic.box
        own = slice(forced, forced + slots)
        scale = (self._variances[:, own, None] + TINY).rsqrt_()
        scaled, returned = table[:, own, : self.pool.width] * scale, self._x.mT[:, own] * scale
        if box is not None:
            descents = torch.addcmul(descent.unsqueeze(1), scaled.unsqueeze(2), returned.unsqueeze(3))
            curvatures = torch.addcmul(self._curvatures().unsqueeze(1), scaled, scaled)
            return entry_gains(descents, curvatures, box.unsqueeze(2)).sub_(self.costs()[:, :slots, None])[..., forced:]
        twice_costs = torch.linalg.vecdot(returned, returned).unsqueeze(2)
        if descent.shape[1] == 1:
            squares = torch.addcmul(descent, scaled, returned).square_()
        else:  # The square is expanded, so that the outputs are summed over before they meet the slots.
            squares = torch.bmm(2 * returned, descent).addcmul_(scaled, twice_costs).mul_(scaled)
            squares += descent.square().sum(1, keepdim=True)
        curvatures = torch.addcmul(self._curvatures().unsqueeze(1), scaled, scaled, out=scaled)
        return torch.addcdiv(twice_costs.mul_(-0.5), squares, curvatures, value=0.5, out=squares)[..., forced:]

    def drop(self, slots: Tensor) -> None:
        """Empty one slot of each support. `slots` is (batch, 1)."""
        (table, descent, curvature, _), width, places = self._tableau(), self.pool.width, slots + self.pool.forced
        row = table.gather(1, places.unsqueeze(2).expand(-1, 1, table.shape[2])).squeeze(1)
        scaled = row / (self._variances.gather(1, places) + TINY)
        first_x = width + table.shape[1]
        table.addcmul_(scaled[:, width:first_x, None], row.unsqueeze(1), value=-1)
        descent.addcmul_(row[:, None, :width], scaled[:, first_x:, None])
        curvature.addcmul_(row[:, :width], scaled[:, :width])
        self._minima.add_(torch.linalg.vecdot(row[:, first_x:], scaled[:, first_x:]), alpha=0.5)
        self.members = self.members.scatter(1, slots, self.pool.empty)
        self.positions = self.positions.scatter(1, places, width - 1)

    def add(self, slots: Tensor, members: Tensor) -> None:
        """Put a member in an empty slot of each support. Both are (batch, 1). Adding `empty` to any changes nothing."""
        (table, descent, curvature, least), width = self._tableau(), self.pool.width
        places, positions = slots + self.pool.forced, members + self.pool.forced
        gram_row = self.quadratic.gram.rows(positions).squeeze(1)
        outside = gram_row - times(gram_row.gather(1, self.positions), table[:, :, :width])
        step = table.gather(2, positions.unsqueeze(1).expand(-1, table.shape[1], 1)).squeeze(2).neg_()
        row = torch.cat([outside, step.scatter_(1, places, 1.0), picked(descent, positions)[:, :, 0]], dim=1)
        scaled = row / torch.maximum(curvature, least).gather(1, positions)
        table.addcmul_(step.unsqueeze(2), scaled.unsqueeze(1))
        first_x = width + table.shape[1]
        descent.addcmul_(outside.unsqueeze(1), scaled[:, first_x:, None], value=-1)
        curvature.addcmul_(outside, scaled[:, :width], value=-1)
        self._minima.sub_(torch.linalg.vecdot(row[:, first_x:], scaled[:, first_x:]), alpha=0.5)
        self.members = self.members.scatter_reduce(1, slots, members, "amin")
        self.positions = self.positions.scatter_reduce(1, places, positions, "amin")

    def independent(self) -> Tensor:
        """Return fresh supports' members, without those that repeat earlier ones. In a box a repeat may be of use."""
        if self.quadratic.box is not None or self.pool.spans is not None:
            return self.members
        repeats = new_shares(self._factor, self._gram)[:, self.pool.forced :] < DEPENDENT
        return self.members.masked_fill(repeats, self.pool.empty)

    def distinctness(self) -> tuple[Tensor, Tensor]:
        """Return the share of a column's square outside the span of a fresh support's other columns.

        The first is the least over each support's own columns, and the second is for each of the pool's others.
        """
        inflations = torch.nn.functional.pad(self._variances * self._gram.diagonal(0, 1, 2), (0, 1), value=1)
        return 1 / inflations.amax(1), self._curvatures() / self.quadratic.gram.diagonal

    def _factorise(self, members: Tensor) -> None:
        self.members, self.positions = members, self.pool.positions(members)
        self._gram = self.quadratic.gram.block(self.positions)
        self._factor = factorise_(self._gram)
        is_real = (self.positions < self.pool.width - 1).double()
        self._whiten = torch.linalg.solve_triangular(self._factor, torch.diag_embed(is_real), upper=False)  # L^-1
        self._z = torch.bmm(self._at_positions(self.quadratic.linear), self._whiten.mT)
        self._x = torch.bmm(self._z, self._whiten)
        self._variances = self._whiten.square().sum(1)  # The diagonal of V.
        self._minima = self._z.square().sum((1, 2)).mul_(-0.5)
        self._moves: _Tableau | None = None

    def _tableau(self) -> _Tableau:
        """Return the tableau, which is made when a move first needs it."""
        if self._moves is None:
            gram, (projections, descent) = self.quadratic.gram, self._projections()
            table = self._whiten.mT @ torch.cat([projections, self._whiten, self._z.mT], dim=2)
            self._moves = _Tableau(table, descent, gram.diagonal - projections.square_().sum(1), least_curvature(gram))
            # From here on these two are views, which follow each move.
            _, inverse, x = table.tensor_split([self.pool.width, self.pool.width + table.shape[1]], dim=2)
            self._x, self._variances = x.mT, inverse.diagonal(0, 1, 2)
        return self._moves

    def _projections(self) -> tuple[Tensor, Tensor]:
        """Return each column in an orthonormal basis of a fresh support's span, and d."""
        projections = torch.bmm(self._whiten, self.quadratic.gram.rows(self.positions))
        return projections, self.quadratic.linear - times(self._z, projections)

    def _curvatures(self) -> Tensor:
        """Return q, as it counts for a column that would enter."""
        _, _, curvature, least = self._tableau()
        return torch.maximum(curvature, least).scatter_(1, self.positions, HUGE)

    def _at_positions(self, values: Tensor) -> Tensor:
        return picked(values.expand(len(self.positions), -1, -1), self.positions)

    def _box_prices(self) -> Tensor:
        """Return the rise from moving each coefficient alone into the box, with the others free to adapt."""
        assert self.quadratic.box is not None
        excess = self._x - self._x.clamp(*map(self._at_positions, self.quadratic.box))
        return over_outputs(excess.square_()).div_(2 * self._variances + TINY)


class GroupSupports(Supports):
    """The same for groups of columns, with blocks in place of numbers. A move factorises afresh."""

    def costs(self) -> Tensor:
        if not self.pool.is_uneven:
            return self._costs_of(self._places()[:, None], self._spans[self.members])
        costs = torch.zeros_like(self.members, dtype=torch.float64)
        for members, width in self.pool.buckets:
            supports, slots = torch.isin(self.members, members).nonzero().T
            if len(supports):
                costs[supports, slots] = self._costs_of(supports, self._spans[self.members[supports, slots], :width])
        return costs

    def gains(self) -> Tensor:
        (projections, descent), gram = self._projections(), self.quadratic.gram
        assert isinstance(gram, StoredGram)
        if self.quadratic.box is not None:
            descent = descent * (descent.clamp(*self.quadratic.box) != 0)
        gains = descent.new_zeros(len(descent), self.pool.empty + 1)
        for members, width in self.pool.buckets:
            if self.pool.is_uneven and (self.members.unsqueeze(2) == members).any(1).all():
                continue  # Every support has them already.
            spans = self._spans[members, :width]
            blocks, own = gram.matrix[:, spans.unsqueeze(2), spans.unsqueeze(1)], projections.mT[:, spans]
            floor = blocks.diagonal(0, 2, 3) * DEPENDENT
            gains[:, members] = _half_form(blocks - own @ own.mT, descent.mT[:, spans], floor)
        return gains.scatter_(1, self.members, 0.0)

    def swaps(self, slots: int) -> Tensor:
        without = (self.members.index_fill(1, slot, self.pool.empty) for slot in self._places(slots))
        gains = [GroupSupports(self.quadratic, own).gains().scatter_(1, self.members, 0.0) for own in without]
        return torch.stack(gains, dim=1) - self.costs()[:, :slots, None]

    def drop(self, slots: Tensor) -> None:
        self._factorise(self.members.scatter(1, slots, self.pool.empty))

    def add(self, slots: Tensor, members: Tensor) -> None:
        self._factorise(self.members.scatter_reduce(1, slots, members, "amin"))

    @property
    def _spans(self) -> Tensor:
        assert self.pool.spans is not None
        return self.pool.spans

    def _costs_of(self, supports: Tensor, spans: Tensor) -> Tensor:
        """Return the rise from dropping the columns at (..., width) positions from the supports with those numbers."""
        positions = self.positions[supports.expand(spans.shape[:-1])]
        places = torch.searchsorted(positions, spans.contiguous()).clamp_(max=self._x.shape[2] - 1)
        is_real, supports = spans < self.pool.width - 1, supports.unsqueeze(-1)
        whiten = self._whiten.mT[supports, places] * is_real.unsqueeze(-1)
        return _half_form(whiten @ whiten.mT, self._x.mT[supports, places] * is_real.unsqueeze(-1), 0.0)

    def _places(self, count: int | None = None) -> Tensor:
        return torch.arange(len(self._x) if count is None else count, device=self._x.device)


def _half_form(matrices: Tensor, vectors: Tensor, floor: Tensor | float) -> Tensor:
    """Return `v (M + floor)^-1 v / 2` for a batch, summed over the columns of `vectors`. It overwrites the matrices."""
    matrices.diagonal(0, -2, -1).add_(floor)
    solved = torch.linalg.solve_triangular(factorise_(matrices), vectors, upper=False)
    return solved.square().sum((-2, -1)).nan_to_num_(0, 0) / 2
