"""A regression in standardised units, and a fit of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ._arguments import Arguments
from ._data.design import Design
from ._data.ranks import Ranks
from ._data.rows import Rows
from ._families.family import Response
from ._families.registry import bind

_SMALL = 2**23  # Entries of A up to which a copy of any number of its columns is of no concern.
_NARROW = 40  # Units up to which a search for the very best subset is cheap enough to be the rule.
_LARGEST_START = 2000  # Units taken from x0 at most, which bounds the Gram of a dense start.


@dataclass
class Fit:
    """Coefficients on some columns.

    Attributes:
        units: What counts towards the size: columns, or groups of them.
        index: The forced columns, then those of the units.
        residual: The norm of the proximal residual on these columns.
        evidence: The objective's, once the information criterion has asked for it.
    """

    units: tuple[int, ...]
    index: Tensor
    x: Tensor
    score: Tensor
    loss: float = math.inf
    residual: float = math.inf
    evidence: tuple[float, float] | None = None


class Problem:
    """Everything that stays the same during a solve.

    Attributes:
        forced: The columns in every fit: the intercept, then those of `keep`.
        eligible: 1 for each column that may be chosen, and 0 for the rest.
        members: With groups, each group's eligible columns.
        box: The standardised bounds, as (2, n + 1).
        most: The largest size worth trying.
        entries: How many numbers A stores on all ranks.
        is_quadratic: Whether the loss is its own quadratic model.
        coherence: The largest correlation between two columns that a search has seen.
    """

    def __init__(self, arguments: Arguments, ranks: Ranks) -> None:
        matrix = arguments.matrix
        self.device, self.n, self.tol = matrix.device, matrix.n, arguments.tol
        self.rows = rows = Rows(ranks, matrix.m, arguments.weights, self.device)
        self.design = Design(matrix, rows, arguments.intercept)
        self.objective = bind(
            arguments.loss,
            Response(rows.select(arguments.target), rows.select(arguments.offset), rows, arguments.intercept),
        )
        # A standardised coefficient times this is the user's.
        self.to_user = self.design.factor * self.objective.scale
        usable = self.to_user[:-1] > 0
        self.box = None
        if arguments.box is not None:
            free = arguments.box.new_tensor([[-math.inf], [math.inf]])
            self.box = torch.cat([torch.where(usable, arguments.box / self.to_user[:-1], free), free], dim=1)
            usable &= arguments.box.ne(0).any(0)
        self.forced = [self.n] * arguments.intercept + arguments.keep
        if arguments.keep:
            usable[arguments.keep] = False
        self.eligible = usable.double()
        self.members: list[list[int]] | None = None
        self.n_units = int(usable.sum())
        if arguments.groups is not None:
            self._labels = self.tensor(arguments.groups)
            self.members = [[] for _ in range(max(arguments.groups) + 1)]
            for column in usable.nonzero()[:, 0].tolist():
                self.members[arguments.groups[column]].append(column)
            self.n_units = sum(map(bool, self.members))
        self.coherence, self.is_narrow = 0.0, self.n_units <= _NARROW
        self.entries = int(ranks.sum_(self.tensor([matrix.entries])))
        self.is_quadratic = self.objective.is_quadratic and self.box is None
        # Without a box, more columns than rows cannot fit better.
        self.most = min(self.n_units, rows.count - (arguments.intercept and self.box is None))

    def tensor(self, positions: Sequence[int] | Sequence[Sequence[int]]) -> Tensor:
        """Return positions as an index on the problem's device."""
        return torch.tensor(positions, dtype=torch.long, device=self.device)

    def columns_of(self, units: Sequence[int]) -> list[int]:
        """Return the forced columns, then those of `units`."""
        members = self.members
        return self.forced + (list(units) if members is None else [j for unit in units for j in members[unit]])

    def units_of(self, columns: Tensor) -> Tensor:
        """Return the unit of each column."""
        return columns if self.members is None else self._labels[columns]

    def best_units(self, merits: Tensor, count: int, including: Sequence[int] = ()) -> list[int]:
        """Return `including`, then up to `count` units in all by their columns' summed merits (not negative)."""
        merits = (merits + 1e-300) * self.eligible
        if self.members is not None:
            merits = merits.new_zeros(len(self.members)).index_add_(0, self._labels, merits)
        if including:
            merits[self.tensor(including)] = 0
        more = max(min(count, self.n_units) - len(including), 0)
        return [*including, *sorted(merits.topk(more, sorted=False).indices.tolist())]

    def affordable(self, wanted: int, k: int) -> int:
        """Return how many of `wanted` units to gather at once, so that the copy stays a small part of a large A."""
        if self.rows.count * self.n <= _SMALL:
            return wanted
        return min(wanted, max(k + max(k // 2, 4), self.entries * self.n_units // (10 * self.rows.count * self.n)))

    def origin(self) -> Fit:
        """Return the point with no units. Its intercept is the target's median where the loss has a scale, else 0."""
        index = self.tensor(self.forced)
        return Fit((), index, self.rows.shares.new_zeros(len(index)), torch.zeros_like(self.rows.shares))

    def point(self, x: Tensor) -> Fit:
        """Return the point with the user's coefficients `x`. It keeps the largest, if more are nonzero than rows."""
        x = torch.cat([x, x.new_zeros(1)]).div_(self.to_user).nan_to_num_(0, 0, 0)
        used = len(self.units_of((x[:-1] * self.eligible).nonzero()[:, 0]).unique())
        units = self.best_units(x[:-1].square(), min(used, self.most, _LARGEST_START))
        index = self.tensor(self.columns_of(units))
        score = x[index] @ self.design.columns(index)
        if self.design.intercept and self.objective.degree:
            x[-1] = -self.rows.median(score + self.objective.base)
        return Fit(tuple(units), index, x[index], score + x[-1])

    def carry(self, index: Tensor, x: Tensor, onto: Tensor) -> Tensor:
        """Return the coefficients `x` of the columns `index` in the order of `onto`, with 0 for the others."""
        full = x.new_zeros(self.n + 1)
        full[index] = x
        return full[onto]

    def promise(self, gradient: Tensor) -> Tensor:
        """Return each column's slope of descent from 0: the gradient's size, unless the box blocks that way."""
        if self.box is None:
            return gradient.abs()
        return gradient.abs() * torch.where(gradient > 0, self.box[0, :-1] < 0, self.box[1, :-1] > 0)
