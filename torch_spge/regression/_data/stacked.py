"""A table of dense and sparse columns, in any order."""

import torch
from torch import Tensor

from .matrix import Matrix
from .sparse import Entries, SparseMatrix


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
