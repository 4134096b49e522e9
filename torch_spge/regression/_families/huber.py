"""Huber's robust regression.

SPGE treats it as the l1 loss, smoothed by at least `delta`. A refit approaches a small `delta` through larger ones.
"""

import copy
from typing import Self

import torch
from torch import Tensor

from ..._continuation import mu_for
from ...losses import HuberLoss, L1Loss, SmoothedLoss
from .family import LEAST_MU, MU_FALL, NEARLY_TIED, TIED, Derivatives, Family, ScaledGradient, typical
from .piecewise_linear import FAR, ORDINARY, clip_width
from .registry import register
from .response import Response, Targets

_DELTA_PER_DEVIATION = 1.345  # Huber's: on normal noise the fit is then 95% as efficient as least squares.


@register(HuberLoss, "huber")
class Huber(Family):
    """`u * (r - u / 2)`, where the slope u is the residual `r = score + base`, clipped to `delta`."""

    loss: HuberLoss
    targets = Targets.NUMBERS
    degree = 2.0
    is_convex = True
    has_outliers = True
    _perfect_loss = 1e-24
    model_step = 1.2  # The model lies above the loss, if by less than for the l1 loss.
    search_dtype = torch.float32

    @staticmethod
    def pilot(loss: SmoothedLoss) -> SmoothedLoss | None:
        return L1Loss() if isinstance(loss, HuberLoss) and loss.delta is None else None

    def __init__(self, loss: HuberLoss, response: Response) -> None:
        super().__init__(loss, response)
        self.base, scale = self.offset - self.target, float(self.units.scale)
        if loss.delta is not None:
            self._set_delta(loss.delta / scale)
        else:
            assert response.deviation is not None
            self._set_delta(_DELTA_PER_DEVIATION * max(float(response.deviation) / scale, LEAST_MU))

    def chosen_arguments(self) -> dict[str, float]:
        return {"delta": self.delta * float(self.units.scale)} if self.loss.delta is None else {}

    def value(self, score: Tensor) -> Tensor:
        # Term by term, so that a far row's constant cancels exactly, and takes no digits from the score.
        slope = (score + self.base).clamp_(-self.delta, self.delta)
        return self.rows.mean((slope * self.base).sub_(self.units.left_out).addcmul_(slope, score - slope / 2))

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        return self.value(score)

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        residual = score + self.base
        return Derivatives(residual.clamp(-self.delta, self.delta), residual.abs_().le_(self.delta))

    def easier(self, mu: float) -> Self | None:
        if mu * MU_FALL <= self.delta:  # With few rows inside delta, Newton's method has no curvature to go by.
            return None
        family = copy.copy(self)
        family._set_delta(mu)
        return family

    def mu(self, score: Tensor, tied: float = TIED) -> Tensor:
        return mu_for(typical(self.rows, (score + self.base).abs_(), tied=tied)).clamp_(min=self.delta)

    def curvature_bound(self, mu: float) -> float:
        return self.delta / mu

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        width = clip_width(score + self.base, mu, cutoff).to(score.dtype)
        return lambda residual: residual.clamp_(-width, width)

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        # Reweighted least squares. Where delta is far below the residuals, the kink is rounded off as the l1 loss's is.
        residual = score + self.base
        weights = residual.abs().clamp_(min=self.mu(score if like is None else like)).reciprocal_().mul_(self.delta)
        return Derivatives(residual.mul_(weights), weights)

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        # The sandwich. The curvature is a mean over a window that holds enough rows, however small delta is.
        rows, mu, slope = self.rows, self.mu(score, NEARLY_TIED), self.derivatives(score, 1.0).slope
        curvature = rows.mean((score + self.base).abs_().le_(mu)) * (self.delta / mu)
        variance = rows.mean(rows.weigh(slope.square())) * rows.effective
        return (variance / curvature * self.rows.inflation(size)).clamp_(min=LEAST_MU**2)

    def noise_level(self, score: Tensor) -> Tensor:
        residual = (score + self.base).abs_().clamp_(max=self.mu(score) * ORDINARY)
        slope = residual.clamp(max=self.delta)
        return self.rows.mean(slope * (residual - slope / 2))

    def _set_delta(self, delta: float) -> None:
        self.delta, distance = delta, self.base.abs()
        self.units = self.units.leaving_out((distance * delta).mul_(distance > FAR * max(delta, 1.0)), self.rows)
