"""A fit for each of many sizes."""

import torch

from ..._continuation import Pace
from .._data.batches import slices
from .._problem.fit import Fit, Point
from .._quadratic import moves
from .._quadratic.pool import Support
from .._quadratic.quadratic import Quadratic
from .._quadratic.supports import supports_of
from .._refit.refit import Refits
from .._search.candidates import model_at
from .._search.improve import improve
from .._search.prove import Answer, Prover
from .._search.ranking import Ranking, trim_and_refit
from .._search.run import Run
from .._search.start import continuation
from .._search.subset import best_subset
from .._search.verdict import has_core


def path(run: Run, sizes: list[int], x0: Point | None) -> list[Answer]:
    """Return an answer for each size. One search ranks the terms, and each size starts from it and from the last."""
    problem, prover = run.problem, Prover(run)
    sizes = [min(size, problem.largest_size) for size in sizes]
    waiting = sorted(set(sizes))
    if len(waiting) == 1:
        return [best_subset(run, waiting[0], x0)] * len(sizes)
    ranking, coherence = _ranking(run, waiting[-1])
    given = [] if x0 is None else Ranking.of(run, x0).terms
    answers: dict[int, Answer] = {}
    fit, reached = trim_and_refit(run, problem.origin(), 0), 0
    while waiting:
        # A pool serves as many sizes as it has candidates. Further on, those have been used or gone stale.
        stretch = [k for k in waiting if k <= reached + run.settings.candidates]
        if problem.is_quadratic and len(stretch) > 1:
            fits = _stepwise(run, fit, stretch, ranking, coherence)
        else:
            stretch = waiting[:1]
            fits = [improve(run, fit, stretch[0], coherence, only_swaps=True, hint=ranking.terms[: stretch[0]]).fit]
        for k, found in zip(stretch, fits, strict=True):
            fit = found if found.loss < fit.loss else fit
            if given:
                fit = improve(run, fit, k, coherence, only_swaps=True, hint=given[:k]).fit
            answers[k] = prover.best(fit, k)
            fit = answers[k].fit
            run.monitor.fitted(fit)
        reached, waiting = stretch[-1], waiting[len(stretch) :]
    return [answers[size] for size in sizes]


def _ranking(run: Run, largest: int) -> tuple[Ranking, float]:
    """Return the ranking of a search's terms, and its coherence. Beyond a clear core, any order will do."""
    settings = run.settings
    found = continuation(run, min(largest, settings.first_size), Pace(settings.quick_fall), is_quick=True)
    ranking = Ranking.of(run, found.point)
    if not (has_core(settings, ranking.costs) or run.monitor.is_cut_short):
        found = continuation(run, largest, Pace(settings.careful_fall))
        ranking = Ranking.of(run, found.point)
    return ranking, found.coherence


def _stepwise(run: Run, fit: Fit, sizes: list[int], ranking: Ranking, coherence: float) -> list[Fit]:
    """Return least-squares fits of rising sizes from one pool. Its model is exact, so no swap needs a refit."""
    problem, settings, leading = run.problem, run.settings, ranking.terms[: sizes[-1]]
    # Strong terms that are not in the fit yet would drown the merits of the later candidates.
    (centre,) = ranking.points([len(leading)], steps=0) if len(leading) > len(fit.terms) else [fit]
    including = {*fit.terms, *leading}
    size = max(run.gatherable(sizes[-1] + settings.wide_pool // 2, sizes[-1]), len(including) + settings.finalists)
    quadratic = model_at(run, centre, including, size, by_gain=coherence > settings.coherent)
    supports = problem.decide(lambda: _swapped(run, quadratic, fit, sizes, ranking))
    fits: list[Fit] = []
    count = run.side_by_side(len(sizes), 0)  # They share the pool's columns.
    for part in slices(len(sizes), count):
        batch = quadratic.batch(supports[part])
        refits = Refits(problem, batch, problem.zeros(batch.index))
        fits += map(refits.fit, range(len(batch.terms)))
    return fits


def _swapped(run: Run, quadratic: Quadratic, fit: Fit, sizes: list[int], ranking: Ranking) -> list[Support]:
    """Return a support for each size, by swaps into one more slot at a time. Where the ranking wins, it jumps there."""
    pool, least_gain, size = quadratic.pool, run.problem.least_gain(fit.loss), len(fit.terms)
    no_terms = supports_of(quadratic, pool.members([()])).values()
    support, members = supports_of(quadratic, pool.members([fit.terms], sizes[-1])), []
    for k in sizes:
        for slots in range(size + 1, k + 1):
            moves.make_swap(support, moves.best_swap(support, slots), least_gain)
        if k <= len(ranking.terms) and no_terms - sum(ranking.costs[:k]) < support.values() - least_gain:
            support = supports_of(quadratic, pool.members([ranking.terms[:k]], sizes[-1]))
        # A large support could swap terms that fit noise at great length, and the next size goes on from here.
        for _ in range(moves.MOST_SWAPS if k <= moves.MOST_SWAPS else 1):
            if not (k and (swap := moves.best_swap(support, k)).gain > least_gain):
                break
            moves.make_swap(support, swap, least_gain)
        size = k
        members.append(support.members)
    return pool.supports(torch.cat(members))
