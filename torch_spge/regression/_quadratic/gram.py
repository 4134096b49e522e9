"""The matrix G of a quadratic model, or of a batch of models. Its last row and column are zeros, which pad.

A leading axis of 1 means that the whole batch shares G.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from .._problem.ridge import Ridge


class Gram(ABC):
    """Gives the parts of G that moves need."""

    @property
    @abstractmethod
    def diagonal(self) -> Tensor:
        """It is (batch, width)."""

    @abstractmethod
    def block(self, positions: Tensor) -> Tensor:
        """Return the part in the rows and columns at (batch, size) positions."""

    @abstractmethod
    def rows(self, positions: Tensor) -> Tensor:
        """Return the rows at (batch, size) positions, as (batch, size, width)."""

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """Return `x G` for (batch, outputs, width) coefficients."""

    @abstractmethod
    def select(self, places: Tensor) -> Self:
        """Return the matrices of some models of a batch."""


@dataclass(frozen=True, eq=False)
class StoredGram(Gram):
    """`matrix` is (batch, width, width)."""

    matrix: Tensor

    @cached_property
    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(0, 1, 2).contiguous()

    def block(self, positions: Tensor, models: Tensor | None = None) -> Tensor:
        """Return those parts. With (batch,) `models`, each is of the matrix that it names."""
        width = self.matrix.shape[2]
        lines = self._lines(positions) if models is None else torch.add(positions, models[:, None], alpha=width)
        entries = torch.add(positions.unsqueeze(1), lines.unsqueeze(2), alpha=width)
        return self.matrix.flatten().index_select(0, entries.flatten()).view_as(entries)

    def rows(self, positions: Tensor) -> Tensor:
        rows = self.matrix.flatten(0, 1).index_select(0, self._lines(positions).flatten())
        return rows.view(*positions.shape, self.matrix.shape[2])

    def times(self, x: Tensor) -> Tensor:
        return x @ self.matrix

    def select(self, places: Tensor) -> Self:
        return replace(self, matrix=self.matrix[places])

    def _lines(self, positions: Tensor) -> Tensor:
        """Return the positions among the rows of all matrices, laid end to end."""
        count, width, _ = self.matrix.shape
        if count == 1:
            return positions
        return positions + torch.arange(0, count * width, width, device=positions.device).unsqueeze(1)


@dataclass(frozen=True, eq=False)
class ImplicitGram(Gram):
    """`(columns * weights) @ columns.T` plus the ridge, made a few rows at a time.

    `columns` is (width, rows), and `weights` is (batch, rows).
    """

    columns: Tensor
    weights: Tensor
    ridge: Ridge

    @cached_property
    def diagonal(self) -> Tensor:
        diagonal = self.weights @ self.columns.square().T
        return diagonal + self.ridge.diagonal if self.ridge else diagonal

    def block(self, positions: Tensor) -> Tensor:
        own = self._columns_at(positions)
        return self.ridge.at(positions).add_curvature_((own * self.weights.unsqueeze(1)) @ own.mT)

    def rows(self, positions: Tensor) -> Tensor:
        rows = self._columns_at(positions).mul_(self.weights.unsqueeze(1)) @ self.columns.T
        if self.ridge:
            rows.scatter_add_(2, positions.unsqueeze(2), self.ridge.diagonal[positions].unsqueeze(2))
        return rows

    def times(self, x: Tensor) -> Tensor:
        return self.ridge.add_slope((x @ self.columns).mul_(self.weights.unsqueeze(1)) @ self.columns.T, x)

    def select(self, places: Tensor) -> Self:
        return replace(self, weights=self.weights[places])

    def _columns_at(self, positions: Tensor) -> Tensor:
        return self.columns.index_select(0, positions.flatten()).view(*positions.shape, self.columns.shape[1])
