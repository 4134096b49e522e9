"""A fit for each of many sizes."""

from ..._continuation import Pace
from .._problem.fit import Point
from .._search.continuation import search
from .._search.enumeration import Answer, Enumeration
from .._search.exchange import exchange
from .._search.restarts import restart
from .._search.run import Run
from .._search.subset import best_subset
from .._search.trim import Ranking, trim_and_refit
from .._search.verdict import has_core
from .._search.walk import walk


def path(run: Run, sizes: list[int], x0: Point | None) -> list[Answer]:
    """Return an answer for each size. One search ranks the terms, and each size starts from it and from the last."""
    problem, enumeration = run.problem, Enumeration(run)
    sizes = [min(size, problem.largest_size) for size in sizes]
    waiting = sorted(set(sizes))
    if len(waiting) == 1:
        return [best_subset(run, waiting[0], x0)] * len(sizes)
    ranking, coherence = _ranking(run, waiting[-1])
    given = [] if x0 is None else Ranking.of(run, x0).terms
    answers: dict[int, Answer] = {}
    fit, reached = trim_and_refit(run, problem.origin(), 0), 0
    while waiting:
        stretch = [k for k in waiting if k <= reached + run.settings.stretch]
        if problem.is_quadratic and len(stretch) > 1:
            fits = walk(run, fit, stretch, ranking, coherence)
        else:
            stretch = waiting[:1]
            fits = [exchange(run, fit, stretch[0], coherence, hint=ranking.terms[: stretch[0]]).fit]
        for k, found in zip(stretch, fits, strict=True):
            fit = found if found.loss < fit.loss else fit
            if given:
                fit = exchange(run, fit, k, coherence, hint=given[:k]).fit
            answers[k] = enumeration.best(restart(run, fit, run.settings.effort), k)
            fit = answers[k].fit
            run.monitor.fitted(fit)
        reached, waiting = stretch[-1], waiting[len(stretch) :]
    return [answers[size] for size in sizes]


def _ranking(run: Run, largest: int) -> tuple[Ranking, float]:
    """Return the ranking of a search's terms, and its coherence. Beyond a clear core, any order will do."""
    settings = run.settings
    found = search(run, min(largest, settings.quick_reach), Pace(settings.quick_fall))
    ranking = Ranking.of(run, found.point)
    if not (has_core(settings, ranking.costs) or run.budget.exhausted):
        found = search(run, largest, Pace(settings.careful_fall))
        ranking = Ranking.of(run, found.point)
    return ranking, found.coherence
