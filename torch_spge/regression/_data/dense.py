"""A dense matrix, in memory or mapped from disk. It stays in its own dtype."""

import copy
from collections.abc import Iterator
from itertools import product
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._costs import costs_on
from .arrays import from_numpy, is_shareable, signed
from .batches import slices
from .matrix import Matrix
from .transfer import copied_into, sent_in_turn

_LINES_PER_VECTOR = 16  # A tile with fewer would cost less to read than its products cost to add up.
_FEW_VECTORS = 16  # With more, BLAS shares a product between its threads well.
_LEAST_LINES = 4  # In a block, or in a thread's part of a product.
_LEAST_TILES = 16  # So that the buffers are a small part of any A whose size matters.
_GROUP = 512  # Rows. Down twice as many, CUDA's `var_mean` takes a workspace of half their size.

Tile = tuple[slice, slice]  # Rows and columns.


class DenseMatrix(Matrix):
    """A tensor or a NumPy array. What BLAS cannot read in place is copied into one buffer, a tile at a time."""

    def __init__(self, source: Tensor | np.ndarray) -> None:
        if isinstance(source, np.ndarray) and is_shareable(source):
            source = from_numpy(source)
        self._source: Any = source
        empty = self._part(slice(0), slice(0))
        super().__init__(tuple(source.shape), empty.dtype, empty.device)
        strides = source.stride() if isinstance(source, Tensor) else source.strides
        self._by_rows = abs(strides[0]) >= abs(strides[1])
        # BLAS needs lines without gaps that do not overlap. For any others, such as windows, a product copies them all.
        is_in_lines = min(strides) == 1 and max(strides) >= (self.n if self._by_rows else self.m)
        self._is_readable = is_in_lines and isinstance(source, Tensor)

    @property
    def nbytes(self) -> int:
        return self.entries * self.stored_dtype.itemsize

    def moments(self, weights: Tensor | None, centre: Tensor | None = None) -> Tensor:
        """Return each column's weighted sum and sum of squares, as (2, n), after taking `centre` from it."""
        if weights is None and centre is None and costs_on(self.device).has_quick_variance:
            return self._moments_by_variance()
        if weights is None and centre is None and self._is_readable_as(self.scan_dtype):
            return self._moments_in_cache()
        result = torch.zeros(2, self.n, dtype=torch.float64, device=self.device)
        weights = (result.new_ones(self.m) if weights is None else weights).to(self.scan_dtype)[None]
        for (rows, columns), block in self._copies(self.scan_dtype):
            if centre is not None:
                block.sub_(centre[columns].to(block.dtype))
            sums = self._product(weights[:, rows], block)
            result[:, columns].add_(torch.cat([sums, self._product(weights[:, rows], block.square_())]))
        return result

    def fourth_powers(self, weights: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
        result = torch.zeros(self.n, dtype=torch.float64, device=self.device)
        for (rows, columns), block in self._copies(weights.dtype):
            block.sub_(centre[columns]).mul_(factor[columns]).square_().square_()
            result[columns].add_(self._product(weights[None, rows], block)[0])
        return result

    def correlate(self, vectors: Tensor) -> Tensor:
        result = vectors.new_zeros(len(vectors), self.n)
        for (rows, columns), block in self._blocks(vectors.dtype, len(vectors)):
            result[:, columns].add_(self._product(vectors[:, rows], block))
        return result

    def times(self, x: Tensor) -> Tensor:
        result = x.new_zeros(self.m)
        for (rows, columns), block in self._blocks(x.dtype):
            result[rows].addmv_(block, x[columns])
        return result

    def columns(self, index: Tensor) -> Tensor:
        if not isinstance(self._source, Tensor):
            return from_numpy(self._source.T[index.cpu().numpy()])
        source, index = signed(self._source), index.to(self._source.device)
        # Read memory in its own order.
        taken = source.gather(1, index.expand(self.m, -1)).T if self._by_rows else source.T.index_select(0, index)
        return taken if source is self._source else taken.view(self.stored_dtype)

    def to(self, device: torch.device) -> Matrix:
        strides = (self.n, 1) if self._by_rows else (1, self.m)
        whole = torch.empty_strided((self.m, self.n), strides, dtype=self.stored_dtype, device=device)
        for tile, lines in self._lines_on(device, costs_on(device).tile_entries):
            (whole[tile] if self._by_rows else whole[tile].T).copy_(lines)
        return DenseMatrix(whole)

    def rows(self, part: slice) -> Self:
        """Return some rows. They are copied only if they are few, and have gaps that a scan would read too."""
        some = copy.copy(self)
        some._source = self._source[part]
        some.m, some.entries = len(some._source), len(some._source) * self.n
        if part.step and not self._by_rows:
            some._is_readable = False
            if some.entries <= costs_on(self.device).large_entries:
                some._source = some._part(slice(None), slice(None)).T.contiguous().T
                some._is_readable = some._source.device == self.device
        return some

    @property
    def _tile_entries(self) -> int:
        costs = costs_on(self.device)
        return min(costs.tile_entries, max(self.entries // _LEAST_TILES, costs.block_entries))

    def _is_readable_as(self, dtype: torch.dtype) -> bool:
        return self._is_readable and dtype == self.stored_dtype and self.entries > 0

    def _moments_by_variance(self) -> Tensor:
        """Return the plain moments from those of groups of rows, in one reading."""
        result = torch.zeros(2, self.n, dtype=torch.float64, device=self.device)
        for (_, columns), block in self._blocks(self.scan_dtype):
            even, at_once = len(block) // _GROUP * _GROUP, costs_on(self.device).lines_at_once(block.shape[1])
            parts = *block[:even].unflatten(0, (-1, _GROUP)).split(at_once), block[None, even:]
            for groups in filter(Tensor.numel, parts):
                variance, mean = (own.double() for own in torch.var_mean(groups, 1, correction=0))
                sums = torch.stack([mean, variance.addcmul_(mean, mean)]).sum(1)
                result[:, columns].add_(sums, alpha=groups.shape[1])
        return result

    def _moments_in_cache(self) -> Tensor:
        """Return the plain moments without a copy, which takes a CPU two thirds of the time."""
        costs, lines = costs_on(self.device), self._source if self._by_rows else self._source.T
        first, *others = blocks = lines.split(max(costs.block_entries * costs.threads // lines.shape[1], _LEAST_LINES))
        if not self._by_rows:
            return torch.cat([torch.stack([own.sum(1), own.norm(dim=1).square_()]) for own in blocks], dim=1).double()
        sums, squares = first.clone(), first.square()  # A sum down the rows is slow, so blocks are added up first.
        for block in others:
            sums[: len(block)].add_(block)
            squares[: len(block)].addcmul_(block, block)
        return torch.stack([sums.sum(0), squares.sum(0)]).double()

    def _blocks(self, dtype: torch.dtype, vectors: int = 1) -> Iterator[tuple[Tile, Tensor]]:
        """Return tiles that cover the matrix, with their entries, for a product with so many vectors."""
        if not self._is_readable_as(dtype):
            return self._copies(dtype, vectors)
        # A CPU's BLAS packs its operands for several vectors, which is quick only while they stay in the cache.
        if vectors > 1 and costs_on(self.device).has_threads and self.entries > self._tile_entries:
            return ((tile, self._source[tile]) for tile in self._tiles(self._tile_entries, vectors))
        return iter([((slice(None), slice(None)), self._source)])

    def _copies(self, dtype: torch.dtype, vectors: int = 1) -> Iterator[tuple[Tile, Tensor]]:
        """Yield the same, with entries that may be changed. Each tile's overwrite those of the last."""
        buffer = torch.empty(min(self._tile_entries, self.entries), dtype=dtype, device=self.device)
        for tile, lines in self._lines_on(self.device, self._tile_entries, vectors):
            block = copied_into(buffer, lines)
            yield tile, block if self._by_rows else block.T

    def _lines_on(self, device: torch.device, entries: int, vectors: int = 1) -> Iterator[tuple[Tile, Tensor]]:
        """Return tiles with their entries on a device, in the stored dtype. Each line of memory is a row."""
        tiles, like = self._tiles(entries, vectors), self._part(slice(0), slice(0))
        parts = (self._part(*tile) if self._by_rows else self._part(*tile).T for tile in tiles)
        return zip(tiles, sent_in_turn(parts, like, min(entries, self.entries), device), strict=True)

    def _tiles(self, entries: int, vectors: int = 1) -> list[Tile]:
        """Return tiles of at most so many entries. They follow the lines that lie together in memory."""
        count, length = (self.m, self.n) if self._by_rows else (self.n, self.m)
        threads = costs_on(self.device).threads
        lines = max(entries // max(length, 1) // threads * threads, _LINES_PER_VECTOR * vectors)
        lines = max(min(lines, count, entries), 1)
        tiles = product(slices(count, lines), slices(length, entries // lines))
        return [(across, along) if self._by_rows else (along, across) for across, along in tiles]

    def _part(self, rows: slice, columns: slice) -> Tensor:
        part = self._source[rows, columns]
        return part if isinstance(part, Tensor) else from_numpy(part)

    def _product(self, vectors: Tensor, block: Tensor) -> Tensor:
        """Return `vectors @ block`. A CPU's BLAS would leave few vectors to one thread, and add row after row."""
        costs = costs_on(self.device)
        parts = max(costs.threads, len(block) // costs.summed_rows)
        if parts == 1 or len(block) < parts * _LEAST_LINES or len(vectors) > _FEW_VECTORS or not self._by_rows:
            return vectors @ block
        even = len(block) // parts * parts
        each = vectors[:, :even].unflatten(1, (parts, -1)).transpose(0, 1)
        sums = torch.bmm(each, block[:even].unflatten(0, (parts, -1))).sum(0)
        return sums if even == len(block) else sums.addmm_(vectors[:, even:], block[even:])
