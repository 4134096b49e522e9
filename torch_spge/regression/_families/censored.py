"""Regression on targets that are censored at zero."""

from typing import cast

import torch
from torch import Tensor

from ...losses import CensoredLoss, SmoothedLoss
from .._data.inputs import refuse_rows
from .family import Derivatives, Family, RefitMethod, Response
from .piecewise_linear import PiecewiseLinear
from .registry import register

_IDLE_CURVATURE = 0.25  # Of the usual, in a model. A censored row that is predicted below 0 is flat until it rises.


@register(CensoredLoss, "censored")
class Censored(PiecewiseLinear):
    """`|max(prediction, 0) - target|`.

    It is flat where a positive target's prediction is negative. So the search and the model use a convex stand-in
    that keeps its slope there: the l1 loss, one-sided on the censored rows.
    """

    fits_classes = False

    @staticmethod
    def check_target(target: Tensor) -> None:
        refuse_rows(
            target < 0, target, "b must not be negative with the censored loss", "shift b so that it is cut at 0"
        )

    @staticmethod
    def predict(score: Tensor) -> Tensor:
        return score.relu()

    @classmethod
    def bind(cls, loss: SmoothedLoss, response: Response) -> Family:
        loss = cast(CensoredLoss, loss)
        return Censored(loss, response) if loss.p == 1 else CensoredPower(loss, response)

    def sides(self) -> tuple[Tensor, Tensor]:
        return -(self.target > 0).double(), torch.ones_like(self.target)

    def majoriser(self, score: Tensor) -> tuple[Tensor, Tensor]:
        # The loss is the stand-in less max(-prediction, 0) on the uncensored rows. Take that part's tangent.
        flat = (score + self.offset < 0) & (self.target > 0)
        return self.low + flat, self.high + flat

    def noise(self, score: Tensor) -> Tensor:
        return super().noise(score).mul_(self.target > 0)


class CensoredPower(Censored):
    """`|max(prediction, 0) - target|**p / p` for p above 1. It shares the search's stand-in."""

    refit_method = RefitMethod.NEWTON

    def __init__(self, loss: CensoredLoss, response: Response) -> None:
        self.degree = loss.p
        super().__init__(loss, response)

    def quadratic_model(self, score: Tensor) -> Derivatives:
        # Reweighted least squares for |r|**p / p.
        residual = score + self.base
        weights = residual.abs().clamp_(min=self.mu(score)) ** (self.degree - 2)
        idle = (self.target == 0) & (residual < 0)
        slope = (residual * weights).masked_fill_(idle, 0)
        return Derivatives(slope, torch.where(idle, weights * _IDLE_CURVATURE, weights))

    def dispersion(self, score: Tensor, size: int) -> float:
        return super().dispersion(score, size) * self.mu(score) ** (self.degree - 1)
