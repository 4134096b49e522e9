"""A sparse matrix, which is never made dense, and a table with some sparse columns."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._core.settings import ignoring
from .arrays import from_numpy
from .matrix import Matrix


class Entries(NamedTuple):
    """The stored entries of some columns, which are numbered from 0."""

    columns: Tensor
    rows: Tensor
    values: Tensor

    def where(self, mask: Tensor) -> "Entries":
        """Return the entries for which the mask is true."""
        places = mask.nonzero()[:, 0]
        return Entries(*(part[places] for part in self))


class SparseMatrix(Matrix):
    """Compressed columns, without duplicates: column j is entries `starts[j]` to `starts[j + 1]`."""

    def __init__(self, shape: tuple[int, ...], starts: Tensor, rows: Tensor, values: Tensor) -> None:
        super().__init__(shape, values.dtype, values.device)
        self._starts, self._rows, self._values = starts.to(rows.dtype), rows, values.to(self.dtype)
        self.entries = len(values)

    @classmethod
    def from_scipy(cls, source: Any) -> Self:
        """Return the matrix of a SciPy one in any format."""
        columns = source.tocsc()
        if not columns.has_canonical_format:
            columns = columns.copy()
            columns.sum_duplicates()
        return cls(source.shape, from_numpy(columns.indptr), from_numpy(columns.indices), from_numpy(columns.data))

    @classmethod
    def from_torch(cls, source: Tensor) -> Self:
        """Return the matrix of a sparse tensor in any layout."""
        if source.dense_dim():
            raise ValueError(
                f"A must be sparse in both dimensions, got dense_dim()={source.dense_dim()}; pass A.to_dense(), or "
                "make it with to_sparse() without arguments"
            )
        with ignoring("Sparse "):  # PyTorch calls the layout beta.
            columns = source if source.layout == torch.sparse_csc else source.to_sparse_coo().coalesce().to_sparse_csc()
        return cls(tuple(source.shape), columns.ccol_indices(), columns.row_indices(), columns.values())

    def moments(self, weights: Tensor | None) -> Tensor:
        weights = self._values.new_ones(self.m) if weights is None else weights.to(self.dtype)
        sums = self._product(self._values, weights[None])
        squares = self._product(self._values.square(), weights[None])
        return torch.cat([sums, squares]).double()

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._product(self._values, vectors)

    def times(self, x: Tensor) -> Tensor:
        terms = self._values * x.repeat_interleave(self._starts.diff())
        return x.new_zeros(self.m).index_add_(0, self._rows, terms)

    def columns(self, index: Tensor) -> Tensor:
        columns, rows, values = self.stored(index)
        result = values.new_zeros(len(index), self.m)
        result[columns, rows] = values
        return result

    def stored(self, index: Tensor) -> Entries:
        """Return a sparse copy of some columns."""
        first = self._starts[index].long()
        counts = self._starts[index + 1] - first
        # The columns' entries are laid end to end. Each is shifted from its place there to its place in storage.
        owner = torch.repeat_interleave(counts)
        shifts = first - (counts.cumsum(0) - counts)
        entries = torch.arange(len(owner), device=self.device) + shifts[owner]
        return Entries(owner, self._rows[entries].long(), self._values[entries])

    def to(self, device: torch.device) -> "SparseMatrix":
        return SparseMatrix((self.m, self.n), *(part.to(device) for part in (self._starts, self._rows, self._values)))

    def _product(self, values: Tensor, vectors: Tensor) -> Tensor:
        """Return `vectors` times the matrix that has `values` in place of its own."""
        if not len(values):
            return vectors.new_zeros(len(vectors), self.n)
        with ignoring("Sparse "):  # PyTorch calls the layout beta.
            transposed = torch.sparse_csr_tensor(
                self._starts, self._rows, values, (self.n, self.m), device=self.device, check_invariants=False
            )
        return (transposed @ vectors.T.contiguous()).T


class StackedMatrix(Matrix):
    """Two matrices of one dtype. `is_sparse` says of each column which of them has it."""

    def __init__(self, dense: Matrix, sparse: SparseMatrix, is_sparse: Tensor) -> None:
        super().__init__((dense.m, len(is_sparse)), dense.result_dtype, dense.device)
        self._dense, self._sparse, self.is_sparse = dense, sparse, is_sparse
        self._places = torch.where(is_sparse, is_sparse.cumsum(0), (~is_sparse).cumsum(0)) - 1
        self._order = self._places + is_sparse * dense.n
        self.entries = dense.entries + sparse.entries

    def moments(self, weights: Tensor | None) -> Tensor:
        return self._joined(self._dense.moments(weights), self._sparse.moments(weights))

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._joined(self._dense.correlate(vectors), self._sparse.correlate(vectors))

    def times(self, x: Tensor) -> Tensor:
        return self._dense.times(x[~self.is_sparse]) + self._sparse.times(x[self.is_sparse])

    def columns(self, index: Tensor) -> Tensor:
        is_sparse, places = self.is_sparse[index], self._places[index]
        result = torch.empty(len(index), self.m, dtype=self.dtype, device=self.device)
        result[is_sparse] = self._sparse.columns(places[is_sparse])
        result[~is_sparse] = self._dense.columns(places[~is_sparse])
        return result

    def stored(self, index: Tensor) -> Entries:
        """Return a sparse copy of some of the sparse columns."""
        return self._sparse.stored(self._places[index])

    def to(self, device: torch.device) -> Matrix:
        return StackedMatrix(self._dense.to(device), self._sparse.to(device), self.is_sparse.to(device))

    def _joined(self, of_dense: Tensor, of_sparse: Tensor) -> Tensor:
        return torch.cat([of_dense, of_sparse], dim=1).index_select(1, self._order)
