"""The losses of a margin between two classes: logistic regression, and the support vector machine."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._criterion import least_logistic_loss
from ...losses import HingeLoss, LogisticLoss, SmoothedLoss
from .family import Derivatives, Evidence, Family, ScaledGradient
from .piecewise_linear import PiecewiseLinear
from .registry import register
from .response import Response, Targets


class TwoClasses(Family):
    """A loss of the margin `target * (score + offset)`, where the target has been recoded as -1 and 1."""

    targets = Targets.TWO_CLASSES

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        signs = (response.target > 0).double() * 2 - 1
        super().__init__(loss, replace(response, target=signs))

    def noise_level(self, score: Tensor) -> Tensor:
        return self.value(score)


@register(LogisticLoss, "logistic")
class Logistic(TwoClasses):
    """`log(1 + exp(-margin))`."""

    is_convex = True
    _perfect_loss = 1e-10
    search_dtype = torch.float32

    def slope(self, prediction: Tensor, mu: float) -> Tensor:
        return (prediction * -self.target).sigmoid_().mul_(-self.target)

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        slope = self.slope(score + self.offset, mu)
        return Derivatives(slope, slope.abs() - slope.square())  # |slope| is the wrong class's probability.

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        wrong_sign = -self.target.to(score.dtype)
        factor = wrong_sign / self.curvature_bound(mu)
        return lambda prediction: prediction.mul_(wrong_sign).sigmoid_().mul_(factor)

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        return score.new_ones(())


@register(HingeLoss, "hinge")
class Hinge(TwoClasses, PiecewiseLinear):
    """`max(1 - margin, 0)`. The margin of 1 fixes its scale, and its smoothing."""

    degree = 0.0
    has_outliers = False

    def sides(self) -> tuple[Tensor, Tensor]:
        return (-self.target).clamp(max=0), (-self.target).clamp(min=0)

    def mu(self, score: Tensor) -> Tensor:
        return score.new_ones(())

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        residual = score + self.base
        return Derivatives(residual.clamp(self.low, self.high), residual.abs().clamp_(min=1).reciprocal_())

    def evidence(self, score: Tensor, size: int) -> Evidence:
        # The hinge is no likelihood, and falls far even on noise. Judge the logistic loss at the score's best multiple.
        margins = ((score + self.offset) * self.target)[None]
        loss = least_logistic_loss(margins, self.rows.mean)
        return Evidence(loss, score.new_ones(()), self.effective_rows(score), *score.new_zeros(2))
