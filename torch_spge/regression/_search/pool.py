"""A quadratic model of the loss on a pool of candidates.

The model is `x G x / 2 - linear x`, where G is the Gram under the rows' curvatures, plus the ridge. For the squared
loss without a box that is the loss itself, less a constant. For the others the model only proposes, and a refit
decides. Several outputs share G, and `linear` and the box are in the units of their `Model`, with a row for each.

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

from .._data.blocks import ChosenColumns, DenseBlock, dense_values
from .._families.family import Derivatives
from .._problem.fit import Batch, Columns, Point
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.terms import as_index

Support = tuple[int, ...]  # Terms, in order.

_SMALL_GRAM = 512  # Columns up to which a Gram fits in the cache.
_WIDE_GROUP = 8  # Up to this many columns in a group, padding costs less than the calls that would avoid it.
_WIDE = 3  # Beyond that, it is made unless there are this many columns for each row.


class Pool:
    """The gathered columns of some terms, in order, and the model at `point`.

    Attributes:
        forced: The number of forced columns, which come first.
        width: The number of positions, with that of the zeros.
        spans: With groups, each member's positions, padded with that of the zeros, as (members + 1, widest).
    """

    def __init__(
        self, problem: Problem, point: Point, gathered: Columns, derivatives: Derivatives | None = None
    ) -> None:
        terms = gathered.terms
        self.problem, self.ranks, self.terms, self.block = problem, problem.ranks, gathered.terms, gathered.block
        self.index = pad(gathered.index, (0, 1), value=problem.n)
        self.forced, self.empty = len(problem.terms.forced), len(terms)
        self.spans = None if problem.terms.members is None else self._spans()
        self.width, self.ridge = len(self.index), problem.ridge.at(self.index)
        self._forced_positions = torch.arange(self.forced, device=self.index.device)
        self._point, self._derivatives = point, derivatives
        self._members = {term: member for member, term in enumerate(terms)}

    @cached_property
    def gram(self) -> Tensor:
        """G, as (positions + 1, positions + 1)."""
        if self.problem.family.couples_rows:
            gram = self._coupled_roots[:-1] @ self._coupled_roots[:-1].T
        else:
            gram = self.ranks.sum_(self.block.gram(self._weights))
        return self.ridge.add_curvature_(pad(gram, (0, 1, 0, 1)))

    @cached_property
    def model(self) -> Model:
        return Model.of(self.problem, self._derivatives or self.problem.family.quadratic_model(self._point.score))

    @cached_property
    def box(self) -> Tensor | None:
        """The bounds, as (2, outputs, positions + 1)."""
        box = self.problem.bounds(self.index)
        return None if box is None else self.model.scaled(box.view(2, -1, self.width))

    @cached_property
    def linear(self) -> Tensor:
        """It is (outputs, positions + 1)."""
        problem, point, model = self.problem, self._point, self.model
        slopes = problem.rows.weigh(model.slope)
        if self.box is None and model.units is None and not problem.family.couples_rows:  # It saves a product.
            return self._collect(point.score * self._weights - slopes)
        x = model.scaled(problem.carry(point.index, point.x, self.index))
        gradient = self.ridge.add_slope(self._collect(slopes), model.for_ridge(x))
        if self.box is not None:  # What presses a nonzero coefficient against its bound can gain nothing.
            pressed = x == torch.where(gradient > 0, self.box[0], self.box[1])
            gradient.masked_fill_(pressed & (x != 0), 0)
        return self.ridge.add_slope(self._pulls(), x) - gradient

    def unscaled(self, u: Tensor) -> Tensor:
        """Return the problem's coefficients for (batch, outputs, size) ones of the model."""
        return self.model.unscaled(u) if self.problem.family.output_shape else u[:, 0]

    def members(self, supports: Sequence[Sequence[int]], slots: int | None = None) -> Tensor:
        """Return lists of terms as (batch, slots) members. By default there are slots for the longest."""
        slots = max(map(len, supports)) if slots is None else slots
        rows = [[self._members[term] for term in terms] + [self.empty] * (slots - len(terms)) for terms in supports]
        return torch.tensor(rows, dtype=torch.long, device=self.index.device)

    def terms_of(self, members: Iterable[float]) -> Support:
        """Return the terms of one support's members, in order. Rounding can let a member enter twice."""
        return tuple(self.terms[int(member)] for member in sorted(set(members)) if member < self.empty)

    def positions(self, members: Tensor) -> Tensor:
        """Return the positions of the forced columns, then those of (batch, slots) members."""
        if self.spans is None:
            own = members + self.forced
        else:
            width = min(self.problem.terms.most_columns(members.shape[1]), self.width - 1) - self.forced
            own = self.spans[members].flatten(1).sort(dim=1).values[:, :width]
            if self.is_uneven and len(own):  # Worth a wait for the device: most supports lack the widest term.
                own = own[:, : int((own < self.width - 1).sum(1).max())]
        return torch.cat([self._forced_positions.expand(len(own), -1), own], dim=1)

    @cached_property
    def is_uneven(self) -> bool:
        """Whether some groups are so much wider than the rest that padding all to their width would be dear."""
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

    def batch(self, supports: Sequence[Sequence[int]]) -> Batch:
        """Return the columns of some supports, whose terms are in order."""
        positions = self.positions(self.members(supports))
        terms, index = list(map(tuple, supports)), self.index[positions]
        grams = self.gram_of(positions) if self.problem.is_quadratic and "gram" in vars(self) else None
        if len(terms) == 1 and terms[0] == self.terms:
            return Batch(terms, index, self.block, grams)
        # With the Grams known, a refit takes so few products that a copy of the columns would cost more.
        return Batch(
            terms, index, self.block.take(positions) if grams is None else ChosenColumns(self.block, positions), grams
        )

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal of G."""
        if self._roots is None:
            return self.gram.diagonal().contiguous()
        diagonal = self.ranks.sum_(self._roots.square().sum(1))
        return diagonal + self.ridge.diagonal if self.ridge else diagonal

    def gram_of(self, positions: Tensor) -> Tensor:
        """Return the part of G in the rows and columns at (batch, size) positions."""
        if self._roots is None:
            entries = torch.add(positions.unsqueeze(1), positions.unsqueeze(2), alpha=self.width)
            return self.gram.flatten().index_select(0, entries.flatten()).view_as(entries)
        roots = self._roots[positions]
        return self.ridge.at(positions).add_curvature_(self.ranks.sum_(roots @ roots.mT))

    def gram_rows(self, positions: Tensor, mixing: Tensor | None = None) -> Tensor:
        """Return the rows of G at (batch, size) positions, each batch multiplied from the left by its `mixing`."""
        if mixing is not None and self._roots is not None:
            mixing = self.ranks.from_first(mixing)
        source = self.gram if self._roots is None else self._roots
        rows = source.index_select(0, positions.flatten()).view(*positions.shape, source.shape[1])
        rows = rows if mixing is None else torch.bmm(mixing, rows)
        if self._roots is None:
            return rows
        rows = self.ranks.sum_(rows @ self._roots.T)
        if self.ridge:
            own = torch.diag_embed(self.ridge.diagonal[positions])
            rows.scatter_add_(2, positions.unsqueeze(1).expand_as(own), own if mixing is None else mixing @ own)
        return rows

    @cached_property
    def _roots(self) -> Tensor | None:
        """R with `G = R R^T + ridge`, for a pool with so many more columns than rows that G is only made in parts."""
        is_wide = self.width > max(_SMALL_GRAM, _WIDE * self.problem.rows.count)
        if not (is_wide and self.spans is None and isinstance(self.block, DenseBlock)):
            return None
        couples_rows = self.problem.family.couples_rows
        roots = self._coupled_roots[:-1] if couples_rows else self.block.values * self._weights**0.5
        return torch.cat([roots, roots.new_zeros(1, roots.shape[1])])  # torch 2.9 cannot pad on a rank without rows.

    @cached_property
    def _weights(self) -> Tensor | float:
        weights = self.problem.rows.weights
        return weights if self.problem.family.is_quadratic else self.model.curvature * weights

    @cached_property
    def _coupled_roots(self) -> Tensor:
        """R for a loss that couples rows, with the point's score as one more column."""
        score = self._point.score
        return self.problem.family.roots(score, torch.cat([dense_values(self.block, score), score[None]]))

    def _pulls(self) -> Tensor:
        """Return each column's product with the point's score, under the model's curvature."""
        if self.problem.family.couples_rows:
            return pad(self._coupled_roots[-1:] @ self._coupled_roots[:-1].T, (0, 1))
        return self._collect(self.model.scaled(self._point.score) * self._weights)

    def _collect(self, values: Tensor) -> Tensor:
        return torch.atleast_2d(pad(self.ranks.sum_(self.block.collect(values)), (0, 1)))

    def _spans(self) -> Tensor:
        widths = as_index([*(self.problem.terms.width([term]) for term in self.terms), 0], self.index.device)
        starts = [*accumulate((self.problem.terms.width([term]) for term in self.terms), initial=self.forced)]
        places = torch.arange(self.problem.terms.most_columns(1) - self.forced, device=widths.device)
        return torch.where(places < widths[:, None], as_index(starts, widths.device)[:, None] + places, starts[-1])
