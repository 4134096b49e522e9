"""Logistic regression."""

import torch
from torch import Tensor

from ...losses import LogisticLoss
from .family import Derivatives, ScaledGradient
from .registry import register
from .two_classes import TwoClasses


@register(LogisticLoss, "logistic")
class Logistic(TwoClasses):
    """`log(1 + exp(-margin))`."""

    gives_log_odds = True
    is_convex = True
    perfect_loss = 1e-10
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
