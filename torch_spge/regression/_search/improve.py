"""The one loop that improves a fit: proposers suggest supports, a refit judges them, and one budget ends it."""

import heapq
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from .._problem.fit import Fit
from .._quadratic.supports import supports_of
from .._refit.refit import Refits
from . import work
from .proposers import PROPOSERS, swaps
from .run import Run
from .state import Proposals, Search
from .verdict import Verdict


class Outcome(NamedTuple):
    """The best fit that a search found, and the verdict on it."""

    fit: Fit
    verdict: Verdict


def improve(
    run: Run, fit: Fit, k: int, coherence: float, *, only_swaps: bool, hint: Sequence[int] = (), effort: float = 1.0
) -> Outcome:
    """Return a fit of at most k terms that is no worse than this one. It is a variable neighbourhood search.

    Swaps follow each gain, whatever the budget. The other proposers take turns, and one that has ended may go on after
    another's gain.

    Args:
        coherence: The largest correlation between two columns that SPGE has seen.
        only_swaps: Whether to end where no swap helps, even if the fit is in doubt.
        hint: Terms to try as a second start.
        effort: The share of the usual budget.
    """
    search, names = Search(run, fit, k, coherence, hint, effort), run.settings.proposers
    proposers = [] if only_swaps else [PROPOSERS[name] for name in names if name != "swaps"]
    waiting, needs_swaps = deque(proposers), k > 0 and "swaps" in names
    while needs_swaps or (waiting and search.has_budget and not search.verdict.is_clear):
        proposer = swaps if needs_swaps else waiting.popleft()
        if (proposals := proposer(search)) is None:
            continue
        better = _judged(search, proposals)
        needs_swaps, search.idle_rounds = better is not None, search.idle_rounds + 1
        if better is not None:
            is_last = search.only_fits_noise(better)  # Such swaps would go on and on.
            search.accept(better)
            if is_last:
                break
            waiting.extend([other for other in proposers if other not in waiting and other is not proposer])
        if proposals.has_more:
            waiting.append(proposer)
    return Outcome(search.fit, search.verdict)


def _judged(search: Search, proposals: Proposals) -> Fit | None:
    """Return the best of the new proposals if it beats the fit. Of many, a few cheap steps choose those to refit."""
    problem, settings, fit, quadratic = search.problem, search.settings, search.fit, proposals.quadratic
    supports = proposals.supports[: 1 if problem.is_quadratic else None]  # The model of least squares is exact.
    supports = [own for own in dict.fromkeys(supports) if own not in search.seen]
    if not (supports := supports[: search.run.side_by_side(len(supports), search.k)]):
        return None
    if len(supports) <= settings.finalists:
        batch, start = quadratic.batch(supports), supports_of(quadratic, quadratic.pool.members(supports)).x
    else:
        batch, (start, _, values) = search.rough_fits(quadratic, supports)
        losses = problem.decide(values.tolist)
        search.seen.update(zip(supports, losses, strict=True))
        # For a smooth loss those were Newton's steps, which leave less to gain than a term would.
        ceiling = math.inf if problem.family.loss.kappa else fit.loss + search.verdict.chance + search.verdict.gain
        best = heapq.nsmallest(settings.finalists, range(len(losses)), key=losses.__getitem__)
        if not (places := [place for place in best if losses[place] < ceiling]):
            return None
        batch, start = batch.select(places), start[places]
    refits = Refits(problem, batch, start)
    search.work += work.of_refits(problem, search.k, len(start))
    search.seen.update(zip(batch.terms, refits.losses, strict=True))
    return refits.best() if min(refits.losses) < fit.loss - problem.least_gain(fit.loss) else None
