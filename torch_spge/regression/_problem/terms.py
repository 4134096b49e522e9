"""What counts towards the size of a fit. A term is a single column, or a group of columns that enter together."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

HUGE = 1e200  # Beyond any merit or curvature, but finite in sums and products.
TINY = 1 / HUGE  # Below any, but not 0.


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

    def without(self, terms: Collection[int]) -> Self:
        """Return the terms with some groups no longer eligible."""
        assert self.labels is not None
        is_eligible = (self.eligible > 0) & ~torch.isin(self.labels, as_index(list(terms), self.labels.device))
        return self.build(self.forced, is_eligible, self.labels.tolist())

    def among(self, terms: Tensor, index: Tensor) -> Self:
        """Return the terms of `Problem.among`."""
        forced, columns = torch.searchsorted(index, self.index(())).tolist(), index[:-1]
        groups = None if self.labels is None else torch.searchsorted(terms, self.labels[columns]).tolist()
        return self.build(forced, self.eligible[columns] > 0, groups)

    def index(self, terms: Sequence[int] | Tensor) -> Tensor:
        """Return the forced columns, then those of `terms`."""
        if isinstance(terms, Tensor):
            return torch.cat([self.index(()), terms]) if self.members is None else self.index(terms.tolist())
        columns = list(terms) if self.members is None else [j for term in terms for j in self.members[term]]
        return as_index(self.forced + columns, self.eligible.device)

    def all(self) -> list[int]:
        """Return every term that may enter, in order."""
        return self.best(self.eligible, self.count).tolist()

    def width(self, terms: Sequence[int]) -> int:
        """Return the number of columns in `terms`."""
        return len(terms) if self.members is None else sum(len(self.members[term]) for term in terms)

    def most_columns(self, k: int) -> int:
        """Return the number of columns that a support of k terms has at most, with the forced ones."""
        return len(self.forced) + (k if self.members is None else sum(heapq.nlargest(k, map(len, self.members))))

    def of_columns(self, index: Tensor) -> Tensor:
        """Return the term of each column."""
        return index if self.labels is None else self.labels[index]

    def totals(self, values: Tensor) -> Tensor:
        """Return the sum over each term's eligible columns, for (..., columns) values."""
        values = values * self.eligible
        if self.labels is None or self.members is None:
            return values
        return values.new_zeros(*values.shape[:-1], len(self.members)).index_add_(-1, self.labels, values)

    @cached_property
    def widths(self) -> Tensor:
        """The number of eligible columns in each term."""
        return self.totals(self.eligible)

    @cached_property
    def is_uneven(self) -> bool:
        """Whether some groups are more than twice as wide as others."""
        widths = [len(columns) for columns in self.members or () if columns]
        return bool(widths) and max(widths) > 2 * min(widths)

    @cached_property
    def table(self) -> Tensor:
        """Each term's eligible columns, as (terms, widest). The position past the last column pads them."""
        end, device = len(self.eligible), self.eligible.device
        if self.members is None:
            return torch.arange(end, device=device).masked_fill_(self.eligible == 0, end)[:, None]
        return pad_sequence([as_index(own, device) for own in self.members], batch_first=True, padding_value=end)

    def best(self, merits: Tensor, count: int) -> Tensor:
        """Return up to `count` terms, in order, whose columns have the largest summed merits (not negative)."""
        merits = self.totals(merits + TINY)  # An eligible column without merit ranks above one that is not eligible.
        return merits.topk(min(count, self.count), sorted=False).indices.sort().values

    def largest(self, x: Tensor, count: int) -> list[int]:
        """Return up to `count` terms, in order, with the largest coefficients in x. None of them is all zero."""
        columns = (x * self.eligible).nonzero()[:, 0]
        sizes: defaultdict[int, float] = defaultdict(float)
        for term, square in torch.stack([self.of_columns(columns), x[columns].square()], dim=1).tolist():
            sizes[int(term)] += square
        return sorted(heapq.nlargest(count, sizes, key=sizes.__getitem__))


def as_index(positions: Sequence[int], device: torch.device) -> Tensor:
    """Return positions as a tensor that can index others on the device."""
    return torch.tensor(positions, dtype=torch.long, device=device)
