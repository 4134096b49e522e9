"""Poisson regression, for counts and rates."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.exponential import linearised_exp
from ...losses import PoissonLoss, SmoothedLoss
from .family import FLAT, LEAST_MU, Derivatives, Family, ScaledGradient, typical
from .registry import register
from .response import Response, Targets

_NO_RATE = 1e-12  # In place of a mean target of 0.
_VARIANCE_STEPS = 20  # A rough variance is enough, since it only weighs the rows while columns are chosen.


@register(PoissonLoss, "poisson")
class Poisson(Family):
    """Half the deviance, `rate - target * (1 + log(rate / target))`, for `rate = exp(score + offset)`.

    Its curvature is the rate, which has no bound. So SPGE follows a convex stand-in whose curvature is at most 1: its
    slope is the gap between the logarithms of rate and target, each with a cushion added. A few huge counts then do not
    choose the columns alone.
    """

    targets = Targets.NON_NEGATIVE
    is_convex = True
    most_damping = 1e-3  # A zero count's curvature equals its slope, however well the other rows are fitted.
    search_dtype = torch.float32

    @staticmethod
    def predict(score: Tensor) -> Tensor:
        return linearised_exp(score)

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        rows, target = self.rows, self.target
        mean = float(rows.mean(target)) or _NO_RATE
        if response.intercept and response.units is None:  # A zero score is then the best constant.
            top = rows.largest(self.offset)
            centre = math.log(mean) - top - rows.mean((self.offset - top).exp()).log()
            self.units = replace(self.units, centre=centre)
        self.base = self.offset = self.offset + self.units.centre
        self.units = self.units.leaving_out(target - torch.xlogy(target, target), rows)
        self._perfect_loss = self.units.constant + 1e-14 * mean
        # A zero counts as about half of the usual small target.
        self._cushion = float(typical(self.rows, target, 0.1, tied=0.0)) / 2 or _NO_RATE
        self._log_target = torch.where(target > 0, target, 1.0).log()
        # Whole counts vary at least as Poisson's law says. Rates and amounts may have any units.
        self._least_dispersion = 0.0 if rows.mean(target.frac()) else 1.0

    def value(self, score: Tensor) -> Tensor:
        prediction = score + self.offset
        excess = linearised_exp(prediction).sub_(self.target)
        return self.rows.mean(excess.addcmul_(self.target, prediction - self._log_target, value=-1))

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        return self.value(score)

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        rate = linearised_exp(score + self.offset)
        return Derivatives(rate - self.target, rate)

    def curvature_bound(self, mu: float) -> float:
        return 1.0

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        shift, aim = math.log(self._cushion), (self.target / self._cushion).log1p().to(score.dtype)
        return lambda prediction: functional.softplus(prediction.sub_(shift)).sub_(aim)

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        # From far below a target, Newton's step overshoots by the exponential of the gap. The secant's does not.
        slope, rate = self.derivatives(score, 1.0)
        gap = (slope.neg().clamp_(min=0) / (rate + self._cushion)).log1p_()
        secant = (rate + self._cushion) * (gap.expm1() / gap).nan_to_num_(1.0) - self._cushion
        return Derivatives(slope, secant.clamp_(min=self._cushion * FLAT))

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        rows, (slope, rate) = self.rows, self.derivatives(score, 1.0)
        sandwich = rows.mean(rows.weigh(slope.square())) * rows.effective / rows.mean(rate)
        # A fit passes through its largest counts, which then hide the others' spread from the sandwich.
        larger = torch.fmax(sandwich, 2 * self.value(score))
        return (larger * self.rows.inflation(size)).clamp_(min=self._least_dispersion)

    def row_moments(self, score: Tensor) -> tuple[Tensor, Tensor]:
        # The variance is the negative binomial's, `a * rate + b * rate**2`. Multiplicative steps keep a and b positive
        # on the way to the estimating equations of the squared residuals.
        slope, rate = self.derivatives(score, 1.0)
        rate = rate.clamp_(min=self._cushion * FLAT)
        floored = rate + self._cushion  # A lone count where next to none is expected must not set the variance.
        noise = self.rows.largest(floored) * LEAST_MU**2  # Exact rates show none, and then have Poisson's law.
        parts, squares = torch.stack([floored, floored.square()]), slope.square_().add_(floored * noise)
        for _ in range(_VARIANCE_STEPS):
            variance = parts.sum(0)
            ratios = torch.stack([squares / variance, torch.ones_like(rate)])
            observed, expected = self.rows.ranks.sum_(ratios @ (parts / variance).T)
            parts *= (observed / expected).unsqueeze(1)
        return rate, parts.sum(0) * (rate / floored)

    def noise_level(self, score: Tensor) -> Tensor:
        return self.value(score)
