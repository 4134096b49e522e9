"""The base of all families. It serves any SmoothedLoss, through autograd."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...losses import SmoothedLoss, largest_mu
from .._data.rows import Rows

MU_PER_MEDIAN = 1.5  # mu over the median absolute residual: about one deviation of normal noise.
LEAST_MU = 1e-6  # In units of the target's scale. The float32 search resolves no less.
_TIED = 1e-7  # A smaller residual is a tie or an interpolated row, and says nothing about the noise.
_SMOOTH_WIDTH = 1e-4  # Of the central difference for a smooth loss's curvature, which it gets to eight digits.
_SHARED_CURVATURE = 10  # A model adds the mean over this to each row: one that is flat here may not be after a swap.

ScaledGradient = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Response:
    """What a family is fitted to: this rank's rows of positive weight, in the user's units."""

    target: Tensor
    offset: Tensor
    rows: Rows
    intercept: bool


class Derivatives(NamedTuple):
    """The first and second derivative in each entry of a score, before its row's weight. No curvature is negative."""

    slope: Tensor
    curvature: Tensor


class Evidence(NamedTuple):
    """The loss and the dispersion by which the information criterion judges a fit."""

    loss: float
    dispersion: float


class RefitMethod(Enum):
    """How the exact minimum on given columns is found."""

    NEWTON = auto()
    INTERIOR_POINT = auto()  # It needs a PiecewiseLinear family.


class Family:
    """A loss as a function of the score `x @ columns`, bound to a response. Subclasses know closed forms.

    A score has shape (..., *output_shape, rows), and its coefficients (..., *output_shape, columns). Leading axes are
    a batch. Outputs lie just before the last axis, so they share their columns, and products and means over rows need
    not know of them. Methods take whole scores, so a loss may couple rows or outputs; it then overrides `hessian`.

    `check_target` and `predict` work in the user's units. Elsewhere `target` and `offset` have been divided by `scale`,
    and the loss module is called on the prediction `score + offset`. The user's score is `scale` times that
    prediction, and the user's loss is `scale**degree` times the one here.

    Attributes:
        centre: The part of the intercept that has been moved into `offset`, in the user's units.
        base: What the search adds to the score before it calls a scaled gradient: the offset. A loss of the residual
            takes the target off it, which saves that subtraction in every step.
    """

    loss_type: ClassVar[type[SmoothedLoss]] = SmoothedLoss  # `register` sets it.
    fits_numbers = True  # Whether a regressor takes it.
    fits_classes = True  # Whether a classifier does.
    gives_log_odds = False  # Whether a classifier has probabilities.

    output_shape: tuple[int, ...] = ()  # () for one output, and (q,) for q.
    degree = 0.0  # The loss grows as this power of the target's scale; 0 if it cannot be rescaled.
    is_quadratic = False  # Whether it is `mean((score + base)**2) / 2`.
    has_outliers = False  # Whether `scaled_gradient` heeds its `cutoff`.
    refit_method = RefitMethod.NEWTON
    search_dtype = torch.float64

    @staticmethod
    def check_target(target: Tensor) -> None:
        """Refuse finite targets that this loss cannot take."""

    @staticmethod
    def predict(score: Tensor) -> Tensor:
        """Return the prediction for a score in the user's units: the inverse of the link."""
        return score

    @classmethod
    def bind(cls, loss: SmoothedLoss, response: Response) -> "Family":
        """Return the family on this response. One whose method depends on the loss's arguments chooses here."""
        return cls(loss, response)

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        self.loss, self.rows = loss, response.rows
        self.centre, self.scale = _centre_and_scale(response) if self.degree else (0.0, 1.0)
        self.target, self.offset = response.target, response.offset
        if self.degree:
            self.target, self.offset = self.target / self.scale, (self.offset + self.centre) / self.scale
        self.base = self.offset

    def value(self, score: Tensor) -> Tensor:
        """Return the unsmoothed loss of each score in a batch."""
        return self.rows.mean(self.loss.exact(score + self.offset, self.target.expand_as(score)))

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        """Return the smoothed loss of each score in a batch."""
        prediction = score + self.offset
        return self.rows.mean(self.loss.smoothed(prediction, self.target.expand_as(score), score.new_full((), mu)))

    def user_loss(self, loss: float) -> float:
        """Return a value of the loss in the user's units."""
        root = self.scale ** (self.degree / 2)  # The whole power could overflow, where the product does not.
        return loss * root * root

    def mu(self, score: Tensor) -> float:
        """Return the smoothing that suits this score's residuals."""
        if not self.loss.kappa:
            return 1.0
        typical = self.typical(self.loss.exact(score + self.offset, self.target), tied=0.0)
        return min(MU_PER_MEDIAN * typical if typical else 1.0, largest_mu(self.loss))

    def slope(self, prediction: Tensor, mu: float) -> Tensor:
        """Return the smoothed loss's derivative in each entry of `score + offset`."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = prediction.clone().requires_grad_()
            values = self.loss.smoothed(leaf, self.target.clone().expand_as(leaf), leaf.new_full((), mu))
            return torch.autograd.grad(values.sum(), leaf)[0]

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        """Return the derivatives of the smoothed loss. The curvature is a mean over the width of the smoothing."""
        prediction = score + self.offset
        width = mu / 2 if self.loss.kappa else _SMOOTH_WIDTH
        change = self.slope(prediction + width, mu) - self.slope(prediction - width, mu)
        return Derivatives(self.slope(prediction, mu), change.clamp_(min=0) / (2 * width))

    def hessian(self, score: Tensor, curvature: Tensor, columns: Tensor, weighted: Tensor) -> Tensor:
        """Return the Hessians in the coefficients of (batch, size, rows) columns, given the curvature at `score`.

        `weighted` is `columns * rows.shares`, which the caller keeps from step to step.
        """
        return self.rows.ranks.sum_(torch.bmm(weighted * curvature.unsqueeze(1), columns.mT))

    def curvature_bound(self, mu: float) -> float:
        """Return the bound on the curvature that `scaled_gradient` divides by."""
        return self._curvature_times_mu / mu

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        """Return the function that gives each row's slope over `curvature_bound`, for one stage of the search.

        It takes `score + base`, and may overwrite it. If the loss has outliers, rows that are now more than `cutoff`
        times mu off get no slope. With `cutoff=None` they get that of least squares.
        """
        bound = self.curvature_bound(mu)
        return lambda prediction: self.slope(prediction, mu) / bound

    def quadratic_model(self, score: Tensor) -> Derivatives:
        """Return the derivatives of a quadratic that stays near the loss well beyond this score."""
        mu = self.mu(score)
        slope, curvature = self.derivatives(score, mu)
        least = self.curvature_bound(mu) * 1e-9  # For where every row is flat.
        return Derivatives(slope, curvature + self.rows.mean(curvature) / _SHARED_CURVATURE + least)

    def dispersion(self, score: Tensor, size: int) -> float:
        """Return d such that a useless column lowers the loss by `d / (2 * rows)` times a chi-squared."""
        slope, curvature = self.quadratic_model(score)
        return float(self.rows.mean(slope.square()) / self.rows.mean(curvature)) * self.inflation(size)

    def evidence(self, score: Tensor, size: int) -> Evidence:
        """Return what the information criterion needs of a fit on `size` columns."""
        return Evidence(float(self.value(score)), self.dispersion(score, size))

    def inflation(self, size: int) -> float:
        """Return the factor that makes up for the degrees of freedom that `size` columns take."""
        return self.rows.count / max(self.rows.count - size, 1)

    def typical(self, sizes: Tensor, tied: float = _TIED) -> float:
        """Return the median of the sizes above `tied`, or 0 if there is none."""
        return float(self.rows.median(torch.threshold(sizes, tied, math.nan)).nan_to_num_(0))

    @cached_property
    def _curvature_times_mu(self) -> float:
        own = self.loss.curvature(self.target) if len(self.target) else 0.0
        return float(self.rows.ranks.max_(self.target.new_full((1,), own)))


def _centre_and_scale(response: Response) -> tuple[float, float]:
    """Return the median of the target less the offset (0 without an intercept), and the median distance from it."""
    target, offset, rows = response.target, response.offset, response.rows
    gap = target - offset
    centre = float(rows.median(gap)) if response.intercept else 0.0
    distances = (gap - centre).abs_()
    # Subtracting the offset leaves rounding errors, which are no spread.
    tied = distances <= (target.abs() + offset.abs()) * (4 * torch.finfo(torch.float64).eps)
    return centre, float(rows.median(distances.masked_fill_(tied, math.nan)).nan_to_num(abs(centre) or 1.0))
