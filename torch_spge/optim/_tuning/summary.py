"""What a fit's predictions say of its loss, its curvature and its noise, for any SmoothedLoss."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ... import _criterion
from ..._continuation import mu_for
from ..._core import sharding
from ..._core.devices import medians, widest_float
from ...losses import SmoothedLoss
from .._closure import read_together
from .observer import Observation, element_weights, random_signs

_ROUNDINGS = 8.0  # The error of a prediction or of a value, in roundings of it.
_FINEST = 1e-9  # Of the predictions. No run is taken further, whatever their dtype.
_NEARBY = 1e-2  # Of the typical residual: the width over which a smooth loss's own curvature is measured.


class Summary(NamedTuple):
    """A fit, in the units of the closure's value. A standardised coefficient has those of the prediction.

    Attributes:
        loss: The closure's value without smoothing.
        judged_loss: What the criterion takes in its place.
        width: About one deviation of the noise. For a nonsmooth loss it is the mu that suits the fit.
        curvature: The loss's second derivative in a standardised coefficient, as a mean over that width.
        chance: A useless coefficient lowers the loss by half of this, times a chi-squared.
        rows: The number of elements of the loss that have a residual.
        weight: The total weight of all elements.
        resolution: A standardised coefficient up to this size is lost in the rounding of the predictions.
        skew: The mean residual over the median one. Outliers raise it, and so do rows that are fitted exactly.
    """

    loss: float = math.inf
    judged_loss: float = math.inf
    width: float = 1.0
    curvature: float = 1.0
    chance: float = 1.0
    rows: float = 0.0
    weight: float = 1.0
    resolution: float = 0.0
    skew: float = 1.0

    @property
    def rounding(self) -> float:
        """What the rounding of the predictions can do to the loss."""
        return self.curvature * self.width * self.resolution


class Elements:
    """The weighted elements of the loss in one call of the closure.

    They are in float64, since a gross outlier takes many of a sum's digits. Sums are averaged over the ranks, as DDP
    does with the gradients.
    """

    def __init__(self, loss: SmoothedLoss, at: Observation, process_group: Any) -> None:
        self._loss, self._at, self._group = loss, at, process_group
        dtype = widest_float(at.prediction)
        self._prediction, self._target = loss._widened(at.prediction.to(dtype), at.target)
        self._weights = element_weights(at, loss).to(dtype)
        self._no_mu = self._prediction.new_full((), torch.finfo(dtype).tiny ** 0.25 if loss.kappa else 1.0)
        self._signs = random_signs(self._prediction, 0)

    def summary(self, size: int, rounding: Tensor, least_share: float) -> Summary:
        """Return the summary of a fit with `size` nonzeros, with one wait for the device.

        `rounding` is what a rounding of the parameters does to a prediction. The width is that of the median residual,
        or of `least_share` times the mean one if that is larger.
        """
        loss, prediction, weights = self._loss, self._prediction, self._weights
        losses, slopes = self._weighed(loss.exact(prediction, self._target)), self._slopes(prediction)
        precision = max(_ROUNDINGS * torch.finfo(self._at.prediction.dtype).eps, _FINEST)
        magnitude = prediction.square().mean().sqrt()
        if loss.kappa:  # Where most targets are zero, the predictions and mu would shrink until they underflow.
            magnitude = magnitude.fmax(medians(self._target.abs().where(self._target != 0, math.nan).flatten()))
        resolution = self._sum(torch.maximum(precision * magnitude, _ROUNDINGS * rounding.to(prediction)))
        residuals = self._residuals(losses, slopes)
        # A fit can pass through as many rows as it has nonzeros. So many infinities take the median past those.
        median = medians(functional.pad(residuals, (0, size), value=math.inf)).nan_to_num(posinf=0)
        mean = residuals.nanmean().nan_to_num()
        width = mu_for(median.maximum(least_share * mean))
        if not loss.kappa:  # A likelihood has no true residual, so the length of a Newton step bounds the width.
            width = width.fmin(mu_for(self._sum(slopes.abs()) / self._curvature(width * _NEARBY).clamp(min=0)))
        width = width.fmax(resolution)
        further, margins = self._further_terms(), loss._margins(prediction, self._target)
        width = width.where(width > 0, 1) if margins is None else torch.ones_like(width)  # A margin has its own scale.
        judged = losses.sum() if margins is None else self._logistic_loss(margins)
        numbers = (
            *(losses.sum() + further, judged + further, width, self._curvature(width), resolution),
            *(slopes.square().sum(), weights.square().sum() * loss._least_dispersion(self._target), weights.sum()),
            *(residuals.isfinite().sum(), mean / median.maximum(resolution)),
        )
        value, judged_value, noise, curvature, finest, variance, least, weight, rows, skew = read_together(
            numbers, self._group
        )
        curvature = curvature if curvature > 0 else weight / noise
        # The sandwich estimate, with room for the degrees of freedom that the fit has used.
        sandwich = variance / curvature * rows / max(rows - size, 1) if margins is None else 0.0
        chance = max(sandwich, least / weight) / sharding.rank_and_size(self._group)[1]
        chance = max(chance, curvature * finest**2 / max(rows, 1))
        return Summary(value, judged_value, noise, curvature, chance, rows, weight, finest, skew if skew > 1 else 1.0)

    def smoothing_bias(self, mu: float) -> float:
        """Return how far above its target each smoothed element is least, in mu, if all agree on that.

        The quantile loss's is `2 * quantile - 1`. Left in, it would widen the residuals, and so mu, without end.
        """
        if not self._loss.kappa or self._target.shape != self._prediction.shape:
            return 0.0
        width = torch.full_like(self._no_mu, mu)
        below, at, above = (self._slopes(self._target + side * width / 2, width) for side in (-1, 0, 1))
        steps = at / (below - above)  # Newton's, in mu.
        middle = medians(steps.flatten())
        bias, spread = read_together([middle, (steps - middle).abs().nan_to_num(0).max()], self._group)
        return bias if spread < abs(bias) / 10 else 0.0

    def _residuals(self, losses: Tensor, slopes: Tensor) -> Tensor:
        """Return all ranks' losses over their slopes, which are about the distances to their minima; or else NaN."""
        residuals = losses.abs() / slopes.abs().sum_to_size(losses.shape)
        if self._target.shape == residuals.shape:  # A zero that is predicted at zero may be censored, and is no tie.
            is_tie = (self._prediction == self._target) & (losses == 0) & (self._weights > 0)
            residuals = residuals.masked_fill(is_tie, 0).masked_fill(is_tie & (self._target == 0), math.nan)
        return sharding.gather_vectors(residuals.nan_to_num(math.nan, math.nan).flatten(), self._group)

    def _curvature(self, width: Tensor) -> Tensor:
        """Return the trace of the Hessian in the predictions. Random signs cancel what couples one to another."""
        shift = width * self._signs
        change = self._slopes(self._prediction + shift) - self._slopes(self._prediction - shift)
        return self._sum(change * self._signs) / (2 * width)

    def _further_terms(self) -> Tensor:
        """Return what the closure has added to the loss, such as a ridge, unless that is only rounding."""
        loss, value, (prediction, target) = self._loss, self._at.value, self._at.seen
        seen, mu = loss._widened(prediction.to(self._no_mu.dtype), target), torch.full_like(self._no_mu, float(loss.mu))
        further = value - self._weighed(loss.smoothed(*seen, mu)).sum()
        return further * (further.abs() > _ROUNDINGS * torch.finfo(value.dtype).eps * value.abs())

    def _logistic_loss(self, margins: Tensor) -> Tensor:
        shares = self._weights.flatten() / self._weights.sum()
        return _criterion.least_logistic_loss(margins.reshape(1, -1), lambda own: own @ shares) * self._weights.sum()

    def _slopes(self, prediction: Tensor, mu: Tensor | None = None) -> Tensor:
        """Return the weighted slopes of the convex stand-in, which by default is not smoothed."""
        with torch.enable_grad():
            leaf = prediction.clone().requires_grad_()
            losses = self._loss.smoothed(*self._loss._relaxed(leaf, self._target), self._no_mu if mu is None else mu)
            return torch.autograd.grad(self._weighed(losses).sum(), leaf)[0]

    def _weighed(self, losses: Tensor) -> Tensor:
        return losses.reshape(self._weights.shape) * self._weights

    def _sum(self, values: Tensor) -> Tensor:
        return sharding.mean_over_ranks([values.sum()], self._group)[0]
