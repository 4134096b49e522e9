"""A copy of a few standardised columns, dense or sparse, and the products that the solver takes with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.settings import ignoring
from .._costs import costs_on
from .batches import picked, placed, times
from .ranks import Ranks
from .rows import Rows
from .sparse import Entries

_LEAST_ROWS = 128  # A product over fewer rows at a time is slow.
_COLUMNS_PER_GRAM = 1.5  # Up to so many columns for each of several Grams, their pairs' products are the faster way.


class Block(ABC):
    """This rank's rows of `size` columns, or a batch of such blocks. A lone block also serves a batch of vectors.

    In `combine` and `collect`, an axis of outputs may follow that of the batch.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of columns."""

    @abstractmethod
    def combine(self, x: Tensor) -> Tensor:
        """Return the scores of (..., size) coefficients, as (..., rows)."""

    @abstractmethod
    def collect(self, values: Tensor) -> Tensor:
        """Return each column's product with (..., rows) values, as (..., size)."""

    @abstractmethod
    def gram(self, weights: Tensor | float) -> Tensor:
        """Return the columns' products with each other under (..., rows) weights, as (..., size, size)."""

    def grams(self, weights: Tensor) -> Tensor:
        """Return a Gram under each of (batch, count, rows) weights, as (batch, count, size, size)."""
        return torch.stack([self.gram(own) for own in weights.unbind(1)], dim=1)

    def take(self, positions: Tensor) -> "Block":
        """Return a batch with the columns at (batch, size) positions. The position past the last gives zeros."""
        return ChosenColumns(self, positions)

    def select(self, places: Tensor) -> "Block":
        """Return some blocks of a batch."""
        return self

    def dense(self) -> "DenseBlock | None":
        """Return this rank's rows of the same columns as a dense block, unless they must stay sparse."""
        return None


@dataclass(frozen=True, eq=False)
class DenseBlock(Block):
    """`values` is (size, rows), or (batch, size, rows)."""

    values: Tensor

    @property
    def size(self) -> int:
        return self.values.shape[-2]

    def combine(self, x: Tensor) -> Tensor:
        if self.values.ndim == 3:
            return times(x, self.values)
        return torch.mv(self._transposed, x) if x.ndim == 1 else x @ self.values

    def collect(self, values: Tensor) -> Tensor:
        if self.values.ndim == 3:
            return times(values, self._transposed)
        return torch.mv(self.values, values) if values.ndim == 1 else values @ self._transposed

    def gram(self, weights: Tensor | float) -> Tensor:
        if not isinstance(weights, Tensor):
            return (self.values @ self._transposed).mul_(weights)
        length = self._gram_rows
        if self.values.shape[-1] <= length:
            return (self.values * weights.unsqueeze(-2)) @ self._transposed
        gram = self.values.new_zeros(())
        for part, own in zip(self.values.split(length, -1), weights.split(length, -1), strict=True):
            gram = gram + (part * own.unsqueeze(-2)) @ part.mT
        return gram

    def grams(self, weights: Tensor) -> Tensor:
        (batch, count, _), size = weights.shape, self.size
        if not 0 < size <= _COLUMNS_PER_GRAM * count:
            return super().grams(weights)
        # The products of each pair of columns are made once, and serve all the weights.
        first, second = torch.tril_indices(size, size, device=weights.device)
        sums = weights.new_zeros(batch, count, len(first))
        length = self._rows_at_once(batch * len(first))
        for part, own in zip(self.values.split(length, -1), weights.split(length, -1), strict=True):
            sums += own @ part.index_select(-2, first).mul_(part.index_select(-2, second)).mT
        grams = weights.new_empty(batch, count, size, size)
        grams[:, :, first, second] = grams[:, :, second, first] = sums
        return grams

    def take(self, positions: Tensor) -> Block:
        size, rows = self.values.shape
        if not size:
            return DenseBlock(self.values.new_zeros(*positions.shape, rows))
        taken = self.values.index_select(0, positions.clamp(max=size - 1).flatten()).view(*positions.shape, rows)
        return DenseBlock(taken.mul_((positions < size).unsqueeze(2)))

    def select(self, places: Tensor) -> Block:
        return self if self.values.ndim == 2 else DenseBlock(self.values[places])

    def dense(self) -> "DenseBlock":
        return self

    def _rows_at_once(self, width: int) -> int:
        """Return how many rows of so many entries to weigh at a time, so that a product reads them from the cache."""
        return max(costs_on(self.values.device).block_entries // max(width, 1), _LEAST_ROWS)

    @cached_property
    def _gram_rows(self) -> int:
        return max(self._rows_at_once(self.size), self.size)

    @cached_property
    def _transposed(self) -> Tensor:
        return self.values.mT


@dataclass(frozen=True, eq=False)
class SparseBlock(Block):
    """Column j is its stored entries less `shifts[j]` in every row, so that centring fills nothing in."""

    entries: Entries
    shifts: Tensor
    length: int

    @property
    def size(self) -> int:
        return len(self.shifts)

    def combine(self, x: Tensor) -> Tensor:
        columns, rows, values = self.entries
        score = (x.double() @ -self.shifts).unsqueeze(-1).expand(*x.shape[:-1], self.length).clone()
        return score.index_add_(-1, rows, x.index_select(-1, columns) * values).to(x.dtype)

    def collect(self, values: Tensor) -> Tensor:
        totals = values.sum(-1, keepdim=True, dtype=torch.float64)
        return (self._stored_products(values) - totals * self.shifts).to(values.dtype)

    def gram(self, weights: Tensor | float) -> Tensor:
        if not isinstance(weights, Tensor):
            weights = self.shifts.new_full((self.length,), weights)
        if weights.ndim > 1:
            return torch.stack([self.gram(own) for own in weights])
        stored = self.shifts.new_zeros(self.size, self.size)
        for (columns, rows, values), used in self._runs_of_rows:
            with ignoring("Sparse "):  # PyTorch calls the layout that it multiplies in beta.
                places, shape = torch.stack([columns, rows]), (self.size, len(used))
                plain, weighted = (
                    torch.sparse_coo_tensor(places, own, shape, device=own.device, check_invariants=False)
                    for own in (values, values * weights[used][rows])
                )
                stored += torch.sparse.mm(weighted, plain.t())
        cross = torch.outer(self._stored_products(weights) - weights.sum() * self.shifts / 2, self.shifts)
        return stored.sub_(cross).sub_(cross.T)

    @cached_property
    def _runs_of_rows(self) -> list[tuple[Entries, Tensor]]:
        """The entries in parts that one product can take, each with the rows that its own numbers stand for.

        Rows without an entry add nothing to a product, and would cost their number.
        """
        columns, rows, values = self.entries
        used, places, counts = rows.unique(return_inverse=True, return_counts=True)
        entries, most = Entries(columns, places, values), costs_on(rows.device).sparse_products
        if len(values) * self.size <= most:
            return [(entries, used)]
        runs = (counts.square().cumsum(0) // most)[places]
        return [(entries.where(runs == run), used) for run in runs.unique().tolist()]

    def _stored_products(self, values: Tensor) -> Tensor:
        columns, rows, stored = self.entries
        products = stored.new_zeros(*values.shape[:-1], self.size)
        return products.index_add_(-1, columns, values.index_select(-1, rows) * stored)


@dataclass(frozen=True, eq=False)
class StackedBlock(Block):
    """Dense numbers and sparse indicators. Column j is the one at `order[j]`, with the numbers counted first."""

    numbers: DenseBlock
    indicators: SparseBlock
    order: Tensor

    @property
    def size(self) -> int:
        return len(self.order)

    def combine(self, x: Tensor) -> Tensor:
        first, second = x.index_select(-1, self.order.argsort()).split([self.numbers.size, self.indicators.size], -1)
        return self.numbers.combine(first).add_(self.indicators.combine(second))

    def collect(self, values: Tensor) -> Tensor:
        return torch.cat([self.numbers.collect(values), self.indicators.collect(values)], -1)[..., self.order]

    def gram(self, weights: Tensor | float) -> Tensor:
        if isinstance(weights, Tensor) and weights.ndim > 1:
            return torch.stack([self.gram(own) for own in weights])
        cross = torch.stack([self.indicators.collect(column * weights) for column in self.numbers.values])
        upper = torch.cat([self.numbers.gram(weights), cross], dim=1)
        lower = torch.cat([cross.T, self.indicators.gram(weights)], dim=1).to(upper.dtype)
        return torch.cat([upper, lower])[self.order][:, self.order]


@dataclass(frozen=True, eq=False)
class RowsInTurn(Block):
    """Dense columns that are too large to hold. Each product gathers them afresh, `length` of A's rows at a time."""

    gathers: list[Callable[[], Block]]
    rows: Rows
    length: int
    index: Tensor

    @property
    def size(self) -> int:
        return len(self.index)

    def combine(self, x: Tensor) -> Tensor:
        return self.rows.select(torch.cat([gather().combine(x) for gather in self.gathers], dim=-1))

    def collect(self, values: Tensor) -> Tensor:
        return reduce(Tensor.add_, (block.collect(own) for block, own in self._with_blocks(values)))

    def gram(self, weights: Tensor | float) -> Tensor:
        weights = weights * torch.ones_like(self.rows.shares)
        return reduce(Tensor.add_, (block.gram(own) for block, own in self._with_blocks(weights)))

    def _with_blocks(self, values: Tensor) -> Iterator[tuple[Block, Tensor]]:
        blocks = (gather() for gather in self.gathers)
        return zip(blocks, self.rows.spread(values).split(self.length, -1), strict=True)


@dataclass(frozen=True, eq=False)
class ChosenColumns(Block):
    """What `take` gives, without a copy. Each product is one with the whole lone block."""

    whole: Block
    positions: Tensor

    def combine(self, x: Tensor) -> Tensor:
        return self.whole.combine(placed(x, self.positions, self.whole.size + 1)[..., :-1])

    def collect(self, values: Tensor) -> Tensor:
        return picked(pad(self.whole.collect(values), (0, 1)), self.positions)

    def gram(self, weights: Tensor | float) -> Tensor:
        grams = pad(self.whole.gram(weights), (0, 1, 0, 1)).expand(len(self.positions), -1, -1)
        return torch.stack([gram[own][:, own] for gram, own in zip(grams, self.positions, strict=True)])

    def select(self, places: Tensor) -> Block:
        return ChosenColumns(self.whole, self.positions[places])

    def dense(self) -> DenseBlock | None:
        return None if self.whole.dense() is None else self.whole.take(self.positions).dense()

    @property
    def size(self) -> int:
        return self.positions.shape[1]


@dataclass(frozen=True, eq=False)
class SharedBlock(Block):
    """Columns whose rows lie on several ranks. Scores are of the first rank's coefficients, and sums are over all.

    So the numerical code need not know of ranks, and whatever the others make of the sums cannot reach their rows.
    """

    own: Block
    ranks: Ranks

    @property
    def size(self) -> int:
        return self.own.size

    def combine(self, x: Tensor) -> Tensor:
        return self.own.combine(self.ranks.from_first(x))

    def collect(self, values: Tensor) -> Tensor:
        return self.ranks.sum_(self.own.collect(values))

    def gram(self, weights: Tensor | float) -> Tensor:
        return self.ranks.sum_(self.own.gram(weights))

    def grams(self, weights: Tensor) -> Tensor:
        return self.ranks.sum_(self.own.grams(weights))

    def take(self, positions: Tensor) -> Block:
        return SharedBlock(self.own.take(positions), self.ranks)

    def select(self, places: Tensor) -> Block:
        return SharedBlock(self.own.select(places), self.ranks)

    def dense(self) -> DenseBlock | None:
        return self.own.dense()


def shared(block: Block, ranks: Ranks) -> Block:
    """Return a block of this rank's rows as one of all rows."""
    return SharedBlock(block, ranks) if ranks.is_group else block


def dense_values(block: Block, score: Tensor) -> Tensor:
    """Return the columns of any block as (..., size, rows), for a score or a batch of scores on it."""
    if (dense := block.dense()) is not None:
        return dense.values
    identity = torch.eye(block.size, dtype=score.dtype, device=score.device)
    return block.combine(identity.expand(*score.shape[:-1], -1, -1))
