"""What counts towards the size of a fit. A term is a single column, or a group of columns that enter together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_LEAST_MERIT = 1e-300  # It ranks an eligible column without merit above one that is not eligible.


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a problem. A term's number is that of its column, or of its group.

    Attributes:
        forced: The columns that are in every fit and are not counted: the intercept, then those of `keep`.
        eligible: For each column of A, 1 if it may be chosen and otherwise 0.
        count: The number of terms that may be chosen.
        labels: With groups, each column's group.
        members: With groups, each group's eligible columns.
    """

    forced: list[int]
    eligible: Tensor
    count: int
    labels: Tensor | None = None
    members: list[list[int]] | None = None

    @classmethod
    def build(cls, forced: list[int], eligible: Tensor, groups: list[int] | None) -> Self:
        """Return the terms, given the mask of eligible columns and each column's group."""
        if groups is None:
            return cls(forced, eligible.double(), int(eligible.sum()))
        members: list[list[int]] = [[] for _ in range(max(groups) + 1)]
        for column in eligible.nonzero()[:, 0].tolist():
            members[groups[column]].append(column)
        count = sum(1 for columns in members if columns)
        return cls(forced, eligible.double(), count, as_index(groups, eligible.device), members)

    def index(self, terms: Sequence[int]) -> Tensor:
        """Return the forced columns, then those of `terms`."""
        columns = list(terms) if self.members is None else [j for term in terms for j in self.members[term]]
        return as_index(self.forced + columns, self.eligible.device)

    def of_columns(self, index: Tensor) -> Tensor:
        """Return the term of each column."""
        return index if self.labels is None else self.labels[index]

    def best(self, merits: Tensor, count: int, including: Sequence[int] = ()) -> list[int]:
        """Return `including`, then up to `count` terms in all by their columns' summed merits (not negative)."""
        merits = (merits + _LEAST_MERIT) * self.eligible
        if self.labels is not None and self.members is not None:
            merits = merits.new_zeros(len(self.members)).index_add_(0, self.labels, merits)
        if including:
            merits[as_index(including, merits.device)] = 0
        more = max(min(count, self.count) - len(including), 0)
        return [*including, *sorted(merits.topk(more, sorted=False).indices.tolist())]


def as_index(positions: Sequence[int], device: torch.device) -> Tensor:
    """Return positions as a tensor that can index others on the device."""
    return torch.tensor(positions, dtype=torch.long, device=device)
