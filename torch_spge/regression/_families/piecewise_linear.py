"""What the families with one kink in each row share."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._continuation import mu_for
from ...losses import SmoothedLoss
from .family import LEAST_MU, TIED, Derivatives, Family, ScaledGradient, typical
from .response import Response

ORDINARY = 3.0  # In mu, which is about a deviation of the noise. A residual beyond it is no ordinary noise.
FAR = 1e4  # In units of the target's scale. The loss of a row beyond it is counted from that of a zero score.


class PiecewiseLinear(Family, ABC):
    """`max(low * r, high * r)` of the residual `r = prediction - target`, with `low <= 0 <= high` for each row.

    A subclass whose kink is elsewhere moves `base`. One whose loss does not grow in proportion to the target's units
    sets `degree` to 0.

    Any subclass writes `sides`, and sets `steepness` and `tail`, on which the choice of a size rests.

    Attributes:
        steepness: Half the usual `high - low`.
        tail: The share of the rows that a fit leaves on its thinner side.
    """

    degree = 1.0
    steepness = 1.0
    tail = 0.5
    is_convex = True
    has_outliers = True
    _perfect_loss = 1e-10
    model_step = 1.5  # The model lies above the loss, so its own step falls short.
    is_piecewise_linear = True
    search_dtype = torch.float32

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        self.base = self.offset - self.target
        self.low, self.high = self.sides()
        sides = torch.stack([self.low, self.high])
        self._unit_sides, at_zero = sides / self.steepness, sides * self.base
        self.units = self.units.leaving_out(at_zero.amax(0).mul_(self.base.abs() > FAR), self.rows)
        self._at_zero = at_zero - self.units.left_out

    @abstractmethod
    def sides(self) -> tuple[Tensor, Tensor]:
        """Return `low` and `high`, each with the target's shape."""

    def value(self, score: Tensor) -> Tensor:
        falling, rising = self._at_zero
        return self.rows.mean(
            torch.addcmul(falling, self.low, score).clamp_(min=torch.addcmul(rising, self.high, score))
        )

    def majoriser(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sides of a convex loss that lies above this one and touches it at `score`."""
        return self.low, self.high

    def noise(self, score: Tensor) -> Tensor:
        """Return the absolute residuals, with NaN for the rows that say nothing about the noise."""
        return (score + self.base).abs_()

    def mu(self, score: Tensor) -> Tensor:
        return mu_for(typical(self.rows, self.noise(score))).clamp_(min=LEAST_MU)

    def curvature_bound(self, mu: float) -> float:
        return self.steepness / mu

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        # The slope of the loss's Moreau envelope, over its curvature, is the residual clipped to mu times the sides.
        width = clip_width(score + self.base, mu, cutoff) if self.has_outliers else mu
        lower, upper = (self._unit_sides * width).to(score.dtype)
        return lambda residual: residual.clamp_(lower, upper)

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        # Reweighted least squares, for the loss rounded off near its kinks.
        residual = score + self.base
        noise = self.noise(score if like is None else like)
        width = mu_for(typical(self.rows, noise, self.tail)).clamp_(min=LEAST_MU)
        steepness = self.steepness_at(residual)
        slope = (residual * (steepness / width)).clamp_(self.low, self.high)
        return Derivatives(slope, residual.abs_().clamp_(min=width).reciprocal_().mul_(steepness))

    def steepness_at(self, residual: Tensor) -> Tensor | float:
        """Return the slope that the model's parabola reaches at each residual."""
        return self.steepness

    def noise_level(self, score: Tensor) -> Tensor:
        reach = self.mu(score) * ORDINARY
        residual = (score + self.base).clamp_(-reach, reach)
        return self.rows.mean(torch.maximum(self.low * residual, self.high * residual))

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        # The sandwich: the slopes' variance, `(high - low)**2 * tail * (1 - tail)`, over `high - low` times the density
        # of the residuals at 0. That is `tail / (2 * spread)`, in the window around 0 that holds `tail` of the rows.
        # A fit passes through `size` rows, often the heaviest, and those count for neither. Further ties say nothing of
        # the window's width, but add to the density.
        rows, noise = self.rows, self.noise(score)
        ties, present = rows.ranks.sum_(torch.stack([noise <= TIED, noise.isfinite()]).sum(1).double())
        untied = ((present - ties) / (present - size).clamp_(min=1)).clamp_(max=1)
        noise.masked_fill_(noise <= rows.smallest(noise, size).clamp_(min=TIED), math.nan)
        spread = (rows.quantile(noise, self.tail).nan_to_num_(0) * untied).clamp_(min=LEAST_MU)
        dispersion = 4 * self.steepness * (1 - self.tail) * spread
        if not rows.weighted:
            return dispersion
        counted = noise.isfinite().double()
        return dispersion * (rows.mean(counted * rows.shares) * rows.effective / rows.mean(counted)).nan_to_num_(1)


def clip_width(residual: Tensor, mu: float, cutoff: float | None) -> Tensor:
    """Return where a stage of the search clips each residual: at mu, at 0 beyond the cutoff, or without one far out."""
    return torch.full_like(residual, FAR) if cutoff is None else residual.abs().le_(cutoff * mu).mul_(mu)
