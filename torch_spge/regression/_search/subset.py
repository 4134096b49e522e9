"""The best fit of a given size: as little search as a clear answer needs, and more where the answer is in doubt."""

from .._problem.fit import Fit, Point
from .continuation import Pace, search
from .exchange import Outcome, exchange
from .run import Run
from .trim import trim_and_refit


def best_subset(run: Run, k: int, x0: Point | None) -> Fit:
    """Return the best fit with at most k terms that the search finds."""
    problem = run.problem
    k = min(k, problem.largest_size)
    if not k:
        return trim_and_refit(problem, problem.origin(), 0)
    coherence = 0.0
    best = None if x0 is None else exchange(run, trim_and_refit(problem, x0, k), k, coherence)
    for pace in _paces(run):
        if best is not None and _is_clear(run, best, coherence):
            return best.fit
        found = search(run, k, pace)
        coherence = max(coherence, found.coherence)
        fit = trim_and_refit(problem, found.point, k)
        if run.budget.exhausted:
            return fit if best is None or fit.loss < best.fit.loss else best.fit
        if best is not None and set(fit.terms) == set(best.fit.terms):
            continue
        outcome = exchange(run, fit, k, coherence)
        if best is None or outcome.fit.loss < best.fit.loss:
            best = outcome
    assert best is not None
    return polish(run, best, k, coherence)


def polish(run: Run, outcome: Outcome, k: int, coherence: float, effort: float = 1.0) -> Fit:
    """Return the outcome's fit, after a wider exchange unless it is clear. `effort` is a share of the usual kicks."""
    if _is_clear(run, outcome, coherence):
        return outcome.fit
    kicks = effort * min(run.settings.kicks, run.settings.kick_work / k**2)
    return exchange(run, outcome.fit, k, coherence, kicks=max(round(kicks), 1)).fit


def _paces(run: Run) -> list[Pace]:
    """Return the searches to try in turn, until one gives a clear answer."""
    paces = [Pace(run.settings.quick_fall), Pace(run.settings.careful_fall)]
    if run.problem.family.has_outliers:  # Large residuals may be the signal, as with rare 0/1 columns.
        paces.append(Pace(run.settings.quick_fall, robust=False))
    return paces


def _is_clear(run: Run, outcome: Outcome, coherence: float) -> bool:
    """Whether the support stands so far above its rivals that more search is pointless."""
    settings = run.settings
    needed = settings.clear_margin + settings.clear_margin_when_small / max(len(outcome.fit.terms), 1)
    if run.is_narrow or not coherence < settings.collinear:
        needed = max(needed, settings.beyond_doubt)
    return outcome.margin > needed
