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
    if lam is None:
        scores = partial(_criterion, problem)
        limit = problem.most if problem.most < 0.8 * problem.rows.count else problem.rows.count // 2
    else:
        price = lam / watch.user_loss(1.0)
        scores, limit = partial(_priced, price), problem.most
    if x0 is not None:
        _enter(fits, settle(problem, x0, limit))
    reach = min(limit, problem.affordable(_FIRST_REACH, 8), max(problem.rows.count // 3, 1))
    while reach:
        point = search(problem, reach, origin, watch, CAREFUL)
        best = _scan(problem, point, ranking(problem, point)[:reach], fits, scores, watch)
        if best < 0.6 * reach or reach == limit or watch.exhausted:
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


def _scan(problem: Problem, point: Fit, order: list[int], fits: dict[int, Fit], scores: Scores, watch: Watch) -> int:
    """Refit leading parts of `order`: on a grid of sizes, then by halving the gaps around the best. Return the best."""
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
    return _best(fits, scores)


def _enter(fits: dict[int, Fit], fit: Fit) -> None:
    size = len(fit.units)
    if size not in fits or fit.loss < fits[size].loss:
        fits[size] = fit


def _best(fits: dict[int, Fit], scores: Scores) -> int:
    return min(sorted(fits), key=scores(fits).__getitem__)


def _priced(price: float, fits: dict[int, Fit]) -> dict[int, float]:
    return {size: fit.loss + price * size for size, fit in fits.items()}


def _criterion(problem: Problem, fits: dict[int, Fit]) -> dict[int, float]:
    """Return the extended BIC: the deviance, plus `log(rows)` for each column and `2 log(units)` for each unit.

    The deviance adds up each fall of the loss over the logarithmic mean of the dispersions at its two ends. For the
    squared loss that is about `rows * log(loss)`. For the l1 loss the dispersion is robust, so outliers do not hide a gain.
    """
    rows, deviance, scores = problem.rows.effective, 0.0, {0: 0.0}
    for fit in fits.values():
        fit.dispersion = fit.dispersion or problem.objective.dispersion(fit.score, len(fit.index))
    for (_, small), (size, large) in pairwise(sorted(fits.items())):
        a, b = small.dispersion, large.dispersion
        deviance -= 2 * rows * (small.loss - large.loss) / (a if math.isclose(a, b) else (a - b) / math.log(a / b))
        columns = len(large.index) - len(problem.forced)
        scores[size] = deviance + columns * math.log(rows) + 2 * size * math.log(problem.n_units)
    return scores
