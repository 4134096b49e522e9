"""The loss of a support vector machine."""

import torch
from torch import Tensor
from torch.nn import functional

from ...losses import HingeLoss
from .family import Evidence
from .piecewise_linear import PiecewiseLinear
from .registry import register
from .two_classes import TwoClasses

_SCALING_STEPS = 12  # Newton steps in one variable, which have long converged unless the classes are separated.


@register(HingeLoss, "hinge")
class Hinge(TwoClasses, PiecewiseLinear):
    """`max(1 - margin, 0)`. The margin of 1 fixes its scale, and its smoothing."""

    degree = 0.0
    has_outliers = False

    def sides(self) -> tuple[Tensor, Tensor]:
        return (-self.target).clamp(max=0), (-self.target).clamp(min=0)

    def mu(self, score: Tensor) -> float:
        return 1.0

    def evidence(self, score: Tensor, size: int) -> Evidence:
        # The hinge is no likelihood, and falls far even on noise. Judge the logistic loss at the score's best multiple.
        margin, multiple = (score + self.offset) * self.target, 0.0
        for _ in range(_SCALING_STEPS):
            wrong = (margin * -multiple).sigmoid_()
            slope, curvature = self.rows.mean(torch.stack([wrong * margin, wrong * (1 - wrong) * margin.square()]))
            multiple += float(slope / (curvature + 1e-12))
        return Evidence(float(self.rows.mean(functional.softplus(margin * -multiple))), dispersion=1.0)
