"""The phases of a run, and what follows each stage. The optimizer takes the steps in between.

    from zero    intercept -> grow --.     .--- exchanges ---.
                                      +--> widen  ->  refit --+--> finish -> done
    a network    shrink -------------'

If the answer from zero is not clear, a search at another pace comes before the finish. Without a size, `grow` and
`shrink` offer each stage to the criterion, and the exchanges start from its choice.
"""

import math

from ... import _criterion
from .._closure import read_together, restoring
from . import exchanges, scales
from .state import RULE, Fit, State
from .summary import Elements, Summary
from .support import largest

_FIRST_SHRINKAGE = 1e-2  # A network's first threshold, over its error per weight. It trains under that nearly freely.
_RISE = 1.07  # That threshold's factor from stage to stage. It is slow, so that the other weights can make up.
_SPARED_SHARE = 0.5  # Without a size, the share of a network's nonzeros that is not shrunk.
_MOST_SKEW = 1e3  # A mu this far below the mean residual hardly moves the rows that do not fit yet.
_REFIT_STAGES = 20  # At most. A fit that takes longer is of columns that are all but dependent.


def begin(state: State) -> None:
    """Measure the model's units, and set up the first stage."""
    coefficients, observer, progress = state.coefficients, state.observer, state.progress
    if progress.from_zero:
        coefficients.clear(coefficients.params)
    at = state.observe()
    if progress.from_zero:
        coefficients.metric = scales.linear_metric(observer, at, coefficients.unbounded)
    else:
        coefficients.clear([param for param in coefficients.weights if param not in at.gradient])  # No step moves them.
        coefficients.metric = scales.network_metric(observer, at)
    fit = state.start_here(at)
    progress.bias = Elements(observer.loss, at, observer.process_group).smoothing_bias(state.mu)
    progress.limit = _criterion.size_limit(coefficients.count, int(state.now.rows))
    if progress.from_zero or progress.size == 0:
        return _begin_search(state)
    state.enter("shrink")
    progress.threshold = _FIRST_SHRINKAGE * state.now.width / math.sqrt(progress.size or progress.limit or 1)
    _shrink(state, fit)


def advance(state: State) -> None:
    """Set up what follows the stage that has just ended."""
    progress, coefficients, before, at = state.progress, state.coefficients, state.now, state.observe()
    progress.stages += 1
    if progress.phase == "shrink":
        coefficients.metric = scales.network_metric(state.observer, at, coefficients.metric, progress.stages)
    fit = state.start_here(at)
    if progress.phase == "grow":
        _grow(state, fit)
    elif progress.phase == "shrink":
        _shrink(state, fit)
    elif _is_unfinished(state, fit, before):
        state.hold_support()
    elif progress.phase == "intercept":
        _begin_growth(state)
    elif not (exchanges.after_widening if progress.phase == "widen" else exchanges.after_refit)(state, fit):
        _end_search(state)


def cut_short(state: State) -> None:
    """End the run, with the best answer so far in the parameters."""
    progress, coefficients = state.progress, state.coefficients
    if progress.phase != "finish" and progress.best_size >= 0:
        state.start_at_best()
    elif progress.size is not None:
        coefficients.restrict(largest(coefficients.sizes(), progress.size))
    progress.phase, progress.was_cut_short = "done", True
    state.hold_support()


def _is_unfinished(state: State, fit: Fit, before: Summary) -> bool:
    """Whether a fit on a held support still gains, or has a mu that is still on its way down from the mean residual."""
    is_wide = state.least_share * min(fit.summary.skew, _MOST_SKEW) > 1
    return is_wide or (fit.is_well_below(before) and state.progress.stages < _REFIT_STAGES)


def _begin_search(state: State) -> None:
    """Fit the parameters that are not penalised, with all others at zero."""
    state.coefficients.drop_all()
    state.progress.has_gained = False
    state.enter("intercept")
    if state.progress.pace:
        state.start_here()
    if state.coefficients.free:
        state.hold_support()
    else:
        _begin_growth(state)


def _begin_growth(state: State) -> None:
    progress = state.progress
    if not progress.size:
        state.offer(state.measure(state.observe()))
    if progress.size == 0:
        return _finish(state)
    state.enter("grow")
    if not state.pace.robust:
        state.start_here()  # This pace has a wider mu, under which the next call takes the gradient.
    fit = state.start_here()
    progress.threshold = progress.first_threshold = fit.steepest / state.now.curvature
    _grow(state, fit)


def _grow(state: State, fit: Fit) -> None:
    """Lower the threshold, until enough coefficients are large or v is within the noise."""
    progress, coefficients = state.progress, state.coefficients
    if progress.size is None and progress.stages and fit.large <= progress.limit:
        with restoring(coefficients.params, always=True):  # The criterion judges the large coefficients alone.
            coefficients.restrict(coefficients.sizes() >= progress.v)
            state.offer(state.measure(state.observe()))
    lower = RULE.next_threshold(progress.threshold, progress.first_threshold, state.pace)
    is_in_noise = state.now.curvature * progress.v**2 < state.now.chance
    has_enough = progress.stages and (is_in_noise or fit.large >= (progress.size or progress.limit))
    if lower is not None and not has_enough:
        progress.threshold, progress.v = lower, RULE.v(lower)
    elif not exchanges.begin(state, fit):
        _end_search(state)


def _shrink(state: State, fit: Fit) -> None:
    """Raise the threshold, with v at the smallest coefficient that is spared, until no other one is left.

    Few are spared while the network is dense: units that do one job would never merge if their weights were.
    """
    progress, coefficients = state.progress, state.coefficients
    if progress.size is None and fit.nonzeros <= progress.limit:
        state.offer(fit)
    spared = int(fit.nonzeros * _SPARED_SHARE)
    if progress.size and fit.nonzeros:
        spared = min(math.ceil(progress.size**2 / fit.nonzeros), fit.nonzeros)
    if spared and (fit.nonzeros > spared or not progress.stages):
        sizes = coefficients.sizes().topk(spared, sorted=False).values
        (progress.v,) = read_together([sizes.min()], state.observer.process_group)
        progress.threshold *= _RISE
        if progress.threshold < progress.v or progress.size is None or not progress.stages:
            return
    if progress.size is None:
        coefficients.drop_all()
        state.offer(state.start_here())
    exchanges.begin(state, fit)


def _end_search(state: State) -> None:
    """Go on to the next pace that may find more.

    Without a size, even a clear fit may have taken some of the signal for outliers: no weak coefficient shows that.
    So may one that fits most rows exactly, and the others not at all.
    """
    progress = state.progress
    for place, pace in list(enumerate(state.paces))[progress.pace + 1 :]:
        if not progress.is_clear or (not pace.robust and (progress.size is None or state.best.skew > _MOST_SKEW)):
            progress.pace = place
            return _begin_search(state)
    _finish(state)


def _finish(state: State) -> None:
    """Go back to the best fit, without the coefficients that are only rounding."""
    state.start_at_best()
    state.coefficients.restrict(state.coefficients.sizes() > state.best.resolution)
    state.enter("finish")
    state.progress.exchanges = 0
    state.hold_support()
