"""Some columns of a problem, coefficients on them, and the best such coefficients. All are in standardised units."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Columns:
    """A dense copy of the forced columns, then those of some terms.

    Attributes:
        index: Their positions in the design, as (size,).
        values: Their entries on this rank, as (size, rows).
    """

    terms: tuple[int, ...]
    index: Tensor
    values: Tensor


@dataclass(frozen=True, eq=False)
class Point:
    """Any coefficients on the forced columns and those of some terms.

    Attributes:
        index: The positions of those columns in the design.
        x: A coefficient for each.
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
        residual: The norm of the proximal residual on these columns.
    """

    loss: float
    residual: float
