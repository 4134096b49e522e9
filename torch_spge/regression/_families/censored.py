"""Regression on targets that are censored at zero."""

from typing import cast

import torch
from torch import Tensor

from ..._criterion import least_logistic_loss
from ...losses import CensoredLoss, SmoothedLoss
from .family import TIED, Derivatives, Evidence, Family
from .piecewise_linear import PiecewiseLinear
from .registry import register
from .response import Response, Targets

_MANY_FLAT = 0.1  # With this share of the positive targets given up as 0, a fit could as well have kept others.
_IDLE_CURVATURE = 0.25  # Of the usual, in a model. A censored row that is predicted below 0 is flat until it rises.


@register(CensoredLoss, "censored")
class Censored(PiecewiseLinear):
    """`|max(prediction, 0) - target|`.

    It is flat where a positive target's prediction is negative. So the search and the model use a convex stand-in
    that keeps its slope there: the l1 loss, one-sided on the censored rows.
    """

    targets = Targets.NON_NEGATIVE
    is_convex = False

    @staticmethod
    def predict(score: Tensor) -> Tensor:
        return score.relu()

    @classmethod
    def bind(cls, loss: SmoothedLoss, response: Response) -> Family:
        loss = cast(CensoredLoss, loss)
        return Censored(loss, response) if loss.p == 1 else CensoredPower(loss, response)

    def n_informative_rows(self) -> int:
        return int(self.rows.ranks.sum_(self.target.count_nonzero()))

    def sides(self) -> tuple[Tensor, Tensor]:
        return -(self.target > 0).double(), torch.ones_like(self.target)

    def value(self, score: Tensor) -> Tensor:
        return super().value(score.clamp(min=-self.offset))

    def majoriser(self, score: Tensor) -> tuple[Tensor, Tensor]:
        # The loss is the stand-in less max(-prediction, 0) on the uncensored rows. Take that part's tangent.
        flat = (score + self.offset < 0) & (self.target > 0)
        return self.low + flat, self.high + flat

    def may_be_local(self, score: Tensor) -> bool:
        is_positive = (self.target > 0).double()
        flat, positive = self.rows.mean(torch.stack([is_positive * (score + self.offset <= TIED), is_positive]))
        return bool(flat > _MANY_FLAT * positive)

    def evidence(self, score: Tensor, size: int) -> Evidence:
        # The loss learns nothing from a censored row that is predicted below 0. So the score is also judged by how
        # well it tells the censored rows from the others. The two deviances are averaged by the rows that they speak
        # for, and so a useless column still gains no more than one chi-squared.
        loss, dispersion, rows, _, misses = super().evidence(score, size)
        signs = (self.target > 0).double() * 2 - 1
        censored = self.rows.mean((1 - signs) / 2).clamp_(max=1 - 1 / (self.rows.count + 1))
        margins = torch.stack([signs, signs * (score + self.offset)])
        telling = least_logistic_loss(margins, self.rows.mean)
        return Evidence(loss, dispersion / (1 - censored), rows, 2 * rows * telling * censored, misses)

    def noise(self, score: Tensor) -> Tensor:
        return super().noise(score).masked_fill_(self.target == 0, torch.nan)


class CensoredPower(Censored):
    """`|max(prediction, 0) - target|**p / p` for p above 1. It shares the search's stand-in."""

    model_step = 1.0
    is_piecewise_linear = False

    def __init__(self, loss: CensoredLoss, response: Response) -> None:
        self.degree = loss.p
        super().__init__(loss, response)
        self.units = self.units.leaving_out(torch.zeros_like(self.target), self.rows)

    def value(self, score: Tensor) -> Tensor:
        return Family.value(self, score)

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        # Reweighted least squares for |r|**p / p.
        residual = score + self.base
        weights = residual.abs().clamp_(min=self.mu(score if like is None else like)) ** (self.degree - 2)
        idle = (self.target == 0) & (residual < 0)
        slope = (residual * weights).masked_fill_(idle, 0)
        return Derivatives(slope, torch.where(idle, weights * _IDLE_CURVATURE, weights))

    def noise_level(self, score: Tensor) -> Tensor:
        return self.value(score)

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        return super().dispersion(score, size) * self.mu(score) ** (self.degree - 1)
