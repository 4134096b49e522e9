"""The target: its kind, all that belongs to its rows, and the units in which the solver sees it."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import torch
from torch import Tensor

from .._data.rows import Rows


class Targets(Enum):
    """The kind of target that a loss takes."""

    ANY = auto()
    NUMBERS = auto()
    NON_NEGATIVE = auto()
    TWO_CLASSES = auto()
    CLASSES = auto()  # Each class has a score, and the loss couples those.
    SURVIVAL = auto()  # A time and an event. The loss couples the rows, and ignores a constant score.

    @property
    def are_entrywise(self) -> bool:
        """Whether each entry of the score has a loss of its own, so that a target may have several outputs."""
        return self not in (Targets.CLASSES, Targets.SURVIVAL)

    @property
    def are_classes(self) -> bool:
        return self in (Targets.TWO_CLASSES, Targets.CLASSES)

    @property
    def can_separate(self) -> bool:
        """Whether a score can order the rows so well that its loss falls for ever as it is scaled up."""
        return self.are_classes or self is Targets.SURVIVAL

    @property
    def couple_rows(self) -> bool:
        return self is Targets.SURVIVAL


@dataclass(frozen=True, eq=False)
class Units:
    """The way from a family's scores and values to the user's.

    Attributes:
        centre: The part of the intercept that has been moved into the offset, as (*outputs,) in the user's units.
        scale: What a score is multiplied by to give the user's, of that shape too.
        root: The root of the factor for a loss. The whole could overflow, where its product with a loss does not.
        left_out: Each row's share in a part of the loss that values leave out, since it would swallow their digits.
        constant: The mean of those shares.
    """

    centre: Tensor
    scale: Tensor
    root: float
    left_out: Tensor
    constant: float = 0.0

    def leaving_out(self, left_out: Tensor, rows: Rows) -> Self:
        """Return the units with another part left out."""
        return replace(self, left_out=left_out, constant=float(rows.mean(left_out)))

    def change(self, change: float) -> float:
        """Return a change of the value in the user's units."""
        return change * self.root * self.root

    def loss(self, value: float) -> float:
        """Return a value in the user's units."""
        return self.change(value + self.constant)

    def losses(self, values: Tensor, weights: Tensor) -> Tensor:
        """Return values under other (..., rows) weights in the user's units."""
        return (values + weights @ self.left_out / weights.sum(-1)) * self.change(1.0)


@dataclass(frozen=True)
class Response:
    """What a family is fitted to: this rank's rows of positive weight, in the user's units.

    Attributes:
        target: It is (rows,), or has an axis in front. So has `offset`, if it differs among the outputs.
        units: The family's `centre` and `scale`, if they are not to be taken from these rows.
        deviation: Each output's robust deviation of the residual, for a loss that has a `pilot`.
    """

    target: Tensor
    offset: Tensor
    rows: Rows
    intercept: bool
    units: tuple[float, float] | None = None
    deviation: Tensor | None = None

    def output(self, place: int) -> Self:
        """Return the response of one of several outputs."""
        offset = self.offset[place] if self.offset.ndim > 1 else self.offset
        deviation = None if self.deviation is None else self.deviation[place]
        return replace(self, target=self.target[place], offset=offset, deviation=deviation)

    def centre_and_scale(self) -> tuple[float, float]:
        """Return the median of the target less the offset, or 0 without an intercept, and the median gap to it."""
        target, offset, rows = self.target, self.offset, self.rows
        gap = target - offset
        centre = float(rows.quantile(gap)) if self.intercept else 0.0
        distances = (gap - centre).abs_()
        # Subtracting the offset leaves rounding errors, which are no spread.
        tied = distances <= (target.abs() + offset.abs()) * (4 * torch.finfo(torch.float64).eps)
        return centre, float(rows.quantile(distances.masked_fill_(tied, math.nan)).nan_to_num(abs(centre) or 1.0))
