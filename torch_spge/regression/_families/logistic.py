"""Logistic regression."""

from torch import Tensor

from ...losses import LogisticLoss
from .family import Derivatives
from .registry import register
from .two_classes import TwoClasses


@register(LogisticLoss, "logistic")
class Logistic(TwoClasses):
    """`log(1 + exp(-margin))`."""

    gives_log_odds = True

    def slope(self, prediction: Tensor, mu: float) -> Tensor:
        return (prediction * -self.target).sigmoid_().mul_(-self.target)

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        slope = self.slope(score + self.offset, mu)
        return Derivatives(slope, slope.abs() - slope.square())  # |slope| is the wrong class's probability.

    def dispersion(self, score: Tensor, size: int) -> float:
        return 1.0
