"""The base of all families. It serves any SmoothedLoss, through autograd."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._continuation import mu_for
from ...losses import SmoothedLoss, largest_mu
from .._data.blocks import Block
from .._data.ranks import Ranks
from .._data.rows import RowBatch, Rows
from .response import Response, Targets, Units

LEAST_MU = 1e-6  # In units of the target's scale. The float32 search resolves no less.
MU_FALL = 0.2  # From stage to stage of a refit. That needs few stages, and Newton's method starts close.
FLAT = 1e-6  # A model gives each row at least this share of a usual curvature.
TIED = 1e-7  # A smaller residual is a tie or an interpolated row, and says nothing about the noise.
NEARLY_TIED = 10 * LEAST_MU  # The same for a loss that rounds its kink off, if only by the least mu.
_SMOOTH_WIDTH = 1e-4  # Of the central difference for a smooth loss's curvature, which it gets to eight digits.
_PROBES = 4.0 ** torch.arange(-8, 9, dtype=torch.float64, device="cpu")  # Distances at which convexity is tested.
_SHARED_CURVATURE = 10  # A model adds the mean over this to each row: one that is flat here may not be after a swap.

ScaledGradient = Callable[[Tensor], Tensor]


class Derivatives(NamedTuple):
    """The first and second derivative in each entry of a score, before its row's weight. No curvature is negative."""

    slope: Tensor
    curvature: Tensor


class Evidence(NamedTuple):
    """What the information criterion needs of a fit.

    A useless column lowers `loss` by about `dispersion / (2 * rows)` times a chi-squared. `deviance` is any
    further evidence, in the units of that chi-squared. `misses` counts the rows that a fit which resists outliers
    does not pass through, and one for each column. A family with `parts` gives a value for each.
    """

    loss: Tensor
    dispersion: Tensor
    rows: Tensor
    deviance: Tensor
    misses: Tensor


class Freedom(NamedTuple):
    """How much a useless column gains: a sum of `degrees` chi-squareds of one degree.

    Attributes:
        dependence: The largest eigenvalue of their roots' correlations: from 1 if they are independent, to `degrees`.
    """

    degrees: int = 1
    dependence: float = 1.0

    def widened(self, gain: float, columns: float = 1.0) -> float:
        """Return the gain of some useless columns that is as rare as this one would be with a single output.

        The root of such a sum lies near the root of its mean, with tails no wider than a normal's of variance
        `dependence`.
        """
        if self.degrees == 1:
            return gain
        excess = math.sqrt(gain) - math.sqrt(columns)
        return (math.sqrt(columns * self.degrees) + math.sqrt(self.dependence) * excess) ** 2


class Family:
    """A loss as a function of the score `x @ columns`, bound to a response. Subclasses know closed forms.

    A score has shape (..., *output_shape, rows), and its coefficients (..., *output_shape, columns). Leading axes are
    a batch. Outputs lie just before the last axis, so they share their columns, and products and means over rows need
    not know of them. Methods take whole scores, so a loss may couple rows or outputs; it then overrides `hessian`.
    A loss that does neither is written for one output, and `SeveralOutputs` joins those.

    `check_target` and `predict` work in the user's units. Elsewhere `target` and `offset` are in the family's `units`,
    and the loss module is called on the prediction `score + offset`.

    Attributes:
        base: What the search adds to the score before it calls a scaled gradient: the offset. A loss of the residual
            takes the target off it, which saves that subtraction in every step.
        importance: With outputs, the factor that each one's derivatives and ridge have in `value`.
    """

    targets = Targets.ANY
    importance: Tensor
    parts: Sequence["Family"] = ()  # A family for each output, if they are separate problems on given columns.
    output_shape: tuple[int, ...] = ()  # () for one output, and (q,) for q.
    degree = 0.0  # The loss grows as this power of the target's scale; 0 if it cannot be rescaled.
    is_quadratic = False  # Whether it is `mean((score + base)**2) / 2`.
    is_piecewise_linear = False  # Whether an interior point method refits it, in place of Newton's.
    has_outliers = False  # Whether `scaled_gradient` heeds its `cutoff`.
    most_damping = math.inf  # The most that Newton's method may raise a row's curvature to, over its slope.
    model_step = 1.0  # How far to go towards the minimum of `quadratic_model`.
    search_dtype = torch.float64
    _perfect_loss = -math.inf  # A refit cannot tell a loss up to this from the least possible, if that is known.

    @staticmethod
    def as_columns(b: Any) -> Any:
        """Return the user's target as a vector or a table, if it has a form that only this loss knows."""
        return b

    @staticmethod
    def check_target(target: Tensor) -> None:
        """Refuse finite targets whose shape or values a loss that is not entrywise cannot take."""

    @staticmethod
    def recoded(target: Tensor, ranks: Ranks) -> Tensor:
        """Return `Response.target` for a checked target, with its rows of any weight."""
        return target

    @staticmethod
    def pilot(loss: SmoothedLoss) -> SmoothedLoss | None:
        """Return the loss of a first fit, if this one needs `Response.deviation`."""
        return None

    @staticmethod
    def predict(score: Tensor) -> Tensor:
        """Return the prediction for a (rows, *outputs) score in the user's units: the inverse of the link."""
        return score

    @classmethod
    def bind(cls, loss: SmoothedLoss, response: Response) -> "Family":
        """Return the family on this response. One whose method depends on the loss's arguments chooses here."""
        return cls(loss, response)

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        self.loss, self.rows = loss, response.rows
        centre, scale = response.units or (response.centre_and_scale() if self.degree else (0.0, 1.0))
        self.target, self.offset = response.target, response.offset
        if self.degree:
            self.target, self.offset = self.target / scale, (self.offset + centre) / scale
        self.base, shares = self.offset, self.rows.shares
        self.units = Units(
            shares.new_full((), centre),
            shares.new_full((), scale),
            scale ** (self.degree / 2),
            torch.zeros_like(shares),
        )

    def under(self, rows: Rows) -> Self:
        """Return the family on the same rows under other weights, in the same units."""
        family = copy.copy(self)
        family.rows = rows
        return family

    def on_rows(self, response: Response) -> Self:
        """Return the family on other rows, in the same units."""
        return type(self)(
            self.loss, replace(response, units=(float(self.units.centre.max()), float(self.units.scale.max())))
        )

    def chosen_arguments(self) -> dict[str, float]:
        """Return the arguments of the loss that were left to the solver, in the user's units."""
        return {}

    @cached_property
    def is_convex(self) -> bool:
        """Whether the loss is convex in the score. Here, whether its slope never falls over nine orders of size."""
        distances = _PROBES.to(self.target.device)
        steps = torch.cat([-distances.flip(0), distances])
        falls, before = self.target.new_zeros(()), None
        for centre in (torch.zeros_like(self.target), self.target):
            for step in steps:
                slope = self.slope(centre + step, LEAST_MU if self.loss.kappa else 1.0)
                if before is not None:
                    falls += (slope < before - 1e-9 * before.abs()).sum()
                before = slope
            before = None
        return not self.rows.ranks.sum_(falls)

    def value(self, score: Tensor) -> Tensor:
        """Return the unsmoothed loss of each score in a batch."""
        return self.rows.mean(self.loss.exact(score + self.offset, self.target.expand_as(score)))

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        """Return the smoothed loss of each score in a batch."""
        prediction = score + self.offset
        return self.rows.mean(self.loss.smoothed(prediction, self.target.expand_as(score), score.new_full((), mu)))

    def held_out(self, score: Tensor, train: Tensor, test: Tensor) -> Tensor:
        """Return the value on the held-out rows of each score in a batch, given each side's (batch, rows) weights."""
        return self.under(RowBatch(self.rows, test / test.sum(1, keepdim=True))).value(score)

    @property
    def least_value(self) -> float:
        """The value at or below which no score can be told to be better."""
        return self._perfect_loss - self.units.constant

    def may_be_local(self, score: Tensor) -> bool:
        """Whether a minimum with this score may well lie above another one on the same columns."""
        return not self.is_convex

    def mu(self, score: Tensor) -> Tensor:
        """Return the smoothing that suits this score's residuals."""
        if not self.loss.kappa:
            return score.new_ones(())
        # A row's loss over its slope is about its distance from the kink, whatever the units of the loss.
        prediction = score + self.offset
        distances = self.loss.exact(prediction, self.target) / self.slope(prediction, LEAST_MU).abs_()
        distance = typical(self.rows, distances.nan_to_num_(0, 0, 0), tied=0.0)
        return torch.where(distance > 0, mu_for(distance), 1.0).clamp_(max=largest_mu(self.loss))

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

    def hessian(self, score: Tensor, curvature: Tensor, columns: Block) -> Tensor:
        """Return the Hessians in the coefficients of a batch of columns, given the curvature at `score`.

        With coupled outputs, the coefficients of one follow those of another.
        """
        return columns.gram(self.rows.weigh(curvature))

    def canonical(self, x: Tensor, box: Tensor | None) -> Tensor:
        """Return the smallest coefficients in the box that the coupled outputs cannot tell from x."""
        return x

    def easier(self, mu: float) -> Self | None:
        """Return a smooth family whose minimum Newton's method finds from residuals of size mu, if this is none."""
        return None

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

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        """Return the derivatives of a quadratic that stays near the loss well beyond this score.

        A batch of scores shares the smoothing that suits the one score `like`.
        """
        mu = float(self.mu(score if like is None else like)) if self.loss.kappa else 1.0
        slope, curvature = self.derivatives(score, mu)
        least = self.curvature_bound(mu) * 1e-9  # For where every row is flat.
        return Derivatives(slope, curvature + self.rows.mean(curvature).unsqueeze(-1) / _SHARED_CURVATURE + least)

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        """Return `Evidence.dispersion` for a fit on `size` columns: the slopes' variance over the curvature."""
        rows, (slope, curvature) = self.rows, self.quadratic_model(score)
        variance = rows.mean(slope.square() * rows.weights) * rows.effective
        return variance / rows.mean(curvature) * self.rows.inflation(size)

    def noise_level(self, score: Tensor) -> Tensor:
        """Return the loss that ordinary noise causes, given a held-out score. Changes of the loss are judged by it."""
        return self.dispersion(score, 0) / 2

    def effective_rows(self, score: Tensor) -> Tensor:
        """Return `Evidence.rows`."""
        return score.new_full((), self.rows.effective)

    def evidence(self, score: Tensor, size: int) -> Evidence:
        """Return what the information criterion needs of a fit on `size` columns."""
        misses = zero = score.new_zeros(())
        if self.has_outliers:
            misses = self.rows.ranks.sum_((score + self.base).abs_().gt_(NEARLY_TIED).sum())
            misses = misses.add_(max(size, 1)).clamp_(max=self.rows.count)
        return Evidence(self.value(score), self.dispersion(score, size), self.effective_rows(score), zero, misses)

    def row_moments(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """Return the curvature that each row is expected to have, and the variance of its slope, up to a factor."""
        return torch.ones_like(self.rows.shares), torch.ones_like(self.rows.shares)

    def freedom(self, score: Tensor) -> Freedom:
        """Return how a useless column's gain is spread, beside this score."""
        return Freedom()

    def n_informative_rows(self) -> int:
        """Return how many rows a fit must pass through to have no loss at all."""
        return self.rows.count

    @cached_property
    def _curvature_times_mu(self) -> float:
        own = self.loss.curvature(self.target) if self.target.numel() else 0.0
        return float(self.rows.ranks.max_(self.target.new_full((1,), own)))


def typical(rows: Rows, sizes: Tensor, level: float = 0.5, tied: float = TIED) -> Tensor:
    """Return a quantile of the sizes above `tied`, or 0 if there is none."""
    return rows.quantile(torch.threshold(sizes, tied, math.nan), level).nan_to_num_(0)
