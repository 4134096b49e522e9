"""Some columns of a problem, coefficients on them, and the best such coefficients. All are in standardised units."""

from dataclasses import dataclass

from torch import Tensor

from .._data.blocks import Block


@dataclass(frozen=True, eq=False)
class Columns:
    """A copy of the forced columns, then those of some terms.

    Attributes:
        index: Their positions in the design, as (size,).
    """

    terms: tuple[int, ...]
    index: Tensor
    block: Block


@dataclass(frozen=True, eq=False)
class Batch:
    """The same for many supports. A shorter one ends in columns of zeros, which have the intercept's position.

    Attributes:
        index: The positions in the design, as (batch, size).
        grams: Their Grams under the rows' weights and with the ridge, if known. A refit overwrites them.
    """

    terms: list[tuple[int, ...]]
    index: Tensor
    block: Block
    grams: Tensor | None = None

    def select(self, places: list[int]) -> "Batch":
        """Return some of the supports."""
        index = self.index.new_tensor(places)
        return Batch([self.terms[place] for place in places], self.index[index], self.block.select(index))


@dataclass(frozen=True, eq=False)
class Point:
    """Any coefficients on the forced columns and those of some terms.

    Attributes:
        index: The positions of those columns in the design.
        x: A coefficient for each, and for each output.
        score: `x @ columns`, for this rank's rows.
    """

    terms: tuple[int, ...]
    index: Tensor
    x: Tensor
    score: Tensor


@dataclass(frozen=True, eq=False)
class Fit(Point):
    """A point that minimises the loss on its columns.

    Attributes:
        loss: It includes the ridge.
        residual: The norm of the proximal residual on these columns.
        is_precise: False if rounding, or a refit that ran out of steps, may hide a lower loss.
    """

    loss: float
    residual: float
    is_precise: bool
