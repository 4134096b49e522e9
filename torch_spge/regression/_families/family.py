"""The base of all families. It serves any SmoothedLoss, through autograd."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..._continuation import mu_for
from ...losses import SmoothedLoss, largest_mu
from .._data.blocks import Block
from .._data.ranks import Ranks
from .._data.rows import RowBatch, Rows
from .evidence import Evidence, Freedom
from .response import Response

LEAST_MU = 1e-6  # In units of the target's scale. The float32 search resolves no less.
MU_FALL = 0.2  # From stage to stage of a refit. That needs few stages, and Newton's method starts close.
TIED = 1e-7  # A smaller residual is a tie or an interpolated row, and says nothing about the noise.
_SMOOTH_WIDTH = 1e-4  # Of the central difference for a smooth loss's curvature, which it gets to eight digits.
_PROBES = 4.0 ** torch.arange(-8, 9, dtype=torch.float64, device="cpu")  # Distances at which convexity is tested.
_SHARED_CURVATURE = 10  # A model adds the mean over this to each row: one that is flat here may not be after a swap.

ScaledGradient = Callable[[Tensor], Tensor]


class Derivatives(NamedTuple):
    """The first and second derivative in each entry of a score, before its row's weight. No curvature is negative."""

    slope: Tensor
    curvature: Tensor


class RefitMethod(Enum):
    """How the exact minimum on given columns is found."""

    NEWTON = auto()
    INTERIOR_POINT = auto()  # It needs a PiecewiseLinear family.


class Family:
    """A loss as a function of the score `x @ columns`, bound to a response. Subclasses know closed forms.

    A score has shape (..., *output_shape, rows), and its coefficients (..., *output_shape, columns). Leading axes are
    a batch. Outputs lie just before the last axis, so they share their columns, and products and means over rows need
    not know of them. Methods take whole scores, so a loss may couple rows or outputs; it then overrides `hessian`.
    A loss that does neither is written for one output, and `SeveralOutputs` joins those.

    `check_target` and `predict` work in the user's units. Elsewhere `target` and `offset` have been divided by `scale`,
    and the loss module is called on the prediction `score + offset`. The user's score is `scale` times that
    prediction, and the user's loss is `scale**degree` times the one here.

    Attributes:
        centre: The part of the intercept that has been moved into `offset`, in the user's units.
        constant: A part of the loss that `value` leaves out, since it would swallow the digits of the rest.
        left_out: Each row's share in it.
        base: What the search adds to the score before it calls a scaled gradient: the offset. A loss of the residual
            takes the target off it, which saves that subtraction in every step.
        importance: With outputs, the factor that each one's derivatives and ridge have in `value`.
    """

    loss_type: ClassVar[type[SmoothedLoss]] = SmoothedLoss  # `register` sets it.
    fits_numbers = True  # Whether a regressor takes it.
    fits_classes = True  # Whether a classifier does.
    gives_log_odds = False  # Whether a classifier has probabilities.
    needs_positive_targets = False  # Whether a regressor tells scikit-learn so.
    is_entrywise = True  # Whether each entry of the score has a loss of its own, so that a target may have several.
    couples_rows = False  # If so, the columns of its target are no outputs, and it ignores a constant score.

    importance: Tensor
    parts: Sequence["Family"] = ()  # A family for each output, if they are separate problems on given columns.
    coupling = 1.0  # The curvature that a step in all outputs meets, over that in `derivatives`.
    output_shape: tuple[int, ...] = ()  # () for one output, and (q,) for q.
    degree = 0.0  # The loss grows as this power of the target's scale; 0 if it cannot be rescaled.
    is_quadratic = False  # Whether it is `mean((score + base)**2) / 2`.
    has_local_model = False  # Whether its curvature changes so much with the fit that a search must `regrow`.
    has_outliers = False  # Whether `scaled_gradient` heeds its `cutoff`.
    perfect_loss = -math.inf  # A refit cannot tell a loss up to this from the least possible, if that is known.
    least_ridge = 1e-6  # That cross-validation tries, in units of the curvature. Spectra need so little.
    loss_per_nat = 0.0  # The least total held-out loss that may cost a fit a factor e of its weight in an average.
    most_damping = math.inf  # The most that Newton's method may raise a row's curvature to, over its slope.
    model_step = 1.0  # How far to go towards the minimum of `quadratic_model`.
    refit_method = RefitMethod.NEWTON
    search_dtype = torch.float64

    @staticmethod
    def check_target(target: Tensor) -> None:
        """Refuse finite targets whose shape or values a loss that is not entrywise cannot take."""

    @staticmethod
    def check_options(intercept: bool, ranks: Ranks) -> None:
        """Refuse an intercept, or rows on several processes, if this loss cannot have them."""

    @staticmethod
    def recoded(target: Tensor, ranks: Ranks) -> Tensor:
        """Return `Response.target` for a checked target, with its rows of any weight."""
        return target

    @staticmethod
    def strata(target: Tensor) -> Tensor | None:
        """Return a label for each row, if folds should deal the rows of each out evenly."""
        return None

    @staticmethod
    def pilot(loss: SmoothedLoss) -> SmoothedLoss | None:
        """Return the loss of a first fit, if this one needs `Response.deviation`."""
        return None

    @staticmethod
    def for_two_classes(loss: SmoothedLoss) -> SmoothedLoss:
        """Return the loss that fits the same model of two classes with a single score."""
        return loss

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
        self.centre, self.scale = response.units or (response.centre_and_scale() if self.degree else (0.0, 1.0))
        self.target, self.offset = response.target, response.offset
        if self.degree:
            self.target, self.offset = self.target / self.scale, (self.offset + self.centre) / self.scale
        self.base, self.constant, self.left_out = self.offset, 0.0, torch.zeros_like(self.rows.shares)

    def under(self, rows: Rows) -> Self:
        """Return the family on the same rows under other weights, in the same units."""
        family = copy.copy(self)
        family.rows = rows
        return family

    def on_sample(self, response: Response) -> Self:
        """Return the family on some of its rows, in the same units."""
        return type(self)(self.loss, replace(response, units=(self.centre, self.scale)))

    def units(self) -> Tensor:
        """Return each output's `centre` and `scale`, as (*output_shape, 2)."""
        return self.base.new_tensor([self.centre, self.scale]).expand(*self.output_shape, 2)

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

    def is_perfect(self, loss: float) -> bool:
        """Whether no score can have a lower value than this."""
        return loss + self.constant <= self.perfect_loss

    def may_be_local(self, score: Tensor) -> bool:
        """Whether a minimum with this score may well lie above another one on the same columns."""
        return not self.is_convex

    def user_loss(self, loss: float) -> float:
        """Return a value of the loss in the user's units."""
        return self.user_change(loss + self.constant)

    def user_losses(self, losses: Tensor, weights: Tensor) -> Tensor:
        """Return values of the loss under other (..., rows) weights in the user's units."""
        return (losses + weights @ self.left_out / weights.sum(-1)) * self.user_change(1.0)

    def user_change(self, change: float) -> float:
        """Return a change of the loss in the user's units."""
        root = self.scale ** (self.degree / 2)  # The whole power could overflow, where the product does not.
        return change * root * root

    def mu(self, score: Tensor) -> Tensor:
        """Return the smoothing that suits this score's residuals."""
        if not self.loss.kappa:
            return score.new_ones(())
        # A row's loss over its slope is about its distance from the kink, whatever the units of the loss.
        prediction = score + self.offset
        distances = self.loss.exact(prediction, self.target) / self.slope(prediction, LEAST_MU).abs_()
        typical = self.typical(distances.nan_to_num_(0, 0, 0), tied=0.0)
        return torch.where(typical > 0, mu_for(typical), 1.0).clamp_(max=largest_mu(self.loss))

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

    def bend(self, score: Tensor, curvature: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function that gives the slopes' change for a change of the score. Only coupled outputs need it."""
        raise NotImplementedError

    def roots(self, score: Tensor, columns: Tensor) -> Tensor:
        """Return vectors whose Gram is the Hessian for (..., size, rows) columns. Only coupled rows need them."""
        raise NotImplementedError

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
        return variance / rows.mean(curvature) * self.inflation(size)

    def noise_level(self, score: Tensor) -> Tensor:
        """Return the loss that ordinary noise causes, given a held-out score. Changes of the loss are judged by it."""
        return self.dispersion(score, 0) / 2

    def effective_rows(self, score: Tensor) -> Tensor:
        """Return `Evidence.rows`."""
        return score.new_full((), self.rows.effective)

    def evidence(self, score: Tensor, size: int) -> Evidence:
        """Return what the information criterion needs of a fit on `size` columns."""
        return Evidence(
            self.value(score), self.dispersion(score, size), self.effective_rows(score), score.new_zeros(())
        )

    def freedom(self, score: Tensor) -> Freedom:
        """Return how a useless column's gain is spread, beside this score."""
        return Freedom()

    def telling_rows(self) -> int:
        """Return how many rows a fit must pass through to have no loss at all."""
        return self.rows.count

    def inflation(self, size: int) -> float:
        """Return the factor that makes up for the degrees of freedom that `size` columns take."""
        return self.rows.count / max(self.rows.count - size, 1)

    def typical(self, sizes: Tensor, level: float = 0.5, tied: float = TIED) -> Tensor:
        """Return a quantile of the sizes above `tied`, or 0 if there is none."""
        return self.rows.quantile(torch.threshold(sizes, tied, math.nan), level).nan_to_num_(0)

    @cached_property
    def _curvature_times_mu(self) -> float:
        own = self.loss.curvature(self.target) if self.target.numel() else 0.0
        return float(self.rows.ranks.max_(self.target.new_full((1,), own)))
