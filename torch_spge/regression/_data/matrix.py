"""The matrix A behind one small interface, whatever its storage."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .header import Header


class Matrix(ABC):
    """A read-only matrix of m rows and n columns.

    Attributes:
        entries: How many numbers it stores.
        dtype: float32 or float64: what products and columns come in.
        result_dtype: What the coefficients come in.
        header: The table that it came from. Each of the n columns here is one of that table's entries.
    """

    def __init__(self, shape: tuple[int, ...], source_dtype: torch.dtype, device: torch.device) -> None:
        self.m, self.n = shape
        self.device, self.entries = device, self.m * self.n
        self.header = Header(self.n)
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
        """Return `A @ x`."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """Return a dense copy of some columns, as (len(index), m)."""

    @abstractmethod
    def to(self, device: torch.device) -> "Matrix":
        """Return a copy on another device, without the header."""

    def labels(self, columns: list[int]) -> list[str]:
        """Return how a message names some columns. The levels of a category go by its name."""
        return [self.header.label(column) for column in self.header.columns(columns)]
