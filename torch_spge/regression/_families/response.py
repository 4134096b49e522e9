"""The target, with all that belongs to its rows."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._data.rows import Rows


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
