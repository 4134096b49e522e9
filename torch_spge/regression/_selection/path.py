"""A fit for each of many sizes."""

from .._problem.fit import Fit, Point
from .._search.continuation import Pace, search
from .._search.exchange import exchange
from .._search.run import Run
from .._search.trim import ranking, trim_and_refit


def path(run: Run, sizes: list[int], x0: Point | None) -> list[Fit]:
    """Return a fit for each size. One search ranks the terms, and each size starts from it and from the last."""
    problem = run.problem
    sizes = [min(size, problem.largest_size) for size in sizes]
    searched: list[int] = []
    coherence = 0.0
    if max(sizes):
        point, coherence = search(run, max(sizes), Pace(run.settings.careful_fall))
        searched = ranking(problem, point)
    given = [] if x0 is None else ranking(problem, x0)
    fit, fits = trim_and_refit(problem, problem.origin(), 0), {}
    for k in sorted(set(sizes)):
        fit = exchange(run, fit, k, coherence, hint=searched[:k]).fit
        if given:
            fit = exchange(run, fit, k, coherence, hint=given[:k]).fit
        fits[k] = fit
    return [fits[size] for size in sizes]
