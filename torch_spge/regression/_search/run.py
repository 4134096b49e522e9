"""One run of the solver on a problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from .._families.family import Derivatives
from .._problem.fit import Point
from .._problem.problem import Problem
from .._quadratic.pool import Pool
from .._quadratic.quadratic import Quadratic
from .monitor import Monitor
from .settings import Settings


@dataclass(frozen=True)
class Run:
    """What every part of a search is given. Only the monitor changes."""

    problem: Problem
    settings: Settings
    monitor: Monitor

    @classmethod
    def quiet(cls, problem: Problem, settings: Settings, max_iter: int) -> Self:
        """Return a run that reports nothing."""
        return cls(problem, settings, Monitor(problem, max_iter))

    def ample_rows(self, k: int) -> float:
        """Return the number of rows from which k true terms are easy to find."""
        return self.settings.ample_rows * k * math.log(max(self.problem.terms.count, 2))

    def row_step(self, k: int) -> int:
        """Return s such that every s-th row is plenty to find k strong terms, or 1 if that would save little."""
        settings, problem = self.settings, self.problem
        step = int(problem.rows.count / max(settings.sample_rows, settings.sample_margin * self.ample_rows(k)))
        return step if step >= settings.sample_margin and problem.design.can_be_sampled else 1

    def pool(self, terms: Sequence[int] | None = None) -> Pool:
        """Return the pool of some terms, or of all. That of all is gathered once."""
        return (
            self._whole_pool if terms is None or len(terms) == self.problem.terms.count else Pool(self.problem, terms)
        )

    def quadratic(self, pool: Pool, point: Point, derivatives: Derivatives | None = None) -> Quadratic:
        """Return the model at a point. That of least squares is the same at any, and on all terms is made once."""
        if not self.problem.is_quadratic:
            return Quadratic.at(pool, point, derivatives or self.problem.family.quadratic_model(point.score))
        return self._whole_quadratic if pool.empty == self.problem.terms.count else self._least_squares(pool)

    def gatherable(self, wanted: int, k: int) -> int:
        """Return how many of `wanted` terms to gather at once, so that the copy stays a small part of a large A."""
        problem, settings = self.problem, self.settings
        dense_entries = problem.rows.count * problem.n
        if dense_entries <= problem.costs.small_entries:
            return wanted
        allowed = problem.design.entries * problem.terms.count // (settings.copy_parts * dense_entries)
        return min(wanted, max(k + max(k // 2, settings.finalists), allowed))

    def side_by_side(self, wanted: int, k: int) -> int:
        """Return how many of `wanted` supports of k terms to fit at once."""
        problem = self.problem
        return min(max(problem.costs.batch_entries // problem.step_entries(k), self.settings.finalists + 1), wanted)

    def _least_squares(self, pool: Pool) -> Quadratic:
        origin = self.problem.origin()
        return Quadratic.at(pool, origin, self.problem.family.quadratic_model(origin.score))

    @cached_property
    def _whole_pool(self) -> Pool:
        return Pool(self.problem, self.problem.terms.all())

    @cached_property
    def _whole_quadratic(self) -> Quadratic:
        return self._least_squares(self._whole_pool)
