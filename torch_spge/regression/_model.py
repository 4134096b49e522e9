"""A quadratic model of the loss on a pool of candidates, in which adding, dropping and swapping have closed forms.

For the squared loss without a box it is the loss itself. For the others it only proposes, and a refit decides.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ._linear import factorise_
from ._problem import Fit, Problem

_DEPENDENT = 1e-10  # A column with less than this share of its square outside the support's span adds nothing.


class Pool:
    """Gathered candidates, and the model `x G x / 2 - linear x` around a point.

    Its members are positions in `units`. Rows of the Gram G are made as supports ask for them.
    """

    def __init__(self, problem: Problem, point: Fit, units: Sequence[int], model: tuple[Tensor, Tensor]) -> None:
        self.problem, self.units, self.forced = problem, units, len(problem.forced)
        self.index = problem.tensor(problem.columns_of(units))
        self.columns = problem.design.columns(self.index)
        self._sum, shares = problem.rows.ranks.sum_, problem.rows.shares
        self.weights = model[1] * shares
        gradient = self._sum(self.columns @ (model[0] * shares))
        self.box = None if problem.box is None else problem.box[:, self.index]
        if self.box is not None:  # What presses a nonzero coefficient against its bound can gain nothing.
            x = problem.carry(point.index, point.x, self.index)
            gradient.masked_fill_((x != 0) & (x == torch.where(gradient > 0, self.box[0], self.box[1])), 0)
        self.linear = self._sum(self.columns @ (self.weights * point.score)) - gradient
        self._rows: dict[int, Tensor] = {}
        self.spans: list[range] | None = None
        if problem.members is not None:
            self.spans, end = [], self.forced
            for unit in units:
                self.spans.append(range(end, end := end + len(problem.members[unit])))

    def support(self, members: Iterable[int]) -> "Support":
        """Return the model's minimum on these members."""
        return (Support if self.spans is None else GroupSupport)(self, tuple(sorted(members)))

    def gram(self, positions: list[int]) -> Tensor:
        """Return some rows of the Gram."""
        if missing := [position for position in positions if position not in self._rows]:
            weighted = self.columns[self.problem.tensor(missing)].mul_(self.weights)
            self._rows.update(zip(missing, self._sum(weighted @ self.columns.T), strict=True))
        return torch.stack([self._rows[position] for position in positions]) if positions else self.linear[None][:0]

    @cached_property
    def diagonal(self) -> Tensor:
        return self._sum(self.columns.square() @ self.weights)

    @cached_property
    def blocks(self) -> tuple[Tensor, Tensor]:
        """Each group's positions, padded with -1, and its block of the Gram."""
        spans = self.spans or []
        table = pad_sequence([self.problem.tensor(span) for span in spans], batch_first=True, padding_value=-1)
        blocks = self.linear.new_zeros(len(spans), table.shape[1], table.shape[1])
        for block, span in zip(blocks, spans, strict=True):
            columns = self.columns[span.start : span.stop]
            block[: len(span), : len(span)] = (columns * self.weights) @ columns.T
        return table, self._sum(blocks)


class Support:
    """The model's minimum on the forced columns and some single columns, and what each move from there would gain."""

    def __init__(self, pool: Pool, members: tuple[int, ...]) -> None:
        self.pool, self.members = pool, members
        positions = [*range(pool.forced), *self._positions()]
        self.positions = pool.problem.tensor(positions)
        self._rows = pool.gram(positions)
        self._factor = factorise_(self._rows.index_select(1, self.positions))
        identity = torch.eye(len(positions), dtype=torch.float64, device=self.positions.device)
        self._whiten = torch.linalg.solve_triangular(self._factor, identity, upper=False)
        self._z = self._whiten @ pool.linear[self.positions]
        self.x = self._z @ self._whiten

    @property
    def units(self) -> tuple[int, ...]:
        return tuple(self.pool.units[member] for member in self.members)

    @cached_property
    def value(self) -> float:
        """The model's value, with a first-order price for leaving the box."""
        value = self._z @ self._z / -2
        return float(value if self.pool.box is None else value + self._excess.sum())

    @cached_property
    def costs(self) -> Tensor:
        """The rise from dropping each member."""
        costs = self.x.square().div_(self._variances).div_(2)
        return (costs if self.pool.box is None else costs - self._excess)[self.pool.forced :]

    @cached_property
    def gains(self) -> Tensor:
        """The fall from adding each of the pool's units; 0 for the members."""
        return self._gain(*self._left)

    @cached_property
    def swaps(self) -> Tensor:
        """The fall from trading each member for each of the pool's units, as (members, units)."""
        forced = self.pool.forced
        coupling, variances = self._whiten.T[forced:] @ self._projections, self._variances[forced:, None]
        scaled = coupling / variances
        pull, curvature = self._left
        pulls, curvatures = (
            torch.addcmul(pull, scaled, self.x[forced:, None]),
            torch.addcmul(curvature, scaled, coupling),
        )
        return self._gain(pulls, curvatures).sub_(self.costs[:, None])

    def solve(self, vector: Tensor) -> Tensor:
        """Return the inverse Gram times `vector`."""
        return self._whiten @ vector @ self._whiten

    def independent(self) -> "Support":
        """Return the support without the members that repeat earlier ones."""
        if self.pool.box is not None or self.pool.spans is not None:
            return self
        outside = self._factor.diagonal().square() / self._rows[:, self.positions].diagonal()
        members = [
            m for m, share in zip(self.members, outside.tolist()[self.pool.forced :], strict=True) if share > _DEPENDENT
        ]
        return self if len(members) == len(self.members) else self.pool.support(members)

    def _positions(self) -> list[int]:
        return [self.pool.forced + member for member in self.members]

    @cached_property
    def _variances(self) -> Tensor:
        """The diagonal of the inverse Gram."""
        return self._whiten.square().sum(0)

    @cached_property
    def _excess(self) -> Tensor:
        assert self.pool.box is not None
        return (self.x - self.x.clamp(*self.pool.box[:, self.positions])).square_().div_(2 * self._variances)

    @cached_property
    def _projections(self) -> Tensor:
        return self._whiten @ self._rows

    @cached_property
    def _left(self) -> tuple[Tensor, Tensor]:
        """Each column's pull and curvature outside the support's span. Members get no curvature to gain from."""
        diagonal = self.pool.diagonal
        curvature = (diagonal - self._projections.square().sum(0)).clamp_(min=diagonal * _DEPENDENT + 1e-100)
        pull = torch.addmv(self.pool.linear, self._projections.T, self._z, alpha=-1)
        return pull, curvature.index_fill_(0, self.positions, 1e200)

    def _gain(self, pull: Tensor, curvature: Tensor) -> Tensor:
        x = pull / curvature
        if self.pool.box is None:
            return x.mul_(pull).mul_(0.5)[..., self.pool.forced :]
        x = x.clamp_(*self.pool.box)
        return (x * (pull - curvature * x / 2))[..., self.pool.forced :]


class GroupSupport(Support):
    """The same for groups of columns, with blocks in place of numbers."""

    @cached_property
    def costs(self) -> Tensor:
        table = self.pool.blocks[0][self.pool.problem.tensor(self.members)]
        places = torch.searchsorted(self.positions, table)
        whiten = self._whiten.T[places] * (table >= 0)[..., None]
        return _half_form(whiten @ whiten.mT, self.x[places] * (table >= 0), 0.0)

    @cached_property
    def gains(self) -> Tensor:
        table, blocks = self.pool.blocks
        pull = self._left[0]
        if self.pool.box is not None:
            pull = pull * (pull.clamp(*self.pool.box) != 0)
        projections = self._projections.T[table] * (table >= 0)[..., None]
        floor = blocks.diagonal(0, 1, 2) * _DEPENDENT
        gains = _half_form(blocks - projections @ projections.mT, pull[table] * (table >= 0), floor)
        return gains.index_fill_(0, self.pool.problem.tensor(self.members), 0)

    @cached_property
    def swaps(self) -> Tensor:
        others = [self.pool.support(set(self.members) - {member}).gains for member in self.members]
        return torch.stack(others).index_fill_(1, self.pool.problem.tensor(self.members), 0) - self.costs[:, None]

    def _positions(self) -> list[int]:
        return [position for member in self.members for position in (self.pool.spans or [])[member]]


def _half_form(matrices: Tensor, vectors: Tensor, floor: Tensor | float) -> Tensor:
    """Return `v M^-1 v / 2` for a batch."""
    matrices.diagonal(0, 1, 2).add_(floor)
    solved = torch.linalg.solve_triangular(factorise_(matrices), vectors[..., None], upper=False)
    return solved.square().sum((1, 2)).nan_to_num_(0, 0) / 2
