"""Least-squares fits of rising sizes from one pool. One support grows and swaps, by updates alone."""

import torch

from .._data.batches import picked
from .._problem.fit import Fit
from .._refit.refit import Refits
from . import moves
from .candidates import gather_pool
from .run import Run
from .supports import supports_of
from .trim import Ranking


def walk(run: Run, fit: Fit, sizes: list[int], ranking: Ranking, coherence: float) -> list[Fit]:
    """Return a fit for each size, going on from a smaller one. Where a ranking's leading terms win, it jumps."""
    problem, settings, slots = run.problem, run.settings, sizes[-1]
    leading, from_first = ranking.terms[:slots], problem.ranks.from_first
    # Strong terms that are not in the fit yet would drown the merits of the later candidates.
    (centre,) = ranking.points([len(leading)], steps=0) if len(leading) > len(fit.terms) else [fit]
    pool = gather_pool(
        run, centre, slots, [*fit.terms, *leading], coherence, wanted=slots + settings.stretch_candidates
    )
    least_gain, no_terms = problem.least_gain(fit.loss), supports_of(pool, pool.members([()])).values()
    support, size = supports_of(pool, pool.members([fit.terms], slots)), len(fit.terms)
    members, coefficients = [], []
    for k in sizes:
        for _ in range(k - size):
            moves.grow(support, least_gain)
        if k <= len(leading) and from_first(no_terms - sum(ranking.costs[:k]) < support.values() - least_gain):
            support = supports_of(pool, pool.members([leading[:k]], slots))
        for _ in range(moves.MOST_SWAPS if k <= settings.large else settings.large_swaps):
            if not (k and moves.swap(support, k, least_gain)):
                break
        size = k
        members.append(support.members)
        coefficients.append(support.coefficients())

    supports, fits = [pool.terms_of(own) for own in torch.cat(members).tolist()], []
    count = run.rivals_afforded(len(sizes), 0)  # They share the pool's columns.
    for first in range(0, len(sizes), count):
        part = supports[first : first + count]
        start = picked(torch.cat(coefficients[first : first + count]), pool.positions(pool.members(part)))
        refits = Refits(problem, pool.batch(part), start)
        fits += [refits.fit(place) for place in range(len(part))]
    return fits
