"""The gathered columns of some terms, among which supports are chosen.

A member is a term's place in the pool, and a position is a column's. The pool ends with a column of zeros, whose member
is `empty`. It pads a support, so that supports of any sizes fit in one (batch, slots) tensor.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._problem.fit import Batch
from .._problem.problem import Problem
from .._problem.terms import as_index

Support = tuple[int, ...]  # Terms, in order.

_WIDE_GROUP = 8  # Up to this many columns in a group, padding costs less than the calls that would avoid it.


class Pool:
    """The forced columns, then those of some terms in order.

    Attributes:
        index: Each position's place in the design.
        forced: The number of forced columns.
        width: The number of positions, with that of the zeros.
        spans: With groups, each member's positions, padded with that of the zeros, as (members + 1, widest).
    """

    def __init__(self, problem: Problem, terms: Sequence[int]) -> None:
        gathered = problem.gather(sorted(terms))
        self.problem, self.terms, self.block = problem, gathered.terms, gathered.block
        self.index = pad(gathered.index, (0, 1), value=problem.n)
        self.forced, self.empty, self.width = len(problem.terms.forced), len(terms), len(self.index)
        self.spans = None if problem.terms.members is None else self._spans()
        self._forced_positions = torch.arange(self.forced, device=self.index.device)
        self._members = {term: member for member, term in enumerate(self.terms)}

    def members(self, supports: Sequence[Sequence[int]], slots: int | None = None) -> Tensor:
        """Return lists of terms as (batch, slots) members. By default there are slots for the longest."""
        slots = max(map(len, supports)) if slots is None else slots
        rows = [[self._members[term] for term in terms] + [self.empty] * (slots - len(terms)) for terms in supports]
        return torch.tensor(rows, dtype=torch.long, device=self.index.device)

    def supports(self, members: Tensor) -> list[Support]:
        """Return the terms of (batch, slots) members. Rounding can let a member enter twice."""
        return [self._terms_of(own) for own in members.tolist()]

    def positions(self, members: Tensor) -> Tensor:
        """Return the positions of the forced columns, then those of (batch, slots) members."""
        if self.spans is None:
            own = members + self.forced
        else:
            width = min(self.problem.terms.most_columns(members.shape[1]), self.width - 1) - self.forced
            own = self.spans[members].flatten(1).sort(dim=1).values[:, :width]
            if self.is_uneven and len(own):  # It is worth a wait for the device: most supports lack the widest term.
                own = own[:, : int((own < self.width - 1).sum(1).max())]
        return torch.cat([self._forced_positions.expand(len(own), -1), own], dim=1)

    def positions_in_order(self, terms: Sequence[int]) -> Tensor:
        """Return the positions of one support's columns as (1, size), in the order of its terms and without padding."""
        members = self.members([terms])[0]
        own = members + self.forced if self.spans is None else self.spans[members].flatten()
        return torch.cat([self._forced_positions, own if self.spans is None else own[own < self.width - 1]])[None]

    def batch(self, supports: Sequence[Sequence[int]]) -> Batch:
        """Return a copy of the columns of some supports, whose terms are in order."""
        positions, terms = self.positions(self.members(supports)), list(map(tuple, supports))
        return Batch(terms, self.index[positions], self.block if terms == [self.terms] else self.block.take(positions))

    @cached_property
    def is_uneven(self) -> bool:
        """Whether some groups are so much wider than the rest that padding all to their width would be costly."""
        return self.problem.terms.most_columns(1) - self.forced > _WIDE_GROUP and self.problem.terms.is_uneven

    @cached_property
    def buckets(self) -> list[tuple[Tensor, int]]:
        """With groups, the members in sets of about one width, each with the largest of those widths."""
        assert self.spans is not None
        device, widths = self.index.device, [self.problem.terms.width([term]) for term in self.terms]
        if not self.is_uneven:
            return [(torch.arange(self.empty + 1, device=device), self.spans.shape[1])]
        sets = defaultdict(list)
        for member, width in enumerate(widths):
            sets[width.bit_length()].append(member)
        return [(as_index(members, device), max(widths[member] for member in members)) for members in sets.values()]

    def _terms_of(self, members: Iterable[int]) -> Support:
        return tuple([self.terms[member] for member in sorted(set(members)) if member < self.empty])

    def _spans(self) -> Tensor:
        widths = as_index([*(self.problem.terms.width([term]) for term in self.terms), 0], self.index.device)
        starts = [*accumulate((self.problem.terms.width([term]) for term in self.terms), initial=self.forced)]
        places = torch.arange(self.problem.terms.most_columns(1) - self.forced, device=widths.device)
        return torch.where(places < widths[:, None], as_index(starts, widths.device)[:, None] + places, starts[-1])
