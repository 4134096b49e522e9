"""What decides between fits of different sizes: a price for each term, or an information criterion."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _criterion
from .._families.family import Freedom
from .._problem.fit import Point
from .._problem.problem import Problem
from .._problem.terms import TINY

_CHANCE_PER_COLUMN = 3  # A useless column gains 1 on average, with a deviation of 1.4.


class Entry(NamedTuple):
    """A point, its loss, and the fields of its `Evidence`, which have a value for each part of the family."""

    point: Point
    loss: float
    judged_losses: list[float]
    dispersions: list[float]
    rows: list[float]
    deviances: list[float]
    misses: list[float]


class Criterion(ABC):
    """Keeps the best point of each size, and scores them. The least score is best.

    Attributes:
        limit: The largest size that it can judge.
        entries: By size. Size 0 must be entered first. A point that is no fit stands for one that is a little better.
    """

    limit: int

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.entries: dict[int, Entry] = {}

    def enter(self, points: Sequence[Point]) -> None:
        """Keep each point that is the best of its size so far."""
        problem = self._problem
        facts = problem.decide(torch.stack([self._facts(point) for point in points]).tolist)
        for point, (losses, *evidence) in zip(points, facts, strict=True):
            size, entry = len(point.terms), Entry(point, losses[0], *evidence)
            if entry.loss < (self.entries[size].loss if size in self.entries else math.inf):
                self.entries[size] = entry

    def best(self, lenient: bool = False) -> int:
        """Return the best size, and of equals the smallest.

        `lenient` charges less, and says how far to look: where many columns share the signal, none gains much until
        nearly all are in.
        """
        scores = self._scores(lenient)
        return min(sorted(scores), key=lambda size: scores[size])

    def prefers(self, size: int, other: int) -> bool:
        """Whether the entry of one size is better than that of another."""
        scores = self._scores(lenient=False)
        return scores[size] < scores[other]

    def is_near_best(self, size: int) -> bool:
        """Whether this size has no entry, or one that would be the best if it had one column for nothing."""
        scores = self._scores(lenient=False)
        return size not in scores or scores[size] - min(scores.values()) <= self._column_score

    def _facts(self, point: Point) -> Tensor:
        """Return the numbers of a point's entry, as (6, parts)."""
        loss = self._problem.value(point.index, point.x, point.score)
        evidence = self._problem.family.evidence(point.score, len(point.index))
        return torch.stack([loss.expand_as(evidence.loss), *evidence]).view(6, -1)

    @property
    @abstractmethod
    def _column_score(self) -> float:
        """What one more column adds to a score."""

    @abstractmethod
    def price(self, size: int) -> float:
        """Return the fall in the loss that would just pay for one more column, beside the entry of this size."""

    @abstractmethod
    def _scores(self, lenient: bool) -> dict[int, float]:
        """Return the score of each entry."""


class Price(Criterion):
    """`loss + lam * size`, with `lam` in the user's units."""

    def __init__(self, problem: Problem, lam: float) -> None:
        super().__init__(problem)
        self.limit = problem.largest_size
        self._lam = lam / problem.family.units.change(1.0)

    @property
    def _column_score(self) -> float:
        return self._lam

    def price(self, size: int) -> float:
        return self._column_score

    def _scores(self, lenient: bool) -> dict[int, float]:
        price = self._column_score / 2 if lenient else self._column_score
        return {size: entry.loss + price * size for size, entry in self.entries.items()}


class ExtendedBic(Criterion):
    """The extended BIC of fits on a problem.

    The deviance adds up its falls from size to size. The l1 loss has a robust dispersion, so outliers hide no gain.
    Outputs add their deviances, and a term then costs what is as rare for all of them as its cost is for one.

    Attributes:
        widest: The columns from which a fit with categories is too near interpolation to be judged.
    """

    def __init__(self, problem: Problem, max_size: int | None = None) -> None:
        super().__init__(problem)
        rows = problem.family.n_informative_rows()
        limit = _criterion.size_limit(problem.largest_size, rows)
        self.limit = limit if max_size is None else min(limit, max_size)
        self.widest = _criterion.saturation(rows) if problem.design.matrix.header.levels else math.inf
        self._freedom = Freedom()

    @property
    def _column_score(self) -> float:
        return self._cost(1, 1)

    def enter(self, points: Sequence[Point]) -> None:
        super().enter(points)
        # The residuals of the largest entry have the least signal left, which would pass for dependent noise.
        largest = self.entries[max(self.entries)].point
        if any(point is largest for point in points):
            self._measure_freedom(largest.score)

    def price(self, size: int) -> float:
        entry = reduce(_steadied, (self.entries[k] for k in sorted(self.entries) if k <= size))
        each = [dispersion / (2 * rows) for dispersion, rows in zip(entry.dispersions, entry.rows, strict=True)]
        return self._column_score * sum(each) / min(len(each), self._freedom.degrees)

    def gain(self, before: Tensor, after: Tensor, terms: Sequence[int]) -> float:
        """Return the fall in the deviance from any score to that of a fit on these terms."""
        return _fall_in_deviance(*self._pair(before, after, terms))

    def most_gain(self, score: Tensor) -> float:
        """Return a bound on `gain` from this score. There is one only where the dispersion is known to be 1."""
        family = self._problem.family
        loss, dispersion, rows, *_ = family.evidence(score, 0)
        return float((2 * rows * loss / dispersion).sum()) if family.targets.can_separate else math.inf

    def pays(
        self, before: Tensor, after: Tensor, terms: Sequence[int], margin: float = 0.0, effect: float = 1.0
    ) -> bool:
        """Whether that fall is beyond what all those terms, or one, could gain by chance, by a margin.

        `effect` is the number of rows that count as one.
        """
        self._measure_freedom(after)
        cost = self._cost(max(len(terms), 1), max(self._problem.terms.width(terms), 1), lenient=True)
        first, second = self._pair(before, after, terms)
        gain = _fall_in_deviance(first, second)
        if self._problem.family.has_outliers:  # A few of many columns can fit the outliers, and help no other row.
            each = zip(second.rows, first.dispersions, second.dispersions, strict=True)
            gain = min(gain, sum(2 * rows * math.log((old + TINY) / (new + TINY)) for rows, old, new in each))
        return gain > cost * effect + margin

    def chance(self, fit: Point) -> float:
        """Return about what a fit's coefficients gain on pure noise: 1 for each, and more for having been picked."""
        self._measure_freedom(fit.score)
        size, columns = len(fit.terms), self._problem.terms.width(fit.terms)
        gain = math.log(math.comb(self._problem.terms.count, size)) + columns
        return size * self._freedom.widened(gain / size, columns / size)

    def _pair(self, before: Tensor, after: Tensor, terms: Sequence[int]) -> tuple[Entry, Entry]:
        """Return the evidence of any score, and of that of a fit on these terms."""
        problem, size = self._problem, len(self._problem.terms.forced) + self._problem.terms.width(terms)
        facts = torch.stack([*problem.family.evidence(before, 0), *problem.family.evidence(after, size)])
        first, second = (Entry(problem.origin(), 0.0, *own) for own in problem.decide(facts.view(2, 5, -1).tolist))
        return first, _steadied(first, second)

    def _measure_freedom(self, score: Tensor) -> None:
        freedom = self._problem.family.freedom(score)
        self._freedom = self._problem.decide(lambda: freedom)

    def _scores(self, lenient: bool) -> dict[int, float]:
        deviance, further = 0.0, sum(self.entries[0].deviances)
        scores, before = {0: further}, self.entries[0]
        for size, entry in sorted(self.entries.items())[1:]:
            after = _steadied(before, entry)
            fall, columns = _fall_in_deviance(before, after), self._problem.terms.width(after.point.terms)
            further = min(further, sum(after.deviances))  # No fit aims at it, so a rise says nothing against a column.
            # Only an entry that is better than all smaller ones is a step from which larger ones are measured.
            if before.loss - after.loss > self._problem.least_gain(before.loss):
                deviance, before, fall = deviance - fall, after, 0.0
            cost = self._cost(size, columns, lenient) if columns < self.widest else math.inf
            scores[size] = deviance - min(fall, 0.0) + further + cost
        return scores

    def _cost(self, size: int, columns: int, lenient: bool = False) -> float:
        count = max(self._problem.terms.count, 1)
        if lenient:  # A little more than the best terms of pure noise would gain.
            cost = 2 * math.log(math.comb(count, size)) + _CHANCE_PER_COLUMN * columns
        else:
            cost = _criterion.cost(size, columns, self._problem.rows.count, count)
        return size * self._freedom.widened(cost / size, columns / size)


def _steadied(before: Entry, after: Entry) -> Entry:
    """Return the later of two entries. If it misses fewer rows, it has less noise.

    Once a fit passes through all ordinary rows, its own dispersion is only that of the outliers.
    """
    each = zip(after.dispersions, before.dispersions, after.misses, before.misses, strict=True)
    dispersions = [min(own, old * (now / then) ** 2) if now < then else own for own, old, now, then in each]
    return after._replace(dispersions=dispersions)


def _fall_in_deviance(before: Entry, after: Entry) -> float:
    falls = (higher - lower for higher, lower in zip(before.judged_losses, after.judged_losses, strict=True))
    return sum(map(_criterion.fall_in_deviance, falls, after.rows, before.dispersions, after.dispersions))
