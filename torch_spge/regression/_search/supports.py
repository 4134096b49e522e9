"""The model's minima on a batch of supports, and what adding, dropping and swapping a term would gain.

On a support S with `G_SS = L L^T` the minimum is at `x = V linear_S`, for `V = G_SS^-1`, and has the value
`-|L^-1 linear_S|^2 / 2`. Moves need three more things of each column j of the pool: its regression on the support
`c_j = V G_Sj`, its descent `d_j = linear_j - G_jS x`, and its curvature outside the support `q_j = G_jj - G_jS c_j`.
Each output has its own x and d, and a value or gain is a sum over them. Here even a single output has that axis.
A move changes all of these by rank one. Only groups of very uneven widths read from the device.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.batches import picked, placed, times
from .._refit.linear import factorise_, new_shares
from .pool import Pool

DEPENDENT = 1e-10  # A column with less than this share of its square outside the support's span adds nothing.
_RIGID = 1e200  # The curvature given to a column that is in already, so that adding it gains nothing.
_TINY = 1e-200  # In place of the variance of an empty slot, which is 0.


def supports_of(pool: Pool, members: Tensor) -> "Supports":
    """Return the minima on (batch, slots) members, from a fresh factorisation."""
    return Supports(pool, members) if pool.spans is None else GroupSupports(pool, members)


class _Tableau(NamedTuple):
    """What moves update. `table` is (batch, size, positions + size + outputs), and holds c, then V, then x."""

    table: Tensor
    descent: Tensor
    curvature: Tensor


class Supports:
    """Supports of single columns. `add` and `drop` change them in place, at the cost of some digits each.

    Attributes:
        positions: Those of the forced columns, then one for each slot, as (batch, size).
    """

    def __init__(self, pool: Pool, members: Tensor) -> None:
        self.pool, self.members, self.positions = pool, members, pool.positions(members)
        self._gram = pool.gram_of(self.positions)
        self._factor = factorise_(self._gram)
        is_real = (self.positions < pool.width - 1).double()
        self._whiten = torch.linalg.solve_triangular(self._factor, torch.diag_embed(is_real), upper=False)  # L^-1
        self._z = torch.bmm(pool.linear.T[self.positions].mT, self._whiten.mT)
        self._x = torch.bmm(self._z, self._whiten)
        self._variances = self._whiten.square().sum(1)  # The diagonal of V.
        self._minima = self._z.square().sum((1, 2)).mul_(-0.5)

    @property
    def x(self) -> Tensor:
        """The problem's coefficients at the positions."""
        return self.pool.unscaled(self._x)

    def values(self) -> Tensor:
        """Return the model's values, with a first-order price for leaving the box."""
        values = self._minima.clone() if self.pool.box is None else self._minima + self._box_prices().sum(1)
        return values.nan_to_num_(torch.inf, torch.inf, torch.inf)

    def coefficients(self) -> Tensor:
        """Return x at all of the pool's positions, as (batch, *outputs, positions + 1)."""
        return placed(self.x, self.positions, self.pool.width)

    def costs(self) -> Tensor:
        """Return the rise from dropping each slot's member: `x_i^2 / (2 V_ii)`."""
        costs = _over_outputs(self._x.square()).div_(self._variances + _TINY).mul_(0.5)
        if self.pool.box is not None:
            costs -= self._box_prices()
        return costs[:, self.pool.forced :]

    def gains(self) -> Tensor:
        """Return the fall from adding each member of the pool, as (batch, members + 1). It is 0 for those in use."""
        return self._gain(self._tableau.descent.clone(), self._curvatures(), self._x.new_zeros(()))

    def swaps(self, slots: int) -> Tensor:
        """Return the fall from putting each member in each of the first slots, as (batch, slots, members + 1).

        Dropping slot i gives column j back `c_ij x_i / V_ii` of descent, and `c_ij^2 / V_ii` of curvature.
        """
        own = slice(self.pool.forced, self.pool.forced + slots)
        scale = (self._variances[:, own, None] + _TINY).rsqrt_()
        scaled = self._tableau.table[:, own, : self.pool.width] * scale
        returned = self._x.mT[:, own].mul(scale).unsqueeze(3)
        descents = torch.addcmul(self._tableau.descent.unsqueeze(1), scaled.unsqueeze(2), returned)
        curvatures = torch.addcmul(self._curvatures().unsqueeze(1), scaled, scaled, out=scaled)
        return self._gain(descents, curvatures, self.costs()[:, :slots, None])

    def drop(self, slots: Tensor) -> None:
        """Empty one slot of each support. `slots` is (batch, 1)."""
        (table, descent, curvature), width, places = self._tableau, self.pool.width, slots + self.pool.forced
        row = table.gather(1, places.unsqueeze(2).expand(-1, 1, table.shape[2])).squeeze(1)
        scaled = row / (self._variances.gather(1, places) + _TINY)
        first_x = width + table.shape[1]
        table.addcmul_(scaled[:, width:first_x, None], row.unsqueeze(1), value=-1)
        descent.addcmul_(row[:, None, :width], scaled[:, first_x:, None])
        curvature.addcmul_(row[:, :width], scaled[:, :width])
        self._minima.add_(torch.linalg.vecdot(row[:, first_x:], scaled[:, first_x:]), alpha=0.5)
        self.members = self.members.scatter(1, slots, self.pool.empty)
        self.positions = self.positions.scatter(1, places, width - 1)

    def add(self, slots: Tensor, members: Tensor) -> None:
        """Put a member in an empty slot of each support. Both are (batch, 1). Adding `empty` to any changes nothing."""
        (table, descent, curvature), width = self._tableau, self.pool.width
        places, positions = slots + self.pool.forced, members + self.pool.forced
        gram_row = self.pool.gram_rows(positions).squeeze(1)
        outside = gram_row - times(gram_row.gather(1, self.positions), table[:, :, :width])
        step = table.gather(2, positions.unsqueeze(1).expand(-1, table.shape[1], 1)).squeeze(2).neg_()
        row = torch.cat([outside, step.scatter_(1, places, 1.0), picked(descent, positions)[:, :, 0]], dim=1)
        scaled = row / torch.maximum(curvature, self._least_curvature).gather(1, positions)
        table.addcmul_(step.unsqueeze(2), scaled.unsqueeze(1))
        first_x = width + table.shape[1]
        descent.addcmul_(outside.unsqueeze(1), scaled[:, first_x:, None], value=-1)
        curvature.addcmul_(outside, scaled[:, :width], value=-1)
        self._minima.sub_(torch.linalg.vecdot(row[:, first_x:], scaled[:, first_x:]), alpha=0.5)
        self.members = self.members.scatter_reduce(1, slots, members, "amin")
        self.positions = self.positions.scatter_reduce(1, places, positions, "amin")

    def independent(self) -> Tensor:
        """Return fresh supports' members, without those that repeat earlier ones. In a box a repeat may be of use."""
        if self.pool.box is not None or self.pool.spans is not None:
            return self.members
        repeats = new_shares(self._factor, self._gram)[:, self.pool.forced :] < DEPENDENT
        return self.members.masked_fill(self.pool.ranks.from_first(repeats), self.pool.empty)

    def distinctness(self) -> tuple[Tensor, Tensor]:
        """Return the share of a column's square outside the span of a fresh support's other columns.

        The first is the least over each support's own columns, and the second is for each of the pool's others.
        """
        inflations = torch.nn.functional.pad(self._variances * self._gram.diagonal(0, 1, 2), (0, 1), value=1)
        return 1 / inflations.amax(1), self._curvatures() / self.pool.diagonal

    @cached_property
    def _tableau(self) -> _Tableau:
        # Each column in an orthonormal basis of the support's span.
        projections = self.pool.gram_rows(self.positions, self._whiten)
        table = self._whiten.mT @ torch.cat([projections, self._whiten, self._z.mT], dim=2)
        descent = self.pool.linear - times(self._z, projections)
        curvature = self.pool.diagonal - projections.square_().sum(1)
        # From here on these two are views, which follow each move.
        _, inverse, x = table.tensor_split([self.pool.width, self.pool.width + table.shape[1]], dim=2)
        self._x, self._variances = x.mT, inverse.diagonal(0, 1, 2)
        return _Tableau(table, descent, curvature)

    @cached_property
    def _least_curvature(self) -> Tensor:
        diagonal = self.pool.diagonal
        return torch.where(diagonal > 0, diagonal * DEPENDENT, _RIGID)

    def _curvatures(self) -> Tensor:
        """Return q, as it counts for a column that would enter."""
        return torch.maximum(self._tableau.curvature, self._least_curvature).scatter_(1, self.positions, _RIGID)

    def _box_prices(self) -> Tensor:
        """Return the rise from moving each coefficient alone into the box, with the others free to adapt."""
        assert self.pool.box is not None
        excess = self._x - self._x.clamp(*self.pool.box[:, :, self.positions].transpose(1, 2))
        return _over_outputs(excess.square_()).div_(2 * self._variances + _TINY)

    def _gain(self, descent: Tensor, curvature: Tensor, cost: Tensor) -> Tensor:
        """Return the most that `descent * x - curvature * x^2 / 2 - cost` reaches in the box.

        `descent` has the outputs before its last axis, and is lost.
        """
        if self.pool.box is None:
            squares = _over_outputs(descent.square_())
            gains = torch.addcdiv(-cost, squares, curvature, value=0.5, out=squares)
        else:
            x = (descent / curvature.unsqueeze(-2)).clamp_(*self.pool.box)
            gains = _over_outputs(x * (descent - curvature.unsqueeze(-2) * x / 2)) - cost
        return gains[..., self.pool.forced :]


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
        projections = self.pool.gram_rows(self.positions, self._whiten)
        descent = self.pool.linear - times(self._z, projections)
        if self.pool.box is not None:
            descent = descent * (descent.clamp(*self.pool.box) != 0)
        gains = descent.new_zeros(len(descent), self.pool.empty + 1)
        for members, width in self.pool.buckets:
            if self.pool.is_uneven and (self.members.unsqueeze(2) == members).any(1).all():
                continue  # Every support has them already.
            spans = self._spans[members, :width]
            blocks, own = self.pool.gram[spans.unsqueeze(2), spans.unsqueeze(1)], projections.mT[:, spans]
            floor = blocks.diagonal(0, 1, 2) * DEPENDENT
            gains[:, members] = _half_form(blocks - own @ own.mT, descent.mT[:, spans], floor)
        return gains.scatter_(1, self.members, 0.0)

    def swaps(self, slots: int) -> Tensor:
        without = (self.members.index_fill(1, slot, self.pool.empty) for slot in self._places(slots))
        gains = torch.stack(
            [GroupSupports(self.pool, own).gains().scatter_(1, self.members, 0.0) for own in without], 1
        )
        return gains - self.costs()[:, :slots, None]

    def drop(self, slots: Tensor) -> None:
        self._become(self.members.scatter(1, slots, self.pool.empty))

    def add(self, slots: Tensor, members: Tensor) -> None:
        self._become(self.members.scatter_reduce(1, slots, members, "amin"))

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

    def _become(self, members: Tensor) -> None:
        self.__dict__ = vars(GroupSupports(self.pool, members))


def _over_outputs(values: Tensor) -> Tensor:
    """Return the sum over the axis before the last. For one output it is a view, which costs no pass."""
    return values.squeeze(-2) if values.shape[-2] == 1 else values.sum(-2)


def _half_form(matrices: Tensor, vectors: Tensor, floor: Tensor | float) -> Tensor:
    """Return `v (M + floor)^-1 v / 2` for a batch, summed over the columns of `vectors`. It overwrites the matrices."""
    matrices.diagonal(0, -2, -1).add_(floor)
    solved = torch.linalg.solve_triangular(factorise_(matrices), vectors, upper=False)
    return solved.square().sum((-2, -1)).nan_to_num_(0, 0) / 2
