"""Least squares, which is its own quadratic model."""

import torch
from torch import Tensor

from ...losses import SmoothedLoss, SquaredLoss
from .family import LEAST_MU, TIED, Derivatives, Family, ScaledGradient
from .registry import register
from .response import Response


@register(SquaredLoss, "squared")
class Squared(Family):
    """`r**2 / 2` of the residual `r = score + base`."""

    degree = 2.0
    is_quadratic = True
    is_convex = True
    _perfect_loss = 1e-24
    search_dtype = torch.float32

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        self.base = self.offset - self.target

    def value(self, score: Tensor) -> Tensor:
        return self.rows.mean((score + self.base).square_()) / 2

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        return self.value(score)

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        return self.quadratic_model(score)

    def curvature_bound(self, mu: float) -> float:
        return 1.0

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        return lambda residual: residual

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        return Derivatives(score + self.base, torch.ones_like(score))

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        return (self.value(score) * (2 * self.rows.inflation(size))).clamp_(min=LEAST_MU**2)

    def effective_rows(self, score: Tensor) -> Tensor:
        """Return the sandwich estimate `sum(w * variance) / sum(w**2 * variance)`, for variances `w**-power`.

        The power is 1 for precisions, where every row counts, and 0 for the weights of a survey. It is the slope of the
        log squared residuals over the log weights. The heaviest rows' own residuals would not do: a fit shrinks them.
        """
        rows = self.rows
        if not rows.weighted:
            return super().effective_rows(score)
        log_weights, log_squares = rows.shares.log(), (score + self.base).square_().add_(TIED**2).log_()
        log_weights -= rows.ranks.sum_(log_weights.sum()) / rows.count
        covariance, variance = rows.ranks.sum_(torch.stack([log_squares, log_weights]) @ log_weights)
        power = (-covariance / (variance + TIED)).clamp_(-1, 1)
        products = rows.shares ** (1 - power)
        return rows.ranks.sum_(products.sum()) / rows.mean(products)
