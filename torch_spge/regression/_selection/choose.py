"""The fit whose size a criterion likes best."""

import math

from .._problem.fit import Fit, Point
from .._search.continuation import Pace, search
from .._search.exchange import exchange
from .._search.run import Run
from .._search.subset import polish
from .._search.trim import ranking, trim_and_refit
from .criteria import Criterion, Fits


def choose(run: Run, criterion: Criterion, x0: Point | None) -> Fit:
    """Survey the sizes cheaply, then improve the fits around the best one."""
    problem = run.problem
    fits = {0: trim_and_refit(problem, problem.origin(), 0)}
    if x0 is not None:
        _enter(fits, trim_and_refit(problem, x0, criterion.limit))
    coherence = _survey(run, criterion, fits)
    _improve_near_best(run, criterion, fits, coherence)
    return fits[criterion.best(fits)]


def _survey(run: Run, criterion: Criterion, fits: Fits) -> float:
    """Enter fits from searches that reach ever further, and return the coherence that they saw."""
    settings, coherence = run.settings, 0.0
    rows_allow = max(run.problem.rows.count // settings.rows_per_reach, 1)
    reach = min(criterion.limit, run.affordable(settings.first_reach, settings.smallest_reach), rows_allow)
    while reach:
        found = search(run, reach, Pace(settings.careful_fall))
        coherence = max(coherence, found.coherence)
        _scan(run, criterion, fits, found.point, ranking(run.problem, found.point)[:reach])
        has_room = criterion.best(fits, lenient=True) < settings.crowded * reach
        if has_room or reach == criterion.limit or run.budget.exhausted:
            break
        reach = min(2 * reach, criterion.limit)
    return coherence


def _scan(run: Run, criterion: Criterion, fits: Fits, point: Point, order: list[int]) -> None:
    """Refit leading parts of `order`: on a grid of sizes, then by halving the gaps around the best."""
    ratio, longest = run.settings.grid_ratio, len(order)
    powers = range(int(math.log(longest + 1, ratio)) + 2)
    tried = {0}
    wanted = {min(round(ratio**power), longest) for power in powers} - tried
    while wanted:
        for k in sorted(wanted):
            fit = trim_and_refit(run.problem, point, k, among=order[:k])
            _enter(fits, fit)
            run.monitor.fitted(fit)
        tried |= wanted
        best = criterion.best(fits)
        below = max((k for k in tried if k < best), default=best)
        above = min((k for k in tried if k > best), default=best)
        wanted = {min((best + side) // 2, longest) for side in (below, above)} - tried


def _improve_near_best(run: Run, criterion: Criterion, fits: Fits, coherence: float) -> None:
    """Give an exchange to each size near the best, the nearest first, until the best stays where it is."""
    settings = run.settings
    improved: set[int] = set()
    while not run.budget.exhausted:
        best = criterion.best(fits)
        window = range(max(best - settings.window, 1), min(best + settings.window, criterion.limit) + 1)
        waiting = [k for k in window if k not in improved]
        if not waiting:
            break
        k = min(waiting, key=lambda size: abs(size - best))
        if k in fits:
            start = fits[k]
        elif k < best:
            start = trim_and_refit(run.problem, fits[best], k)
        else:
            start = fits[best]
        outcome = exchange(run, start, k, coherence, hint=fits[best].terms)
        _enter(fits, polish(run, outcome, k, coherence, settings.effort))
        improved.add(k)


def _enter(fits: Fits, fit: Fit) -> None:
    """Keep the fit if it is the best of its size so far."""
    size = len(fit.terms)
    if size not in fits or fit.loss < fits[size].loss:
        fits[size] = fit
