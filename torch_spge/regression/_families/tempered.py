"""Judging a weighted quantile fit under the roots of its weights."""

from functools import cached_property
from typing import Self

from torch import Tensor

from ...losses import SmoothedLoss
from .._data.rows import Rows
from .evidence import Evidence
from .piecewise_linear import PiecewiseLinear
from .response import Response


class Tempered(PiecewiseLinear):
    """A family with the same sides in every row, whose evidence is taken under the roots of the weights.

    Precisions suit squared residuals, and their roots suit absolute ones. Under the precisions themselves a few rows
    would be all the evidence, too few to pay for any column.
    """

    level = 0.5  # The quantile that is fitted.

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        self._has_intercept = response.intercept

    def evidence(self, score: Tensor, size: int) -> Evidence:
        if not self.rows.weighted:
            return super().evidence(score, size)
        if self._has_intercept:  # Other weights have another best one, for which a useless column must not stand in.
            score = score - self._under_roots.rows.quantile(score + self.base, 1 - self.level)
        return PiecewiseLinear.evidence(self._under_roots, score, size)

    @cached_property
    def _under_roots(self) -> Self:
        shares = self.rows.shares
        return self.under(Rows(self.rows.ranks, len(shares), shares.sqrt(), shares.device))
