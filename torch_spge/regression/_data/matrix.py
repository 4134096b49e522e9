"""The matrix A behind one small interface, whatever its storage."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from .._costs import costs_on
from .header import Header


class Matrix(ABC):
    """A read-only matrix of m rows and n columns.

    Attributes:
        entries: How many numbers it stores.
        stored_dtype: What it stores them in.
        result_dtype: What the coefficients come in.
        dtype: float32 or float64: the precision of its entries and of the coefficients.
        scan_dtype: What a pass over it works in. That is float32 if it is large, and that holds its entries exactly.
        header: The table that it came from. Each of the n columns here is one of that table's entries.
        sent: Its copy on another device, once there is one. So an estimator's several fits send it once.
    """

    def __init__(self, shape: tuple[int, ...], stored_dtype: torch.dtype, device: torch.device) -> None:
        self.m, self.n = shape
        self.device, self.entries, self.stored_dtype = device, self.m * self.n, stored_dtype
        self.header = Header(self.n)
        self.result_dtype = stored_dtype if stored_dtype.is_floating_point else torch.float64
        self.dtype = torch.promote_types(self.result_dtype, torch.float32)
        is_narrow = stored_dtype.itemsize < torch.float32.itemsize and self.entries > costs_on(device).small_entries
        self.scan_dtype = torch.float32 if is_narrow else self.dtype
        self.sent: Matrix | None = None

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that a copy takes."""

    @abstractmethod
    def moments(self, weights: Tensor | None) -> Tensor:
        """Return each column's weighted sum and sum of squares, as (2, n)."""

    @abstractmethod
    def fourth_powers(self, weights: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
        """Return each column's weighted sum of `((a - centre) * factor) ** 4`. All three have one dtype."""

    @abstractmethod
    def correlate(self, vectors: Tensor) -> Tensor:
        """Return `vectors @ A`, in the dtype of the (p, m) vectors."""

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """Return `A @ x`."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """Return a dense copy of some columns, as (len(index), m), in any dtype that holds them exactly."""

    @abstractmethod
    def to(self, device: torch.device) -> "Matrix":
        """Return a copy on another device, in the same dtype and without the header."""

    def in_batches(self, index: Tensor, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield parts of `index` with their columns in float64. They are gathered seldom, as that may read a disk.

        The parts depend only on `rows`, so ranks that give their total have the same.
        """
        costs = costs_on(self.device)
        count = costs.lines_at_once(rows)
        most = count * max(costs.large_entries // max(count * rows * self.stored_dtype.itemsize, 1), 1)
        for part in index.split(most) if len(index) else ():
            for own, values in zip(part.split(count), self.columns(part).split(count), strict=True):
                yield own, values.double()

    def labels(self, columns: list[int]) -> list[str]:
        """Return how a message names some columns. The levels of a category go by its name."""
        return [self.header.label(column) for column in self.header.columns(columns)]
