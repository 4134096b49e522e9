"""A sparse matrix, which is never made dense, and a table with some sparse columns."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._core.settings import ignoring
from .._costs import costs_on
from .arrays import from_numpy, signed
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
        self._starts, self._rows, self._values = starts.to(rows.dtype), rows, values
        self.entries, self.scan_dtype = len(values), self.dtype  # Its passes are bound by their indices.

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

    @property
    def nbytes(self) -> int:
        return self._starts.nbytes + self._rows.nbytes + self._values.nbytes

    def moments(self, weights: Tensor | None) -> Tensor:
        weights = torch.ones(self.m, device=self.device) if weights is None else weights
        weights = weights.to(self.dtype)[None]
        return torch.cat([self.correlate(weights), self._product(weights, lambda values, _: values.square())]).double()

    def fourth_powers(self, weights: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
        centre, factor, weights = centre.double(), factor.double(), weights.double()
        of_zeros, counts = (centre * factor) ** 4, self._starts.diff()

        def changes(values: Tensor, columns: slice) -> Tensor:
            own = torch.repeat_interleave(counts[columns], output_size=len(values)) + columns.start
            return ((values - centre[own]) * factor[own]) ** 4 - of_zeros[own]

        return self._product(weights[None], changes)[0] + of_zeros * weights.sum()

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._product(vectors, lambda values, _: values)

    def times(self, x: Tensor) -> Tensor:
        terms = self._values.to(x.dtype) * x.repeat_interleave(self._starts.diff())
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
        values = signed(self._values)[entries].view(self.stored_dtype)
        return Entries(owner, self._rows[entries].long(), values.to(self.dtype))

    def to(self, device: torch.device) -> "SparseMatrix":
        return SparseMatrix((self.m, self.n), *(part.to(device) for part in (self._starts, self._rows, self._values)))

    @cached_property
    def _parts(self) -> list[tuple[slice, slice]]:
        """Runs of columns that are few enough to widen at once, each with its entries."""
        most = costs_on(self.device).small_entries
        if self.entries <= most:
            return [(slice(0, self.n), slice(0, self.entries))]
        marks = torch.arange(most, self.entries, most, dtype=self._starts.dtype, device=self.device)
        edges = sorted({0, *torch.searchsorted(self._starts, marks).tolist(), self.n})
        pairs = zip(pairwise(edges), pairwise(self._starts[edges].tolist()), strict=True)
        return [(slice(*columns), slice(*entries)) for columns, entries in pairs]

    def _product(self, vectors: Tensor, changed: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """Return `vectors` times the matrix whose values are `changed`. That gets those of some columns at a time."""
        transposed, products = vectors.T.contiguous(), []
        for columns, entries in self._parts:
            starts = self._starts[columns.start : columns.stop + 1]
            shape = len(starts) - 1, self.m
            if entries.start == entries.stop:
                products.append(vectors.new_zeros(shape[0], len(vectors)))
                continue
            values = changed(self._values[entries].to(vectors.dtype), columns)
            parts = starts - entries.start if entries.start else starts, self._rows[entries], values
            with ignoring("Sparse "):  # PyTorch calls the layout beta.
                own = torch.sparse_csr_tensor(*parts, shape, device=self.device, check_invariants=False)
            products.append(own @ transposed)
        return (torch.cat(products) if len(products) > 1 else products[0]).T


class StackedMatrix(Matrix):
    """Two matrices of one dtype. `is_sparse` says of each column which of them has it."""

    def __init__(self, dense: Matrix, sparse: SparseMatrix, is_sparse: Tensor) -> None:
        super().__init__((dense.m, len(is_sparse)), dense.stored_dtype, dense.device)
        self._dense, self._sparse, self.is_sparse = dense, sparse, is_sparse
        self._places = torch.where(is_sparse, is_sparse.cumsum(0), (~is_sparse).cumsum(0)) - 1
        self._order = self._places + is_sparse * dense.n
        self.entries, self.scan_dtype = dense.entries + sparse.entries, dense.scan_dtype

    @property
    def nbytes(self) -> int:
        return self._dense.nbytes + self._sparse.nbytes

    def moments(self, weights: Tensor | None) -> Tensor:
        return self._joined(self._dense.moments(weights), self._sparse.moments(weights))

    def fourth_powers(self, weights: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
        parts = (self._dense, ~self.is_sparse), (self._sparse, self.is_sparse)
        return self._joined(*(part.fourth_powers(weights, centre[own], factor[own]) for part, own in parts))

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._joined(self._dense.correlate(vectors), self._sparse.correlate(vectors))

    def times(self, x: Tensor) -> Tensor:
        return self._dense.times(x[~self.is_sparse]) + self._sparse.times(x[self.is_sparse])

    def columns(self, index: Tensor) -> Tensor:
        is_sparse, places = self.is_sparse[index], self._places[index]
        result = torch.empty(len(index), self.m, dtype=self.dtype, device=self.device)
        result[is_sparse] = self._sparse.columns(places[is_sparse])
        result[~is_sparse] = self._dense.columns(places[~is_sparse]).to(self.dtype)
        return result

    def stored(self, index: Tensor) -> Entries:
        """Return a sparse copy of some of the sparse columns."""
        return self._sparse.stored(self._places[index])

    def to(self, device: torch.device) -> Matrix:
        return StackedMatrix(self._dense.to(device), self._sparse.to(device), self.is_sparse.to(device))

    def _joined(self, of_dense: Tensor, of_sparse: Tensor) -> Tensor:
        return torch.cat([of_dense, of_sparse], dim=-1).index_select(-1, self._order)
