"""Losses with a smoothing parameter `mu`, as modules."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ._core import checks
from ._core.exponential import linearised_exp
from ._core.risk_sets import RiskSets

__all__ = [
    "CensoredLoss",
    "CoxLoss",
    "HingeLoss",
    "HuberLoss",
    "L1Loss",
    "LogisticLoss",
    "MultinomialLoss",
    "PoissonLoss",
    "QuantileLoss",
    "SmoothedLoss",
    "SquaredLoss",
]


class SmoothedLoss(nn.Module):
    """Base class of the losses. Calling one gives the loss smoothed by its current `mu`.

    A subclass sets `kappa` and writes `smoothed` and `curvature`; a nonsmooth one also writes `exact`.

    A call refuses shapes that do not match. It does not check the targets' values, which would wait for the device:
    `solve` and `ContinuationScheduler` do so once.

    Args:
        reduction: "mean", "sum" or "none", as in torch.
        mu: The smoothing parameter. A `MuScheduler` overwrites it.

    Attributes:
        kappa: Each element's loss changes by at most `kappa` times a change of `mu`. 0 marks a smooth loss.

    A subclass in solve:
        - `solve` calls `smoothed` and `exact`, never `forward`, so they must describe one loss.
        - It cannot rescale the target. Far from unit size, the search finds worse subsets, and the choice of a size
          fails.
        - It probes whether the loss is convex. If not, it restarts from random points, and no fit is `optimal`.
        - A subclass of one of our losses keeps its parent's check of the targets, and its link. If it overrides
          `smoothed` or `exact`, `solve` uses autograd, which is slower. It refuses such a subclass of `MultinomialLoss`
          or `CoxLoss`.
    """

    kappa: float
    _ignores_shift = False  # Whether adding one number to all predictions changes nothing.

    def __init__(self, reduction: str = "mean", *, mu: float = 1.0) -> None:
        super().__init__()
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self.mu = mu

    @property
    def mu(self) -> Tensor:
        """The smoothing parameter. It is a tensor, so compiled code does not recompile when it changes."""
        return self._mu

    @mu.setter
    def mu(self, value: float | Tensor) -> None:
        # Not a buffer: a model's .half() would round it.
        self._mu = torch.tensor(checks.positive("mu", value), dtype=torch.float64, device="cpu")

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        """Return each element's loss, smoothed by `mu`."""
        raise NotImplementedError(f"{type(self).__name__} must define smoothed(prediction, target, mu)")

    def exact(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return each element's loss without smoothing."""
        if self.kappa:
            raise NotImplementedError(
                f"{type(self).__name__} is nonsmooth, so it must define exact(prediction, target)"
            )
        return self.smoothed(prediction, target, prediction.new_ones(()))

    def curvature(self, target: Tensor | None = None) -> float:
        """Return c such that each element's second derivative is at most `c / mu` in size (c, if smooth)."""
        raise NotImplementedError(f"{type(self).__name__} must define curvature(target=None)")

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the smoothed loss."""
        wide, wide_target = self._widened(prediction, target)
        mu = self._mu.to(wide.dtype)
        if not wide.is_cpu:  # A kernel takes a scalar of the host as an argument, so nothing is copied.
            mu = wide.new_zeros(()) + mu
        return self._reduce(self.smoothed(wide, wide_target, mu), prediction, target)

    def unsmoothed(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the loss itself, reduced in the same way."""
        return self._reduce(self.exact(*self._widened(prediction, target)), prediction, target)

    @property
    def _largest_mu(self) -> float:
        return math.inf if self.kappa else 1.0

    @property
    def _has_outliers(self) -> bool:
        """Whether a prediction far from its target has a bounded slope, which a search may leave out."""
        return self.kappa > 0

    def _relaxed(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return the arguments for which the loss is a convex stand-in for itself."""
        return prediction, target

    def _margins(self, prediction: Tensor, target: Tensor) -> Tensor | None:
        """Return the margins of a classifier's loss that is no likelihood, by which a criterion judges it instead."""
        return None

    def _least_dispersion(self, target: Tensor) -> Tensor | float:
        """Return 1 if the loss is a likelihood of these targets, so that no fit makes their noise smaller."""
        return 0.0

    def _check_target(self, target: Tensor, name: str) -> None:
        """Refuse targets for which the loss has a value, but no meaning. This waits for the device."""

    def _widened(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return both as `smoothed` takes them, if their shapes match."""
        if prediction.shape != target.shape:
            raise _mismatch(prediction, target, "reshape one to match the other, for example with squeeze(-1)")
        return _widen(prediction, target)

    def _reduce(self, values: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        if self.reduction != "none":
            values = values.mean() if self.reduction == "mean" else values.sum()
        dtype = torch.promote_types(prediction.dtype, target.dtype)
        return values.to(dtype) if dtype.is_floating_point else values


class _Likelihood(SmoothedLoss):
    """A loss of classes or of an order, which has no residual and whose scale is its own."""

    _has_outliers = False

    def _least_dispersion(self, target: Tensor) -> float:
        return 1.0


class _TwoClasses(_Likelihood):
    """A loss of the margin."""

    def _check_target(self, target: Tensor, name: str) -> None:
        wrong = (target != 1) & (target != (-1 if (target == -1).any() else 0))
        rule = f"{name} must hold two classes, as 0/1, -1/1 or booleans"
        checks.refuse_rows(wrong, target, rule, "L0Classifier takes any labels")


class L1Loss(SmoothedLoss):
    """The absolute error, rounded off by a parabola within `mu` of zero.

    Example:
        >>> loss = L1Loss(mu=0.5)
        >>> loss(torch.zeros(2), torch.tensor([0.0, 2.0])), loss.unsmoothed(torch.zeros(2), torch.tensor([0.0, 2.0]))
        (tensor(1.1250), tensor(1.))
    """

    kappa = 0.5

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        return _smooth_abs(prediction - target, mu)

    def exact(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction - target).abs()

    def curvature(self, target: Tensor | None = None) -> float:
        return 1.0


class CensoredLoss(SmoothedLoss):
    """`|max(prediction, 0) - target|**p / p`, for targets that are censored at zero. It is not convex.

    So `solve` looks for a lower minimum from random starts, which can take seconds.

    Args:
        p: The power, from 1 to 2. Above 1, `mu` is at most 1 and the curvature depends on the targets.
    """

    kappa = 0.75

    def __init__(self, p: float = 1.0, reduction: str = "mean", *, mu: float = 1.0) -> None:
        super().__init__(reduction, mu=mu)
        self.p = checks.number("p", p, 1, 2, "[]")

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        if self.p == 1:
            return _smooth_abs(_smooth_plus(prediction, mu) - target, mu)
        # The slope jumps by target**(p - 1) at zero. Narrowing the smoothing by as much keeps kappa free of the data.
        mu = mu.clamp(max=1)
        width = mu / target.abs().clamp(min=1) ** (self.p - 1)
        return _smooth_abs(_smooth_plus(prediction, width) - target, mu) ** self.p / self.p

    def exact(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction.relu() - target).abs() ** self.p / self.p

    def curvature(self, target: Tensor | None = None) -> float:
        if self.p == 1:
            return 1.5
        if target is None:
            raise ValueError(
                f"the curvature of CensoredLoss(p={self.p}) depends on the targets, got target=None; pass them"
            )
        return self.p + max(1.0, float(target.abs().max())) ** (2 * self.p - 2) / 2

    @property
    def _largest_mu(self) -> float:
        return math.inf if self.p == 1 else 1.0

    def _relaxed(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        # Raising both keeps their gap, and gives a slope to a positive target whose prediction is negative.
        prediction, target = self._widened(prediction, target)
        lift = (target - prediction.detach()).relu() * (target > 0)
        return prediction + lift, target + lift

    def _check_target(self, target: Tensor, name: str) -> None:
        rule = f"{name} must not be negative with the censored loss"
        checks.refuse_rows(target < 0, target, rule, f"shift {name} so that it is cut at 0")

    def extra_repr(self) -> str:
        return f"p={self.p}"


class QuantileLoss(SmoothedLoss):
    """The pinball loss, whose minimiser is the given quantile of the target.

    Args:
        quantile: A share strictly between 0 and 1. At 0.5 the loss is half of `L1Loss`.
    """

    kappa = 0.25

    def __init__(self, quantile: float, reduction: str = "mean", *, mu: float = 1.0) -> None:
        super().__init__(reduction, mu=mu)
        self.quantile = checks.number("quantile", quantile, 0, 1, "()")

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        return _smooth_plus(prediction - target, mu) - self.quantile * (prediction - target)

    def exact(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction - target).relu() - self.quantile * (prediction - target)

    def curvature(self, target: Tensor | None = None) -> float:
        return 0.5

    def extra_repr(self) -> str:
        return f"quantile={self.quantile}"


class HingeLoss(_TwoClasses):
    """`max(1 - y * prediction, 0)`, where y is 1 for a positive target and -1 for any other."""

    kappa = 0.25

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        return _smooth_plus(1 - _margin(prediction, target), mu)

    def exact(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (1 - _margin(prediction, target)).relu()

    def curvature(self, target: Tensor | None = None) -> float:
        return 0.5

    def _margins(self, prediction: Tensor, target: Tensor) -> Tensor:
        return _margin(prediction, target)


class SquaredLoss(SmoothedLoss):
    """Half the squared error. It is smooth, so `mu` has no effect."""

    kappa = 0.0

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        return (prediction - target).square() / 2

    def curvature(self, target: Tensor | None = None) -> float:
        return 1.0


class LogisticLoss(_TwoClasses):
    """`log(1 + exp(-y * prediction))`, with y as in `HingeLoss`. It is smooth, so `mu` has no effect."""

    kappa = 0.0

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        return -functional.logsigmoid(_margin(prediction, target))

    def curvature(self, target: Tensor | None = None) -> float:
        return 0.25


class HuberLoss(SmoothedLoss):
    """Half the squared error up to `delta`, and its tangent beyond. It is smooth, so `mu` has no effect.

    Args:
        delta: In the target's units. With None, `solve` takes 1.345 robust deviations of the residual, and the module
            cannot be called.

    The delta that solve finds:
        - A robust deviation is the median size of the Huber fit's own residual, without a ridge, over 0.6745. Each
          output has its own, and printing the Solution shows it.
        - That takes three searches or more. A path, `lam` and `solve_cv` use the one that `solve` finds with no size
          given.
        - Where over half of the targets are equal it can be next to 0, and the fit is then that of the l1 loss.

    Example:
        >>> HuberLoss(1.0, "none")(torch.zeros(2), torch.tensor([0.5, 3.0]))
        tensor([0.1250, 2.5000])
    """

    kappa = 0.0
    _has_outliers = True

    def __init__(self, delta: float | None = None, reduction: str = "mean", *, mu: float = 1.0) -> None:
        super().__init__(reduction, mu=mu)
        self.delta = None if delta is None else checks.positive("delta", delta)

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        if self.delta is None:
            raise ValueError("only solve can choose HuberLoss's delta, got delta=None; pass one, as in HuberLoss(1.0)")
        return functional.huber_loss(prediction, target, reduction="none", delta=self.delta)

    def curvature(self, target: Tensor | None = None) -> float:
        return 1.0

    def extra_repr(self) -> str:
        return f"delta={self.delta}"


class PoissonLoss(SmoothedLoss):
    """`exp(prediction) - target * prediction`, for counts. The prediction is the logarithm of the rate.

    As in `torch.nn.PoissonNLLLoss`, the part that depends on the target alone is left out, so it can be negative. Above
    a prediction of 66 in float32, or 532 in float64, the exponential follows its tangent and so does not overflow.
    It is smooth, so `mu` has no effect.

    Targets need not be whole numbers, and the choice of a size allows for overdispersion. The curvature has no bound,
    so leave the step of `SPGE` to its line search.
    """

    kappa = 0.0

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        return linearised_exp(prediction) - target * prediction

    def curvature(self, target: Tensor | None = None) -> float:
        """Raise a ValueError: the curvature is the rate, which has no bound."""
        raise ValueError(
            f"{self!r} has no Lipschitz constant, since its curvature is the rate exp(prediction); use solve, or take "
            "lr=None"
        )

    def _least_dispersion(self, target: Tensor) -> Tensor:
        return (target.frac() == 0).all()  # Rates and amounts may have any units.

    def _check_target(self, target: Tensor, name: str) -> None:
        rule = f"{name} must not be negative with the Poisson loss"
        checks.refuse_rows(target < 0, target, rule, "pass counts or rates")


class MultinomialLoss(_Likelihood):
    """The cross-entropy of (..., classes) scores, for a class number from 0 in each row. `mu` has no effect.

    A class number that is no integer gives NaN, and one out of range raises torch's index error.

    In solve:
        - Classes are numbered without gaps, and an `offset` has a value for each row and class.
        - A column's coefficients add up to 0, or as nearly as `bounds` allow. `x - x[:, :1]` is statsmodels' form, with
          class 0 as the baseline.
        - `bounds` and `ridge` apply to each class's own coefficients. So without a ridge, a bound on one side alone
          changes no prediction.
        - A refit's work grows with the square of the classes times the size.

    Example:
        >>> MultinomialLoss()(torch.zeros(2, 3), torch.tensor([0, 2])).exp()
        tensor(3.)
    """

    kappa = 0.0

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        classes = target.long()
        losses = -prediction.log_softmax(-1).gather(-1, classes.unsqueeze(-1)).squeeze(-1)
        return losses.masked_fill(classes != target, math.nan)

    def curvature(self, target: Tensor | None = None) -> float:
        return 0.5

    def _widened(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if not prediction.ndim or prediction.shape[:-1] != target.shape:
            raise _mismatch(prediction, target, "pass (rows, classes) scores, and a class number for each row")
        return _widen(prediction, target)


class CoxLoss(_Likelihood):
    """The negative log partial likelihood of (rows,) scores, with Efron's rule for ties. `mu` has no effect.

    The target is (rows, 2): a time, then 1 for an event or 0 for a censored row. A higher score means an earlier event.
    The mean is over all rows, censored or not. Risk sets lie within one call, so a mini-batch has its own.

    A negative time, or an event that is not 0 or 1, gives NaN. The bound on its curvature is loose, so leave the step
    of `SPGE` to its line search.

    In solve:
        - b may also be scikit-survival's record array. `intercept=True` and `process_group` are refused, and the chosen
          columns of a sparse A are made dense.
        - Weights are scaled to a mean of 1, and count in the risk sets. Tied events share their mean weight.
        - In `solve_cv` a fold's loss is what its rows add to the training rows' likelihood, so it is above
          `Solution.loss`.

    Example:
        >>> CoxLoss("none")(torch.zeros(3), torch.tensor([[1.0, 1], [2, 0], [3, 1]])).exp()
        tensor([3., 1., 1.])
    """

    kappa = 0.0
    _ignores_shift = True

    def smoothed(self, prediction: Tensor, target: Tensor, mu: Tensor) -> Tensor:
        times, events = target.unbind(1)
        is_valid = (times >= 0) & ((events == 0) | (events == 1))
        return RiskSets(target, torch.ones_like(prediction)).losses(prediction).masked_fill(~is_valid, math.nan)

    def curvature(self, target: Tensor | None = None) -> float:
        """Return half the number of events, since one row can be in every risk set."""
        if target is None:
            raise ValueError("the curvature of CoxLoss depends on the events, got target=None; pass the targets")
        if target.shape[1:] != (2,):
            raise ValueError(f"target must hold (rows, 2) times and events, got shape {tuple(target.shape)}")
        return float(target[:, 1].sum()) / 2

    def _widened(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if prediction.ndim != 1 or target.shape != (len(prediction), 2):
            raise _mismatch(prediction, target, "pass (rows,) scores, and (rows, 2) times and events")
        return _widen(prediction, target)[0], target  # As floats, large whole times would round into ties.


def largest_mu(loss: SmoothedLoss) -> float:
    """Return the mu above which the curvature stops falling, so that a step of `lr * mu` would overshoot."""
    return loss._largest_mu


def _smooth_abs(s: Tensor, mu: Tensor) -> Tensor:
    """The paper's theta: `s^2 / (2 mu) + mu / 2` within mu of zero, and `|s|` beyond."""
    near = s.abs() <= mu
    return torch.where(near, (s * near).square() / (2 * mu) + mu / 2, s.abs())


def _smooth_plus(s: Tensor, mu: Tensor) -> Tensor:
    """The paper's smoothing of `max(s, 0)`: `(s + mu)^2 / (4 mu)` within mu of zero."""
    return (_smooth_abs(s, mu) + s) / 2


def _margin(prediction: Tensor, target: Tensor) -> Tensor:
    return torch.where(target > 0, prediction, -prediction)


def _mismatch(prediction: Tensor, target: Tensor, way_out: str) -> ValueError:
    return ValueError(
        f"prediction has shape {tuple(prediction.shape)} but target has shape {tuple(target.shape)}; {way_out}"
    )


def _widen(prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return both in one dtype of at least float32, which a small mu needs."""
    dtype = torch.promote_types(torch.promote_types(prediction.dtype, target.dtype), torch.float32)
    return prediction.to(dtype), target.to(dtype)
