"""What the solver needs to know about each loss, as a function of the score `columns @ x`."""

import math
from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn import functional

from .. import losses
from ._data.rows import Rows

_MU_PER_MEDIAN = 1.5  # mu over the median absolute residual: about one deviation of normal noise.
_LEAST_MU = 1e-6  # In units of the target's spread. The float32 search resolves no less.
_OUTLIER = 4.0  # In mu. While searching, a row with a larger residual has no pull.
_UNCLIPPED = 1e6  # In units of the target's spread. Below it, a search that is not robust is least squares.
_TIED = 1e-7  # A smaller residual is a tie or an interpolated row, and says nothing about the noise.
_SCALING_STEPS = 12  # Newton steps in one variable.

Pull = Callable[[Tensor], Tensor]


class Objective:
    """Any SmoothedLoss, through autograd. Subclasses know more about the built-in ones.

    The user's score is `unit * (score + offset)`, and the user's loss is `unit**degree` times the one here.

    Attributes:
        centre: The part of the intercept that has been moved into `offset`, in the user's units.
        base: What the search adds to the score before it calls a pull.
    """

    degree = 0.0  # The loss grows as this power of the target's scale; 0 if it cannot be rescaled.
    search_dtype = torch.float64
    has_outliers = False  # Whether a robust pull differs from a plain one.

    def __init__(self, loss: losses.SmoothedLoss, target: Tensor, offset: Tensor, rows: Rows, intercept: bool) -> None:
        self.loss, self.rows, self.centre, self.unit = loss, rows, 0.0, 1.0
        if self.degree:
            gap = target - offset
            self.centre = float(rows.median(gap)) if intercept else 0.0
            gap = (gap - self.centre).abs_()
            # Subtracting the offset leaves rounding errors, which are no spread.
            tied = gap <= (target.abs() + offset.abs()) * (4 * torch.finfo(torch.float64).eps)
            self.unit = float(rows.median(gap.masked_fill_(tied, math.nan)).nan_to_num(abs(self.centre) or 1.0))
            target, offset = target / self.unit, (offset + self.centre) / self.unit
        self.target, self.offset, self.base = target, offset, offset

    def value(self, score: Tensor) -> Tensor:
        """Return the unsmoothed loss of each score in a batch."""
        return self.rows.mean(self.loss.exact(score + self.offset, self.target.expand_as(score)))

    def smoothed(self, score: Tensor, mu: float) -> Tensor:
        """Return the smoothed loss of each score in a batch."""
        return self.rows.mean(self._smoothed(score + self.offset, mu))

    def mu(self, score: Tensor) -> float:
        """Return the smoothing that suits these residuals."""
        if not self.loss.kappa:
            return 1.0
        typical = self._typical(self.loss.exact(score + self.offset, self.target), 0.0)
        return min(_MU_PER_MEDIAN * typical or 1.0, self.loss._largest_mu)

    def pull(self, score: Tensor, mu: float, robust: bool) -> Pull:
        """Return, for one stage of the search, each row's derivative over the bound on its curvature.

        The function takes `score + base`, and may overwrite it. If the loss has outliers, `robust` lets rows that
        are now far off go, and its opposite lets them pull in proportion.
        """
        bound = self.curvature(mu)
        return lambda prediction: self._slope(prediction, mu) / bound

    def curvature(self, mu: float) -> float:
        """Return the bound that `pull` divides by."""
        return self._curvature / mu

    def derivatives(self, score: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        """Return each row's first derivative, and a second one that is never negative."""
        prediction = score + self.offset
        width = mu / 2 if self.loss.kappa else 1e-4
        change = self._slope(prediction + width, mu) - self._slope(prediction - width, mu)
        return self._slope(prediction, mu), change.clamp_(min=0) / (2 * width)

    def model(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's slope and curvature in a quadratic model that holds well beyond this score."""
        mu = self.mu(score)
        slope, curvature = self.derivatives(score, mu)
        return slope, curvature + self.rows.mean(curvature) / 10 + self.curvature(mu) * 1e-9

    def evidence(self, score: Tensor, size: int) -> tuple[float, float]:
        """Return the loss and the dispersion by which the information criterion judges a fit."""
        return float(self.value(score)), self.dispersion(score, size)

    def dispersion(self, score: Tensor, size: int) -> float:
        """Return d such that a useless column lowers the loss by `d / (2 * rows)` times a chi-squared."""
        slope, curvature = self.model(score)
        return float(self.rows.mean(slope.square()) / self.rows.mean(curvature)) * self._freedom(size)

    @cached_property
    def _curvature(self) -> float:
        own = self.loss.curvature(self.target) if len(self.target) else 0.0
        return float(self.rows.ranks.max_(self.target.new_full((1,), own)))

    def _freedom(self, size: int) -> float:
        return self.rows.count / max(self.rows.count - size, 1)

    def _typical(self, sizes: Tensor, tied: float = _TIED) -> float:
        """Return the median of the sizes above `tied`, or 0 if there is none."""
        return float(self.rows.median(torch.threshold(sizes, tied, math.nan)).nan_to_num_(0))

    def _smoothed(self, prediction: Tensor, mu: float) -> Tensor:
        return self.loss.smoothed(prediction, self.target.expand_as(prediction), prediction.new_full((), mu))

    def _slope(self, prediction: Tensor, mu: float) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = prediction.clone().requires_grad_()
            values = self.loss.smoothed(leaf, self.target.clone().expand_as(leaf), leaf.new_full((), mu))
            return torch.autograd.grad(values.sum(), leaf)[0]


class Logistic(Objective):
    """The logistic loss, with its derivatives in closed form."""

    def dispersion(self, score: Tensor, size: int) -> float:
        return 1.0

    def derivatives(self, score: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        slope = self._slope(score + self.offset, mu)
        return slope, slope.abs() - slope.square()

    def _slope(self, prediction: Tensor, mu: float) -> Tensor:
        return (prediction * -self.target).sigmoid_().mul_(-self.target)


class Squared(Objective):
    """Least squares, whose quadratic model is exact."""

    degree = 2.0
    search_dtype = torch.float32

    def __init__(self, loss: losses.SmoothedLoss, target: Tensor, offset: Tensor, rows: Rows, intercept: bool) -> None:
        super().__init__(loss, target, offset, rows, intercept)
        self.base = self.offset - self.target

    def value(self, score: Tensor) -> Tensor:
        return self.rows.mean((score + self.base).square_()) / 2

    def smoothed(self, score: Tensor, mu: float) -> Tensor:
        return self.value(score)

    def pull(self, score: Tensor, mu: float, robust: bool) -> Pull:
        return lambda residual: residual

    def derivatives(self, score: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        return score + self.base, torch.ones_like(score)

    def model(self, score: Tensor) -> tuple[Tensor, Tensor]:
        return self.derivatives(score, 1.0)

    def dispersion(self, score: Tensor, size: int) -> float:
        return max(2 * float(self.value(score)) * self._freedom(size), _LEAST_MU**2)


class Kinked(Objective):
    """A loss with one kink a row: `max(low * r, high * r)` of the residual `r = score + base`."""

    degree = 1.0
    has_outliers = True
    search_dtype = torch.float32

    def __init__(self, loss: losses.SmoothedLoss, target: Tensor, offset: Tensor, rows: Rows, intercept: bool) -> None:
        super().__init__(loss, target, offset, rows, intercept)
        self.base = self.offset - self.target
        self.low, self.high = self._sides()

    def slopes(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """Return the low and high slopes of a convex loss that lies above this one and touches it at `score`."""
        return self.low, self.high

    def mu(self, score: Tensor) -> float:
        return max(_MU_PER_MEDIAN * self._typical(self._noise(score)), _LEAST_MU)

    def curvature(self, mu: float) -> float:
        return 1 / mu

    def pull(self, score: Tensor, mu: float, robust: bool) -> Pull:
        reach: Tensor | float = mu
        if self.has_outliers:
            reach = (score + self.base).abs_().le_(_OUTLIER * mu).mul_(mu) if robust else _UNCLIPPED
        low, high = (self.low * reach).to(score.dtype), (self.high * reach).to(score.dtype)
        return lambda residual: residual.clamp_(low, high)

    def model(self, score: Tensor) -> tuple[Tensor, Tensor]:
        # Reweighted least squares, for the loss rounded off within mu of its kinks.
        mu, residual = self.mu(score), score + self.base
        return (residual / mu).clamp_(self.low, self.high), residual.abs().clamp_(min=mu).reciprocal_()

    def dispersion(self, score: Tensor, size: int) -> float:
        # tau (1 - tau) / density at the quantile tau, for normal noise of the residuals' robust deviation.
        normal, tau = NormalDist(), getattr(self.loss, "quantile", 0.5)
        residual = self._noise(score) if tau == 0.5 else ((r := score + self.base) - self.rows.median(r)).abs_()
        deviation = max(self._typical(residual), _LEAST_MU) / normal.inv_cdf(0.75)
        width = 1 if isinstance(self.loss, losses.QuantileLoss) else 2
        return width * tau * (1 - tau) * deviation / normal.pdf(normal.inv_cdf(tau))

    def _sides(self) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(self.target)
        if isinstance(self.loss, losses.QuantileLoss):
            return ones * -self.loss.quantile, ones * (1 - self.loss.quantile)
        return -ones, ones

    def _noise(self, score: Tensor) -> Tensor:
        """Return the absolute residuals, with 0 for the rows that say nothing about the noise."""
        return (score + self.base).abs_()


class Hinge(Kinked):
    """The hinge loss. Its margin fixes its scale."""

    degree = 0.0
    has_outliers = False

    def mu(self, score: Tensor) -> float:
        return 1.0

    def evidence(self, score: Tensor, size: int) -> tuple[float, float]:
        # The hinge is no likelihood, and falls far even on noise. Judge the logistic loss at the score's best scale.
        margin, scale = (score + self.offset) * self.target, 0.0
        for _ in range(_SCALING_STEPS):
            wrong = (margin * -scale).sigmoid_()
            slope, curvature = self.rows.mean(torch.stack([wrong * margin, wrong * (1 - wrong) * margin.square()]))
            scale += float(slope / (curvature + 1e-12))
        return float(self.rows.mean(functional.softplus(margin * -scale))), 1.0

    def _sides(self) -> tuple[Tensor, Tensor]:
        return (-self.target).clamp(max=0), (-self.target).clamp(min=0)


class Censored(Kinked):
    """The censored loss. It is flat where a positive target's prediction is negative, so the search and the model
    use a convex stand-in that keeps pulling there: the l1 loss, one-sided on the censored rows.
    """

    def slopes(self, score: Tensor) -> tuple[Tensor, Tensor]:
        lost = (score + self.offset < 0) & (self.target > 0)
        return self.low + lost, self.high + lost

    def _sides(self) -> tuple[Tensor, Tensor]:
        return -(self.target > 0).double(), torch.ones_like(self.target)

    def _noise(self, score: Tensor) -> Tensor:
        return super()._noise(score).mul_(-self.low)


class CensoredPower(Censored):
    """The censored loss above p = 1. It shares the search's stand-in, and is refitted by Newton's method."""

    def __init__(self, loss: losses.CensoredLoss, target: Tensor, offset: Tensor, rows: Rows, intercept: bool) -> None:
        self.degree = loss.p
        super().__init__(loss, target, offset, rows, intercept)

    def model(self, score: Tensor) -> tuple[Tensor, Tensor]:
        residual = score + self.base
        weights = residual.abs().clamp_(min=self.mu(score)) ** (self.degree - 2)
        idle = (self.target == 0) & (residual < 0)
        return (residual * weights).masked_fill_(idle, 0), torch.where(idle, weights / 4, weights)

    def dispersion(self, score: Tensor, size: int) -> float:
        return super().dispersion(score, size) * self.mu(score) ** (self.degree - 1)


def objective_type(loss: losses.SmoothedLoss) -> type[Objective]:
    """Return the class that suits `loss`. A subclass of a built-in loss may have changed anything, so gets the base."""
    if type(loss) is losses.CensoredLoss:
        return Censored if loss.p == 1 else CensoredPower
    known: dict[type, type[Objective]] = {
        losses.L1Loss: Kinked,
        losses.QuantileLoss: Kinked,
        losses.HingeLoss: Hinge,
        losses.SquaredLoss: Squared,
        losses.LogisticLoss: Logistic,
    }
    return known.get(type(loss), Objective)
