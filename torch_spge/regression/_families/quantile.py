"""Quantile regression."""

import torch
from torch import Tensor

from ...losses import QuantileLoss
from .piecewise_linear import PiecewiseLinear
from .registry import register


@register(QuantileLoss)
class Quantile(PiecewiseLinear):
    """`max(r, 0) - quantile * r`."""

    loss: QuantileLoss
    fits_classes = False

    def sides(self) -> tuple[Tensor, Tensor]:
        tau = self.loss.quantile
        return torch.full_like(self.target, -tau), torch.full_like(self.target, 1 - tau)

    def dispersion(self, score: Tensor, size: int) -> float:
        residual = score + self.base
        if self.loss.quantile != 0.5:  # The fit is off the noise's centre.
            residual -= self.rows.median(residual)
        return self.quantile_dispersion(residual.abs_(), self.loss.quantile)
