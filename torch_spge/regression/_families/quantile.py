"""Quantile regression."""

import torch
from torch import Tensor

from ...losses import QuantileLoss
from .registry import register
from .response import Response
from .tempered import Tempered


@register(QuantileLoss)
class Quantile(Tempered):
    """`max(r, 0) - quantile * r`."""

    loss: QuantileLoss
    fits_classes = False
    steepness = 0.5

    def __init__(self, loss: QuantileLoss, response: Response) -> None:
        super().__init__(loss, response)
        self.level = loss.quantile
        self.tail = min(self.level, 1 - self.level)

    def sides(self) -> tuple[Tensor, Tensor]:
        tau = self.loss.quantile
        return torch.full_like(self.target, -tau), torch.full_like(self.target, 1 - tau)

    def steepness_at(self, residual: Tensor) -> Tensor:
        # With one steepness for both sides, the many rows on the gentle side would hold the model still.
        return torch.where(residual > 0, self.high, -self.low)
