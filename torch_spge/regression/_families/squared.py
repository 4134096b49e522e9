"""Least squares, which is its own quadratic model."""

import torch
from torch import Tensor

from ...losses import SmoothedLoss, SquaredLoss
from .family import LEAST_MU, Derivatives, Family, Response, ScaledGradient
from .registry import register


@register(SquaredLoss, "squared")
class Squared(Family):
    """`r**2 / 2` of the residual `r = score + base`."""

    degree = 2.0
    is_quadratic = True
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

    def quadratic_model(self, score: Tensor) -> Derivatives:
        return Derivatives(score + self.base, torch.ones_like(score))

    def dispersion(self, score: Tensor, size: int) -> float:
        return max(2 * float(self.value(score)) * self.inflation(size), LEAST_MU**2)
