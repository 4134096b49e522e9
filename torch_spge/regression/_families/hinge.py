"""The loss of a support vector machine."""

from torch import Tensor

from ..._criterion import least_logistic_loss
from ...losses import HingeLoss
from .evidence import Evidence
from .family import Derivatives
from .piecewise_linear import PiecewiseLinear
from .registry import register
from .two_classes import TwoClasses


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
        return Evidence(loss, score.new_ones(()), self.effective_rows(score), score.new_zeros(()))
