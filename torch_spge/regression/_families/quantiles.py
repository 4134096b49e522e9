"""Quantile regression, and least absolute deviations."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...losses import L1Loss, QuantileLoss, SmoothedLoss
from .._data.rows import Rows
from .family import Evidence
from .piecewise_linear import PiecewiseLinear
from .registry import register
from .response import Response, Targets


@register(L1Loss, "l1")
class Absolute(PiecewiseLinear):
    """`|r|`. Its evidence is taken under the roots of the weights.

    Precisions suit squared residuals, and their roots suit absolute ones. Under the precisions themselves a few rows
    would be all the evidence, too few to pay for any column.
    """

    targets = Targets.NUMBERS
    _level = 0.5  # The quantile that is fitted.

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        self._has_intercept = response.intercept

    def sides(self) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(self.target)
        return -ones, ones

    def evidence(self, score: Tensor, size: int) -> Evidence:
        if not self.rows.weighted:
            return super().evidence(score, size)
        if self._has_intercept:  # Other weights have another best one, for which a useless column must not stand in.
            score = score - self._under_roots.rows.quantile(score + self.base, 1 - self._level)
        return PiecewiseLinear.evidence(self._under_roots, score, size)

    @cached_property
    def _under_roots(self) -> Self:
        shares = self.rows.shares
        return self.under(Rows(self.rows.ranks, len(shares), shares.sqrt(), shares.device))


@register(QuantileLoss)
class Quantile(Absolute):
    """`max(r, 0) - quantile * r`."""

    loss: QuantileLoss
    steepness = 0.5

    def __init__(self, loss: QuantileLoss, response: Response) -> None:
        super().__init__(loss, response)
        self._level = loss.quantile
        self.tail = min(self._level, 1 - self._level)

    def sides(self) -> tuple[Tensor, Tensor]:
        tau = self.loss.quantile
        return torch.full_like(self.target, -tau), torch.full_like(self.target, 1 - tau)

    def steepness_at(self, residual: Tensor) -> Tensor:
        # With one steepness for both sides, the many rows on the gentle side would hold the model still.
        return torch.where(residual > 0, self.high, -self.low)
