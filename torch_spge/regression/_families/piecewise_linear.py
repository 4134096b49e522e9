"""What the families with one kink in each row share."""

from abc import ABC, abstractmethod
from statistics import NormalDist

import torch
from torch import Tensor

from ...losses import SmoothedLoss
from .family import LEAST_MU, MU_PER_MEDIAN, Derivatives, Family, RefitMethod, Response, ScaledGradient

_UNCLIPPED = 1e6  # In units of the target's scale. Below it, a search without a cutoff is least squares.


class PiecewiseLinear(Family, ABC):
    """`max(low * r, high * r)` of the residual `r = prediction - target`, with `low <= 0 <= high` for each row.

    A subclass whose kink is elsewhere moves `base`. One whose loss does not grow in proportion to the target's units
    sets `degree` to 0, and one whose slopes are not -1 and 1 writes its own `dispersion`.
    """

    degree = 1.0
    has_outliers = True
    refit_method = RefitMethod.INTERIOR_POINT
    search_dtype = torch.float32

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        self.base = self.offset - self.target
        self.low, self.high = self.sides()

    @abstractmethod
    def sides(self) -> tuple[Tensor, Tensor]:
        """Return `low` and `high`, each with the target's shape."""

    def majoriser(self, score: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the sides of a convex loss that lies above this one and touches it at `score`; None if convex."""
        return None

    def noise(self, score: Tensor) -> Tensor:
        """Return the absolute residuals, with 0 for the rows that say nothing about the noise."""
        return (score + self.base).abs_()

    def mu(self, score: Tensor) -> float:
        return max(MU_PER_MEDIAN * self.typical(self.noise(score)), LEAST_MU)

    def curvature_bound(self, mu: float) -> float:
        return 1 / mu

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        # The slope of the loss's Moreau envelope, times mu, is the residual clipped to [low * mu, high * mu].
        width: Tensor | float
        if not self.has_outliers:
            width = mu
        elif cutoff is None:
            width = _UNCLIPPED
        else:
            width = (score + self.base).abs_().le_(cutoff * mu).mul_(mu)
        lower, upper = (self.low * width).to(score.dtype), (self.high * width).to(score.dtype)
        return lambda residual: residual.clamp_(lower, upper)

    def quadratic_model(self, score: Tensor) -> Derivatives:
        # Reweighted least squares, for the loss rounded off within mu of its kinks.
        mu, residual = self.mu(score), score + self.base
        return Derivatives((residual / mu).clamp_(self.low, self.high), residual.abs().clamp_(min=mu).reciprocal_())

    def dispersion(self, score: Tensor, size: int) -> float:
        return 2 * self.quantile_dispersion(self.noise(score), 0.5)  # The l1 loss is twice the median's pinball loss.

    def quantile_dispersion(self, noise: Tensor, tau: float) -> float:
        """Return `tau (1 - tau) / density` at the quantile tau of normal noise with this median absolute size."""
        normal = NormalDist()
        deviation = max(self.typical(noise), LEAST_MU) / normal.inv_cdf(0.75)
        return tau * (1 - tau) * deviation / normal.pdf(normal.inv_cdf(tau))
