"""Fits of many sizes, and the choice among them: by a price for each nonzero, or by an information criterion."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

from ._exchange import exchange, ranking, settle
from ._problem import Fit, Problem
from ._search import search
from ._subset import CAREFUL, polish
from ._watch import Watch

_FIRST_REACH = 100  # The size to which the search for an unknown size first goes. It doubles when that is too few.
_GRID = 1.4  # The ratio between the sizes tried first. Those around the best are then filled in.
_WINDOW = 2  # Sizes on each side of the best that get an exchange of their own.
_EFFORT = 0.25  # Each size's share of a single solve's kicks. Its neighbours give it starts instead.

Scores = Callable[[dict[int, Fit]], dict[int, float]]


def path(problem: Problem, watch: Watch, x0: Fit | None, n_nonzero: list[int]) -> list[Fit]:
    """Return a fit for each size. One search ranks the units, and each size starts from it and from the last."""
    ascending = sorted({min(size, problem.most) for size in n_nonzero})
    origin = problem.origin()
    order = ranking(problem, search(problem, ascending[-1], origin, watch, CAREFUL)) if ascending[-1] else []
    given = [] if x0 is None else ranking(problem, x0)
    fit, fits = settle(problem, origin, 0), {}
    for k in ascending:
        fit = exchange(problem, fit, k, watch, hint=order[:k]).fit
        fit = fits[k] = exchange(problem, fit, k, watch, hint=given[:k]).fit if given else fit
    return [fits[min(size, problem.most)] for size in n_nonzero]


def choose(problem: Problem, lam: float | None, watch: Watch, x0: Fit | None) -> Fit:
    """Return the fit that minimises the loss plus `lam` times its size, or else the information criterion."""
    origin = problem.origin()
    fits = {0: settle(problem, origin, 0)}
    scores: Scores
    hopes: Scores  # More lenient: where many columns share the signal, none gains much until nearly all are in.
    if lam is None:
        scores, hopes = partial(_criterion, problem, _extended_bic), partial(_criterion, problem, _chance)
        limit = problem.most if problem.most < 0.8 * problem.rows.count else problem.rows.count // 2
    else:
        price = lam / watch.user_loss(1.0)
        scores, hopes, limit = partial(_priced, price), partial(_priced, price / 2), problem.most
    if x0 is not None:
        _enter(fits, settle(problem, x0, limit))
    reach = min(limit, problem.affordable(_FIRST_REACH, 8), max(problem.rows.count // 3, 1))
    while reach:
        point = search(problem, reach, origin, watch, CAREFUL)
        _scan(problem, point, ranking(problem, point)[:reach], fits, scores, watch)
        if _best(fits, hopes) < 0.6 * reach or reach == limit or watch.exhausted:
            break
        reach = min(2 * reach, limit)
    improved: set[int] = set()
    while not watch.exhausted:
        best = _best(fits, scores)
        window = [k for k in range(max(best - _WINDOW, 1), min(best + _WINDOW, limit) + 1) if k not in improved]
        if not window:
            break
        k = min(window, key=lambda k: abs(k - best))
        start = fits.get(k) or (settle(problem, fits[best], k) if k < best else fits[best])
        outcome = exchange(problem, start, k, watch, hint=fits[best].units)
        _enter(fits, polish(problem, outcome, k, watch, _EFFORT))
        improved.add(k)
    return fits[_best(fits, scores)]


def _scan(problem: Problem, point: Fit, order: list[int], fits: dict[int, Fit], scores: Scores, watch: Watch) -> None:
    """Refit leading parts of `order`: on a grid of sizes, then by halving the gaps around the best."""
    tried, wanted = (
        {0},
        {min(round(_GRID**power), len(order)) for power in range(int(math.log(len(order) + 1, _GRID)) + 2)},
    )
    while wanted := wanted - tried:
        for k in sorted(wanted):
            fit = settle(problem, replace(point, units=tuple(order[:k])), k)
            _enter(fits, fit)
            watch.fitted(fit)
        tried |= wanted
        best = _best(fits, scores)
        sides = max((k for k in tried if k < best), default=best), min((k for k in tried if k > best), default=best)
        wanted = {min((best + side) // 2, len(order)) for side in sides}


def _enter(fits: dict[int, Fit], fit: Fit) -> None:
    size = len(fit.units)
    if size not in fits or fit.loss < fits[size].loss:
        fits[size] = fit


def _best(fits: dict[int, Fit], scores: Scores) -> int:
    return min(sorted(fits), key=scores(fits).__getitem__)


def _priced(price: float, fits: dict[int, Fit]) -> dict[int, float]:
    return {size: fit.loss + price * size for size, fit in fits.items()}


def _criterion(problem: Problem, cost: Callable[[Problem, Fit], float], fits: dict[int, Fit]) -> dict[int, float]:
    """Return each fit's deviance plus its cost.

    The deviance adds up each fall of the loss over the logarithmic mean of the dispersions at its two ends. For the
    squared loss that is about `rows * log(loss)`. For the l1 loss the dispersion is robust, so outliers hide no gain.
    """
    deviance, scores, evidence = 0.0, {0: 0.0}, []
    for size, fit in sorted(fits.items()):
        fit.evidence = fit.evidence or problem.objective.evidence(fit.score, len(fit.index))
        evidence.append((size, *fit.evidence))
    for (_, before, a), (size, after, b) in pairwise(evidence):
        a, b = max(a, 1e-100), max(b, 1e-100)
        dispersion = a if math.isclose(a, b) else (a - b) / math.log(a / b)
        deviance -= 2 * problem.rows.effective * (before - after) / dispersion
        scores[size] = deviance + cost(problem, fits[size])
    return scores


def _extended_bic(problem: Problem, fit: Fit) -> float:
    """`log(rows)` for each column, and `2 log(units)` for picking each unit."""
    columns = len(fit.index) - len(problem.forced)
    return columns * math.log(max(problem.rows.effective, 2)) + 2 * len(fit.units) * math.log(problem.n_units)


def _chance(problem: Problem, fit: Fit) -> float:
    """A little more than the best units of pure noise would gain."""
    return 2 * math.log(math.comb(problem.n_units, len(fit.units))) + 3 * (len(fit.index) - len(problem.forced))
