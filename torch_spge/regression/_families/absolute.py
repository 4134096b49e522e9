"""Least absolute deviations."""

import torch
from torch import Tensor

from ...losses import L1Loss
from .registry import register
from .tempered import Tempered


@register(L1Loss, "l1")
class Absolute(Tempered):
    """`|r|`."""

    fits_classes = False

    def sides(self) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(self.target)
        return -ones, ones
