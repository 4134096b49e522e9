"""Least absolute deviations."""

import torch
from torch import Tensor

from ...losses import L1Loss
from .piecewise_linear import PiecewiseLinear
from .registry import register


@register(L1Loss, "l1")
class Absolute(PiecewiseLinear):
    """`|r|`."""

    fits_classes = False

    def sides(self) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(self.target)
        return -ones, ones
