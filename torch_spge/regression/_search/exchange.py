"""Exchange: let the quadratic model propose other supports, and keep what a refit confirms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._problem.fit import Fit
from . import moves
from .candidates import gather_pool
from .moves import Valued
from .rivals import Rivals
from .run import Run
from .supports import supports_of
from .verdict import Verdict, judge


class Outcome(NamedTuple):
    """A fit that no proposal improves, and the verdict on it."""

    fit: Fit
    verdict: Verdict


def exchange(run: Run, fit: Fit, k: int, coherence: float, hint: Sequence[int] = ()) -> Outcome:
    """Improve a fit of at most k terms by the swaps that the model favours.

    Args:
        coherence: The largest correlation between two columns that a search has seen.
        hint: Terms to try as a second start.
    """
    problem, settings = run.problem, run.settings
    if not (k and settings.exchange):
        return Outcome(fit, Verdict(math.inf, 0.0, 0.0, 0.0, is_clear=True, is_plausible=True, has_core=False))
    rivals = Rivals(run, fit)
    for _ in range(settings.most_rounds):
        pool, least_gain = gather_pool(run, fit, k, hint, coherence), problem.least_gain(fit.loss)
        current = supports_of(pool, pool.members([fit.terms], k))
        verdict = judge(run, fit, current, coherence)
        if not (hint or verdict.swap > least_gain):
            break
        # An inexact model's best may be several swaps away, and wrong where the first is right.
        proposals = [] if problem.is_quadratic else [Valued(*(part[0] for part in moves.neighbours(current, 1)))]
        ceiling, starts = current.values() - least_gain, [fit.terms, hint] if hint else [fit.terms]
        supports = supports_of(pool, pool.members(starts, k)) if hint else current
        proposals.append(moves.descend(moves.filled(supports, k - min(map(len, starts)), least_gain), least_gain))
        better = rivals.challenge(fit, pool, proposals, ceiling, count=1 if problem.is_quadratic else len(starts) + 1)
        if better is None:
            break
        fall, fit, hint = fit.loss - better.loss, better, ()
        run.monitor.fitted(fit)
        if k > settings.large and fall < settings.large_fall * k * verdict.chance:
            break
    return Outcome(fit, verdict)
