"""A dense matrix, in memory or mapped from disk."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._costs import costs_on
from .arrays import from_numpy, is_shareable
from .matrix import Matrix

_LEAST_LINES = 4  # Rows or columns in a block, however long they are.


class DenseMatrix(Matrix):
    """A tensor or a NumPy array. What BLAS cannot read in place, or what lies on disk, is read block by block."""

    def __init__(self, source: Tensor | np.ndarray) -> None:
        if isinstance(source, Tensor):
            super().__init__(tuple(source.shape), source.dtype, source.device)
            strides: list[float] = list(source.stride())
            readable = source.dtype == self.dtype
        else:
            dtype = from_numpy(np.empty(0, source.dtype)).dtype
            super().__init__(source.shape, dtype, torch.device("cpu"))
            strides = [stride / source.itemsize for stride in source.strides]
            readable = dtype == self.dtype and is_shareable(source) and not isinstance(source, np.memmap)
        self._by_rows = abs(strides[0]) >= abs(strides[1])
        # BLAS needs lines without gaps that do not overlap. For any others, such as windows, a product copies them all.
        is_in_lines = min(strides) == 1 and max(strides) >= (self.n if self._by_rows else self.m)
        self._direct = (readable and is_in_lines) or self.entries <= costs_on(self.device).block_entries
        self._source: Any = self._load(source) if self._direct else source

    def moments(self, weights: Tensor | None) -> Tensor:
        result = torch.zeros(2, self.n, dtype=torch.float64, device=self.device)
        if weights is not None:
            for rows, columns, block in self._blocks():
                own = weights[rows].to(self.dtype)
                result[:, columns].add_(torch.stack([own @ block, own @ block.square()]))
        elif not self._by_rows:
            for _, columns, block in self._blocks():
                result[0, columns] = block.sum(0)
                result[1, columns] = torch.linalg.vector_norm(block, dim=0).square()
        elif self.m:
            # A sum down the rows is slow, so whole blocks are added up first, in cache.
            blocks = (block for _, _, block in self._blocks())
            sums = next(blocks).clone()
            squares = sums.square()
            for block in blocks:
                sums[: len(block)].add_(block)
                squares[: len(block)].addcmul_(block, block)
            result[0], result[1] = sums.sum(0), squares.sum(0)
        return result

    def correlate(self, vectors: Tensor) -> Tensor:
        if self._direct:
            return self._in_parts(vectors) if len(vectors) == 1 and self._by_rows else vectors @ self._source
        result = vectors.new_zeros(len(vectors), self.n)
        for rows, columns, block in self._blocks():
            result[:, columns].add_(vectors[:, rows] @ block)
        return result

    def times(self, x: Tensor) -> Tensor:
        result = x.new_zeros(self.m)
        for rows, columns, block in self._blocks():
            result[rows].addmv_(block, x[columns])
        return result

    def columns(self, index: Tensor) -> Tensor:
        if not isinstance(self._source, Tensor):
            return self._load(self._source.T[index.numpy()])
        if self._by_rows:  # Read memory in its own order.
            return self._source.gather(1, index.expand(self.m, -1)).to(self.dtype).T
        return self._source.T.index_select(0, index).to(self.dtype)

    def to(self, device: torch.device) -> Matrix:
        return DenseMatrix(self._load(self._source).to(device))

    def every(self, step: int) -> "DenseMatrix":
        """Return a copy of every `step`-th row."""
        return DenseMatrix(self._load(self._source[::step]).contiguous())

    @property
    def _threads(self) -> int:
        return torch.get_num_threads() if self.device.type == "cpu" else 1

    def _in_parts(self, vector: Tensor) -> Tensor:
        """Return `vector @ A`, with some rows for each CPU thread. MKL would give the whole product to one."""
        parts = self._threads if self.entries > costs_on(self.device).block_entries else 1
        length = self.m // parts
        if parts == 1 or length < _LEAST_LINES:
            return vector @ self._source
        even = parts * length
        products = torch.bmm(vector[:, :even].reshape(parts, 1, length), self._source[:even].unflatten(0, (parts, -1)))
        return products.sum(0).addmm_(vector[:, even:], self._source[even:])

    def _blocks(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield pieces that are contiguous in memory, each with its rows and its columns."""
        length, width = (self.m, self.n) if self._by_rows else (self.n, self.m)
        size = max(costs_on(self.device).block_entries * self._threads // max(width, 1), _LEAST_LINES)
        for start in range(0, length, size):
            part = slice(start, start + size)
            rows, columns = (part, slice(None)) if self._by_rows else (slice(None), part)
            yield rows, columns, self._load(self._source[rows, columns])

    def _load(self, part: Any) -> Tensor:
        return (part if isinstance(part, Tensor) else from_numpy(part)).to(self.dtype)
