"""What decides between fits of different sizes: a price for each term, or an information criterion."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from weakref import WeakKeyDictionary

from .._families.family import Evidence
from .._problem.fit import Fit
from .._problem.problem import Problem
from .._search.settings import Settings

Fits = dict[int, Fit]  # By size. Size 0 is always there.

_LEAST_DISPERSION = 1e-100  # A perfect fit has none.
_CHANCE_PER_COLUMN = 3  # A useless column gains 1 on average, with a deviation of 1.4.


class Criterion(ABC):
    """A score for each size, of which the least is best.

    Attributes:
        limit: The largest size that it can judge.
    """

    limit: int

    @abstractmethod
    def scores(self, fits: Fits, lenient: bool) -> dict[int, float]:
        """Return the score of each fit."""

    def best(self, fits: Fits, lenient: bool = False) -> int:
        """Return the best size, and of equals the smallest.

        `lenient` charges less, and says how far to look: where many columns share the signal, none gains much until
        nearly all are in.
        """
        scores = self.scores(fits, lenient)
        return min(sorted(fits), key=lambda size: scores[size])


class Price(Criterion):
    """`loss + lam * size`, with `lam` in the user's units."""

    def __init__(self, problem: Problem, lam: float) -> None:
        self.limit = problem.largest_size
        self._price = lam / problem.family.user_loss(1.0)

    def scores(self, fits: Fits, lenient: bool) -> dict[int, float]:
        price = self._price / 2 if lenient else self._price
        return {size: fit.loss + price * size for size, fit in fits.items()}


class ExtendedBic(Criterion):
    """The deviance, plus `log(rows)` for each column and `2 log(terms)` for picking each term.

    The deviance adds up each fall of the loss over the logarithmic mean of the dispersions at its two ends. For the
    squared loss that is about `rows * log(loss)`. For the l1 loss the dispersion is robust, so outliers hide no gain.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        is_saturated = problem.largest_size >= settings.saturated * problem.rows.count
        self.limit = problem.rows.count // 2 if is_saturated else problem.largest_size
        self._problem = problem
        self._known: WeakKeyDictionary[Fit, Evidence] = WeakKeyDictionary()

    def scores(self, fits: Fits, lenient: bool) -> dict[int, float]:
        deviance, scores = 0.0, {0: 0.0}
        for smaller, size in pairwise(sorted(fits)):
            before, after = self._evidence(fits[smaller]), self._evidence(fits[size])
            dispersion = _logarithmic_mean(before.dispersion, after.dispersion)
            deviance -= 2 * self._problem.rows.effective * (before.loss - after.loss) / dispersion
            scores[size] = deviance + self._cost(fits[size], lenient)
        return scores

    def _cost(self, fit: Fit, lenient: bool) -> float:
        terms, size = self._problem.terms, len(fit.terms)
        columns = len(fit.index) - len(terms.forced)
        if lenient:  # A little more than the best terms of pure noise would gain.
            return 2 * math.log(math.comb(terms.count, size)) + _CHANCE_PER_COLUMN * columns
        return columns * math.log(max(self._problem.rows.effective, 2)) + 2 * size * math.log(terms.count)

    def _evidence(self, fit: Fit) -> Evidence:
        if fit not in self._known:
            self._known[fit] = self._problem.family.evidence(fit.score, len(fit.index))
        return self._known[fit]


def _logarithmic_mean(a: float, b: float) -> float:
    a, b = max(a, _LEAST_DISPERSION), max(b, _LEAST_DISPERSION)
    return a if math.isclose(a, b) else (a - b) / math.log(a / b)
