"""The matrix A behind one small interface, whatever its storage."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SMALL = 2**17  # A matrix of this many entries is converted once, not block by block.
_BLOCK = 2**15  # Entries in a block for each CPU thread: it stays in cache between the operations that read it.
_LEAST_LINES = 8  # Rows or columns in a block, however long they are.
_DEVICE_BLOCK = 2**24  # Elsewhere, enough to hide the cost of a launch.


class Matrix(ABC):
    """A read-only matrix.

    Attributes:
        dtype: float32 or float64: what products and columns come in.
        result_dtype: What the coefficients come in.
        names: The columns' names, if it came from a frame.
    """

    names: list[Any] | None = None

    def __init__(self, shape: tuple[int, ...], source_dtype: torch.dtype, device: torch.device) -> None:
        self.m, self.n = shape
        self.device, self.entries = device, self.m * self.n
        self.result_dtype = source_dtype if source_dtype.is_floating_point else torch.float64
        self.dtype = torch.promote_types(self.result_dtype, torch.float32)

    @abstractmethod
    def moments(self, weights: Tensor | None) -> Tensor:
        """Return each column's weighted sum and sum of squares, as (2, n)."""

    @abstractmethod
    def correlate(self, vectors: Tensor) -> Tensor:
        """Return `vectors @ A`, for (p, m) vectors of this matrix's dtype."""

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """Return `A @ x`. Only `lipschitz` needs it."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """Return a dense copy of some columns, as (len(index), m)."""

    @abstractmethod
    def to(self, device: torch.device) -> "Matrix":
        """Return a copy on another device, without the names."""

    def label(self, column: int) -> str:
        """Return how a message names a column."""
        return f"column {column}" + (f" ({self.names[column]!r})" if self.names else "")


class DenseMatrix(Matrix):
    """A tensor or a NumPy array. What BLAS cannot read in place, or what lies on disk, is read block by block."""

    def __init__(self, source: Any) -> None:
        on_torch = isinstance(source, Tensor)
        dtype = source.dtype if on_torch else from_numpy(np.empty(0, source.dtype)).dtype
        super().__init__(tuple(source.shape), dtype, source.device if on_torch else torch.device("cpu"))
        strides = source.stride() if on_torch else [stride / source.itemsize for stride in source.strides]
        self._by_rows = abs(strides[0]) >= abs(strides[1])
        native = dtype == self.dtype and (on_torch or (source.dtype.isnative and source.itemsize == dtype.itemsize))
        self._direct = native and min(strides) == 1 and not isinstance(source, np.memmap)
        if self._direct or self.m * self.n <= _SMALL:
            source, self._direct = self._load(source), True
        self._source = source

    def moments(self, weights: Tensor | None) -> Tensor:
        result = torch.zeros(2, self.n, dtype=torch.float64, device=self.device)
        if weights is not None:
            for rows, columns, block in self._blocks():
                result[:, columns].add_(
                    torch.stack([weights[rows].to(self.dtype) @ a for a in (block, block.square())])
                )
        elif self._by_rows:
            # A sum down the rows is slow, so whole blocks are added up first, in cache.
            sums = squares = None
            for _, _, block in self._blocks():
                if sums is None or squares is None:
                    sums, squares = block.clone(), block.square()
                else:
                    sums[: len(block)].add_(block)
                    squares[: len(block)].addcmul_(block, block)
            if sums is not None and squares is not None:
                result[0], result[1] = sums.sum(0), squares.sum(0)
        else:
            for _, columns, block in self._blocks():
                result[0, columns], result[1, columns] = block.sum(0), torch.linalg.vector_norm(block, dim=0).square()
        return result

    def correlate(self, vectors: Tensor) -> Tensor:
        if self._direct:
            return vectors @ self._source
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

    def _blocks(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield pieces that are contiguous in memory, each with its rows and its columns."""
        length, width = (self.m, self.n) if self._by_rows else (self.n, self.m)
        entries = _BLOCK * torch.get_num_threads() if self.device.type == "cpu" else _DEVICE_BLOCK
        size = max(entries // max(width, 1), _LEAST_LINES)
        for start in range(0, length, size):
            part = slice(start, start + size)
            rows, columns = (part, slice(None)) if self._by_rows else (slice(None), part)
            yield rows, columns, self._load(self._source[rows, columns])

    def _load(self, part: Any) -> Tensor:
        return (part if isinstance(part, Tensor) else from_numpy(part)).to(self.dtype)


class SparseMatrix(Matrix):
    """Compressed columns, without duplicates: column j is entries `starts[j]` to `starts[j + 1]`."""

    def __init__(self, shape: tuple[int, ...], starts: Tensor, rows: Tensor, values: Tensor) -> None:
        super().__init__(shape, values.dtype, values.device)
        self._starts, self._rows, self._values = starts.to(rows.dtype), rows, values.to(self.dtype)
        self.entries = len(values)

    def moments(self, weights: Tensor | None) -> Tensor:
        weights = self._values.new_ones(self.m) if weights is None else weights.to(self.dtype)
        return torch.cat([self._product(v, weights[None]) for v in (self._values, self._values.square())]).double()

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._product(self._values, vectors)

    def times(self, x: Tensor) -> Tensor:
        terms = self._values * x.repeat_interleave(self._starts.diff())
        return x.new_zeros(self.m).index_add_(0, self._rows, terms)

    def columns(self, index: Tensor) -> Tensor:
        first = self._starts[index].long()
        counts = self._starts[index + 1] - first
        owner = torch.repeat_interleave(counts)
        entries = torch.arange(len(owner), device=self.device) + (first - counts.cumsum(0) + counts)[owner]
        result = self._values.new_zeros(len(index), self.m)
        result[owner, self._rows[entries].long()] = self._values[entries]
        return result

    def to(self, device: torch.device) -> Matrix:
        return SparseMatrix((self.m, self.n), *(part.to(device) for part in (self._starts, self._rows, self._values)))

    def _product(self, values: Tensor, vectors: Tensor) -> Tensor:
        if not len(values):
            return vectors.new_zeros(len(vectors), self.n)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse ")  # PyTorch calls the layout beta.
            transposed = torch.sparse_csr_tensor(
                self._starts, self._rows, values, (self.n, self.m), device=self.device, check_invariants=False
            )
        return (transposed @ vectors.T.contiguous()).T


def from_numpy(array: np.ndarray) -> Tensor:
    """Return a tensor that shares the array's memory where torch can read it as it lies. Never write to it."""
    dtype = np.dtype(np.float64) if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    if dtype != array.dtype or not array.flags.aligned or any(s < 0 or s % array.itemsize for s in array.strides):
        array = np.array(array, dtype=dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
