"""Where a search stands: the present fit, the best one so far, and the penalty and the loss of the coming stage."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ... import _criterion
from ..._continuation import Continuation, Pace
from ...losses import largest_mu
from .._closure import assign, copy_of, read_together
from .observer import Observation, Observer
from .summary import Elements, Summary
from .support import Coefficients

RULE = Continuation()

_CLEAR_MARGIN = 3.0  # The weakest coefficient over the best other one's step, from which an answer can be clear.
_NOTABLE_SHARE = 0.05  # Among thousands of coefficients there is always a little noise left to fit.
_NARROWING = 1 / 3  # mu's factor from stage to stage, in a fit that starts from the mean residual.
_HOLD = 1e10  # The noise over v, and the threshold over the noise, where no zero may move and nothing else be shrunk.


class Fit(NamedTuple):
    """The point in the parameters, in standardised units.

    Attributes:
        descent: See `Coefficients.descent`. `steepest` is its largest size.
        large: The number of coefficients that have reached v.
        weakest: The smallest size of a nonzero.
    """

    summary: Summary
    descent: Tensor
    nonzeros: int
    large: int
    weakest: float
    steepest: float

    def is_well_below(self, other: Summary) -> bool:
        """Whether its loss is lower than another by more than one useless coefficient, or a share of its own, gains."""
        own = self.summary
        return other.loss - own.loss > max(own.chance, own.chance * _NOTABLE_SHARE * self.nonzeros, own.rounding)


@dataclass
class Progress:
    """The plain values that a search remembers. They are saved under these names.

    Attributes:
        size: The number of nonzeros that is asked for, or None.
        from_zero: Whether the search starts there. Otherwise the model is a network.
        stages: Those that this phase has had.
        pace: The place of this search's among the rule's.
        exchange: The place of the one that is being tried. `exchanges` counts those of this search, or the finish's.
        threshold: The penalty's slope over the curvature. `first_threshold` is that at the start of the growth.
        bias: See `Elements.smoothing_bias`.
        limit: The largest size that the criterion can judge.
        best_size: The nonzeros of the best fit, or -1 before there is one.
        is_clear: Whether that fit is so far ahead that little else is worth trying.
        has_gained: Whether this search has improved on it.
        was_cut_short: Whether the run has ended for lack of steps.
    """

    size: int | None
    from_zero: bool
    phase: str = "new"
    stages: int = 0
    pace: int = 0
    exchange: int = 0
    exchanges: int = 0
    threshold: float = 0.0
    first_threshold: float = 0.0
    v: float = 1.0
    bias: float = 0.0
    limit: int = 0
    best_size: int = -1
    is_clear: bool = False
    has_gained: bool = False
    was_cut_short: bool = False


class State:
    """What all phases of a run work on.

    Attributes:
        now: The summary of the coming stage's start. `best` is that of `best_point`.
    """

    def __init__(self, observer: Observer, coefficients: Coefficients, progress: Progress) -> None:
        self.observer, self.coefficients, self.progress = observer, coefficients, progress
        self.now = self.best = Summary()
        self.best_point = copy_of(coefficients.params)

    @property
    def mu(self) -> float:
        """The smoothing that suits the coming stage."""
        loss = self.observer.loss
        return min(self.now.width, largest_mu(loss)) if loss.kappa else 1.0

    @property
    def paces(self) -> list[Pace]:
        """The searches to try in turn. A network has only its own weights to start from, and so one."""
        return RULE.paces(self.observer.loss._has_outliers)[: None if self.progress.from_zero else 1]

    @property
    def pace(self) -> Pace:
        return self.paces[self.progress.pace]

    @property
    def least_share(self) -> float:
        """The share of the mean residual that mu must not fall below.

        Once half the rows fit, the median makes mu and so the steps tiny, though the other rows may be signal. So the
        pace that knows no outliers starts each fit from the mean.
        """
        phase = self.progress.phase
        if self.pace.robust or phase in ("finish", "done"):
            return 0.0
        return 1.0 if phase == "grow" else _NARROWING**self.progress.stages

    def rewrite(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the loss gets: until the last phase its convex stand-in, and under a penalty no outliers."""
        loss, phase, bias = self.observer.loss, self.progress.phase, self.progress.bias
        if phase in ("finish", "done"):
            return prediction, target
        prediction, target = loss._relaxed(prediction, target)
        if phase in ("grow", "shrink") and loss._has_outliers and self.pace.robust and prediction.shape == target.shape:
            reach, residual = RULE.outlier_cutoff * self.now.width, prediction.detach() - target
            prediction = prediction.where(residual.abs() <= reach, target + residual.sign() * reach)
        return (prediction + bias * self.mu if bias else prediction), target

    def observe(self) -> Observation:
        """Call the closure as the coming stage would."""
        if self.progress.phase not in ("finish", "done"):  # There the H test owns mu.
            self.observer.loss.mu = self.mu
        return self.observer.observe(self.rewrite)

    def measure(self, at: Observation, least_share: float = 0.0) -> Fit:
        """Return the present fit, with two waits for the device."""
        coefficients, progress, group = self.coefficients, self.progress, self.observer.process_group
        sizes, descent = coefficients.sizes(), coefficients.descent(at.gradient)
        counts = sizes.count_nonzero(), (sizes >= progress.v).sum()
        extremes = sizes.where(sizes > 0, sizes.max()).min(), descent.abs().max()
        nonzeros, large, weakest, steepest = read_together([*counts, *extremes], group)
        elements = Elements(self.observer.loss, at, group)
        summary = elements.summary(min(round(large), progress.limit), coefficients.rounding(), least_share)
        return Fit(summary, descent, round(nonzeros), round(large), weakest, steepest)

    def start_here(self, at: Observation | None = None) -> Fit:
        """Make the present point the start of the coming stage, and return its fit."""
        fit = self.measure(at or self.observe(), self.least_share)
        self.now = fit.summary
        return fit

    def start_at_best(self) -> None:
        """Make the best point the start of the coming stage."""
        assign(self.best_point)
        self.now = self.best

    def enter(self, phase: str) -> None:
        self.progress.phase, self.progress.stages = phase, 0

    def hold_support(self) -> None:
        """Set a penalty that meets the paper's condition: its slope is above any gradient, so no zero moves."""
        self.progress.threshold, self.progress.v = self.now.width * _HOLD, self.now.width / _HOLD

    def offer(self, fit: Fit, always: bool = False) -> bool:
        """Make the present point the best if it is better, or `always`. Return whether it now is."""
        progress, own, best = self.progress, fit.summary, self.best
        is_better = own.loss < best.loss
        if progress.size is None and progress.best_size >= 0:
            fall = _criterion.fall_in_deviance(best.judged_loss - own.judged_loss, 1, best.chance, own.chance)
            is_better = fit.nonzeros <= progress.limit and fall > self.cost(fit.nonzeros - progress.best_size)
        if not (is_better or always):
            return False
        step = fit.steepest / own.curvature
        progress.is_clear = step <= own.resolution or fit.weakest > _CLEAR_MARGIN * step
        progress.best_size, progress.has_gained = fit.nonzeros, True
        self.best, self.best_point = own, copy_of(self.coefficients.params)
        return True

    def cost(self, size: int) -> float:
        """Return what the criterion charges for so many more nonzeros, in chi-squareds."""
        count = self.coefficients.count  # A network's units can trade places, so it has far fewer distinct choices.
        return _criterion.cost(size, size, int(self.best.rows), count if self.progress.from_zero else math.isqrt(count))
