"""A table of dense numbers and sparse indicators, in any order of columns."""

import torch
from torch import Tensor

from .matrix import Matrix
from .sparse import Entries, SparseMatrix


class StackedMatrix(Matrix):
    """Two matrices of one dtype. `is_indicator` says of each column which of them has it."""

    def __init__(self, numbers: Matrix, indicators: SparseMatrix, is_indicator: Tensor) -> None:
        super().__init__((numbers.m, len(is_indicator)), numbers.result_dtype, numbers.device)
        self._numbers, self._indicators, self.is_indicator = numbers, indicators, is_indicator
        self._places = torch.where(is_indicator, is_indicator.cumsum(0), (~is_indicator).cumsum(0)) - 1
        self._order = self._places + is_indicator * numbers.n
        self.entries = numbers.entries + indicators.entries

    def moments(self, weights: Tensor | None) -> Tensor:
        return self._joined(self._numbers.moments(weights), self._indicators.moments(weights))

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._joined(self._numbers.correlate(vectors), self._indicators.correlate(vectors))

    def times(self, x: Tensor) -> Tensor:
        return self._numbers.times(x[~self.is_indicator]) + self._indicators.times(x[self.is_indicator])

    def columns(self, index: Tensor) -> Tensor:
        is_indicator, places = self.is_indicator[index], self._places[index]
        result = torch.empty(len(index), self.m, dtype=self.dtype, device=self.device)
        result[is_indicator] = self._indicators.columns(places[is_indicator])
        result[~is_indicator] = self._numbers.columns(places[~is_indicator])
        return result

    def stored(self, index: Tensor) -> Entries:
        """Return a sparse copy of some indicators."""
        return self._indicators.stored(self._places[index])

    def to(self, device: torch.device) -> Matrix:
        return StackedMatrix(self._numbers.to(device), self._indicators.to(device), self.is_indicator.to(device))

    def _joined(self, of_numbers: Tensor, of_indicators: Tensor) -> Tensor:
        return torch.cat([of_numbers, of_indicators], dim=1).index_select(1, self._order)
