"""The best fit of a given size: as little search as a clear answer needs, and more where the answer is in doubt."""

from ._exchange import Outcome, exchange, settle
from ._problem import Fit, Problem
from ._search import Pace, search
from ._watch import Watch

QUICK = Pace(0.6)  # Finds a well-determined support in half the steps.
CAREFUL = Pace(0.85)  # For few rows, or many outliers.
_PLAIN = Pace(0.6, robust=False)  # For when large residuals are the signal, as with rare 0/1 columns.

_CLEAR = 3.0  # A margin that ends the work. Planted supports are mostly above 5,
_CLEAR_WHEN_SMALL = 20.0  # and this over k is added, since a few strong columns of a real table can pass for one.
_BEYOND_DOUBT = 30.0  # The margin asked where columns that only help together are likely, or cheap to look for.
_COLLINEAR = 0.99
_KICKS = 48
_KICK_WORK = 6000  # Kicks times k^2 at most, since a kick makes about k moves that each cost about k.


def best_subset(problem: Problem, k: int, watch: Watch, x0: Fit | None) -> Fit:
    """Return the best fit with at most k units that the search finds."""
    k, best = min(k, problem.most), None
    origin = problem.origin()
    if not k:
        return settle(problem, origin, 0)
    if x0 is not None:
        best = exchange(problem, settle(problem, x0, k), k, watch)
    paces = [QUICK, CAREFUL, _PLAIN] if problem.objective.has_outliers else [QUICK, CAREFUL]
    for pace in paces:
        if best is not None and is_clear(problem, best):
            return best.fit
        fit = settle(problem, search(problem, k, origin, watch, pace), k)
        if watch.exhausted:
            return fit if best is None or fit.loss < best.fit.loss else best.fit
        if best is not None and set(fit.units) == set(best.fit.units):
            continue
        outcome = exchange(problem, fit, k, watch)
        best = outcome if best is None or outcome.fit.loss < best.fit.loss else best
    assert best is not None
    return polish(problem, best, k, watch)


def polish(problem: Problem, outcome: Outcome, k: int, watch: Watch, effort: float = 1.0) -> Fit:
    """Return the outcome's fit, after a wider exchange unless it is clear."""
    if is_clear(problem, outcome):
        return outcome.fit
    kicks = max(round(effort * min(_KICKS, _KICK_WORK / k**2)), 1)
    return exchange(problem, outcome.fit, k, watch, kicks).fit


def is_clear(problem: Problem, outcome: Outcome) -> bool:
    """Whether the support stands so far above its rivals that more search is pointless."""
    if not (needed := _CLEAR + _CLEAR_WHEN_SMALL / max(len(outcome.fit.units), 1)) < outcome.margin < _BEYOND_DOUBT:
        return outcome.margin > needed
    return not problem.is_narrow and problem.coherence < _COLLINEAR
