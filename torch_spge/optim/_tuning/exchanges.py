"""Improving a support: fit it with some candidates ("widen"), keep the largest coefficients, and fit those ("refit").

Each function sets up the next stage and returns True, or returns False if no exchange is left to try.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .._closure import read_together
from .state import RULE, Fit, State
from .support import largest

_MOST_EXCHANGES = 30  # In one search, since the size last fell. Few of them gain.
_SEED = 1e-2  # Of a candidate's own step. It starts there, since a zero would never move.


class _Exchange(NamedTuple):
    """One way to another support.

    Attributes:
        added: The number of candidates, or None for the rule's.
        change: That of the size, or None to keep each coefficient that seems to pay the criterion's price.
        in_halves: Whether to drop half of the excess at a time. Like columns share a coefficient until some have gone.
        replaces: The old coefficient that goes, counted from the smallest, however small the candidate is. Size is only
            a rough guide to what a coefficient is worth.
        drops_twin: Whether one of the two most alike in size goes. Copies of a column take equal shares.
    """

    added: int | None
    change: int | None
    in_halves: bool = False
    replaces: int | None = None
    drops_twin: bool = False


_SWAPS = tuple(_Exchange(1, 0, replaces=rank) for rank in range(3))
_AT_ONE_SIZE = _Exchange(None, 0), _Exchange(None, 0, in_halves=True)
_TO_OTHER_SIZES = (
    *(_Exchange(None, None), _Exchange(0, -1), _Exchange(1, 1)),
    *(_Exchange(None, -1, in_halves=True), _Exchange(0, -1, drops_twin=True)),
)


def begin(state: State, fit: Fit) -> bool:
    """Start from the end of a search; or without a size, from the best fit, if that is new or gets another mu."""
    progress = state.progress
    progress.exchange = progress.exchanges = 0
    if progress.size is not None:
        return _widen(state, fit)
    if not progress.has_gained and state.pace.robust:
        return False
    state.start_at_best()
    return _fit(state, "refit", state.coefficients.sizes() > 0, state.start_here())


def after_widening(state: State, fit: Fit) -> bool:
    """Refit on the largest coefficients, unless those are the best fit's and would be fitted alike."""
    progress, best, coefficients = state.progress, state.best, state.coefficients
    (_, change, in_halves, replaces, drops_twin), sizes = _exchanges(state)[progress.exchange], coefficients.sizes()
    # The best candidate of pure noise gains about `chance * log(count)`. More than that from each is signal.
    by_chance = max((fit.nonzeros - progress.best_size) * math.log(coefficients.count), 1) * best.chance
    progress.is_clear &= best.loss - fit.summary.loss <= by_chance
    is_old = coefficients.sizes(state.best_point) > 0
    if replaces is not None and replaces < progress.best_size < fit.nonzeros:
        weakest = sizes.where(is_old, math.inf).topk(replaces + 1, largest=False).indices
        sizes = sizes.scatter(0, weakest[-1:], 0)
    if drops_twin and fit.nonzeros > 1:
        ranked = sizes.topk(fit.nonzeros)
        twin = (ranked.values[1:] / ranked.values[:-1]).argmax(0, keepdim=True)
        sizes = sizes.scatter(0, ranked.indices[twin], 0)
    if change is None:
        mask = best.curvature * sizes.square() > best.chance * state.cost(1)
    else:
        size = max(_size(state) + change, 0)
        if in_halves and (excess := (fit.nonzeros - size) // 2) > 0:
            return _fit(state, "widen", largest(sizes, size + excess), fit)
        mask = largest(sizes, size, fit.descent)
    changes = (mask != is_old).sum()
    is_new = progress.best_size < 0 or not (state.pace.robust or progress.has_gained)
    if is_new or read_together([changes], state.observer.process_group)[0]:
        return _fit(state, "refit", mask, fit)
    return _next(state, None)


def after_refit(state: State, fit: Fit) -> bool:
    """Judge a refit. Without a size the first is that of the best stage, and takes its place."""
    progress = state.progress
    is_first = progress.size is None and progress.has_gained and not progress.exchanges
    change = fit.nonzeros - progress.best_size if progress.size is None else 0
    is_notable = is_first or change or fit.is_well_below(state.best)
    if not (state.offer(fit, always=is_first) and is_notable):
        return _next(state, None)
    return _next(state, fit, is_smaller=change < 0 and not is_first)


def refill(state: State, fit: Fit, least_gain: float) -> bool:
    """Free the steepest zeros, if a converged last fit has fewer nonzeros than were asked for and more would help.

    A coefficient leaves the support when it would change its sign, or reaches a bound of 0. As in an active set method,
    it or another then comes in, for as long as that lowers the loss by `least_gain`.
    """
    progress, own = state.progress, fit.summary
    if progress.size is None or fit.nonzeros >= progress.size or fit.steepest <= own.curvature * own.resolution:
        return False
    if progress.exchanges and state.best.loss - own.loss <= least_gain:
        return False
    progress.exchanges += 1
    state.offer(fit, always=True)
    _set_support(state, largest(state.coefficients.sizes(), progress.size, fit.descent), fit)
    return True


def _next(state: State, gain: Fit | None, is_smaller: bool = False) -> bool:
    """Begin the first exchange again after a notable gain, and otherwise the next one."""
    progress = state.progress
    progress.exchange = 0 if gain else progress.exchange + 1
    progress.exchanges = 1 if is_smaller else progress.exchanges + 1
    if progress.exchange >= len(_exchanges(state)) or progress.exchanges > _MOST_EXCHANGES or not progress.has_gained:
        return False
    if gain is None:
        state.start_at_best()
    return _widen(state, gain or state.start_here())


def _widen(state: State, fit: Fit) -> bool:
    """Fit the largest coefficients, and as many of the steepest zeros as make up the exchange's count."""
    added, size = _exchanges(state)[state.progress.exchange].added, _size(state)
    if added == 0:
        return after_widening(state, fit)
    count = RULE.candidate_count(size) if added is None else size + added
    return _fit(state, "widen", largest(state.coefficients.sizes(), count, fit.descent), fit)


def _fit(state: State, phase: str, mask: Tensor, fit: Fit) -> bool:
    _set_support(state, mask, fit)
    state.enter(phase)
    state.start_here()
    state.hold_support()
    return True


def _set_support(state: State, mask: Tensor, fit: Fit) -> None:
    """Zero the coefficients outside of `mask`, and move the zeros inside it a little way downhill."""
    state.coefficients.restrict(mask, fit.descent * (_SEED / fit.summary.curvature))


def _exchanges(state: State) -> tuple[_Exchange, ...]:
    if state.progress.size is None:
        return _TO_OTHER_SIZES + _AT_ONE_SIZE + (() if state.progress.is_clear else _SWAPS)
    return _AT_ONE_SIZE[:1] if state.progress.is_clear else _AT_ONE_SIZE + _SWAPS


def _size(state: State) -> int:
    return state.progress.best_size if state.progress.size is None else state.progress.size
