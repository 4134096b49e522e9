"""One run of the solver on a problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from .._families.family import Derivatives
from .._problem.fit import Columns, Point
from .._problem.problem import Problem
from .budget import Budget
from .monitor import Monitor
from .pool import Pool
from .settings import Settings


@dataclass(frozen=True)
class Run:
    """What every part of a search is given. Only the budget and the monitor change."""

    problem: Problem
    settings: Settings
    budget: Budget
    monitor: Monitor

    @property
    def is_narrow(self) -> bool:
        """Whether there are so few terms that a thorough search is cheap."""
        return self.problem.terms.count <= self.settings.narrow

    def on(self, problem: Problem) -> "Run":
        """Return a run on another problem, which has a budget of its own and reports nothing."""
        budget = Budget(self.budget.max_iter)
        return Run(problem, self.settings, budget, Monitor(problem, budget, None, None))

    @property
    def is_small(self) -> bool:
        """Whether a scan of A costs little more than a refit."""
        return self.problem.design.entries <= self.settings.cheap_scan

    @property
    def thrift(self) -> float:
        """The share of the usual rows and rounds that will do. It is less where more search is dear."""
        family = self.problem.family
        is_dear = not self.is_small and (family.has_local_model or family.output_shape)
        return self.settings.dear_share if is_dear else 1.0

    def has_ample_rows(self, k: int) -> bool:
        """Whether there are so many rows that k true terms would be easy to find."""
        return self.problem.rows.count > self._ample_rows(k) * self.thrift

    def row_step(self, k: int) -> int:
        """Return s such that every s-th row is plenty to find k strong terms, or 1 if that would save little."""
        settings, problem = self.settings, self.problem
        plenty = max(settings.sample_rows, settings.sample_margin * self._ample_rows(k))
        step = int(problem.rows.count / plenty)
        return step if step >= settings.least_step and problem.design.can_be_sampled else 1

    def pool(self, point: Point, terms: Sequence[int] | None = None, derivatives: Derivatives | None = None) -> Pool:
        """Return the pool of some terms, or of all. That of all is gathered once, and for least squares made once."""
        problem = self.problem
        if terms is not None and len(terms) < problem.terms.count:
            return Pool(problem, point, problem.gather(sorted(terms)), derivatives)
        return self._whole_pool if problem.is_quadratic else Pool(problem, point, self._all_columns, derivatives)

    def affordable(self, wanted: int, k: int) -> int:
        """Return how many of `wanted` terms to gather at once, so that the copy stays a small part of a large A."""
        problem = self.problem
        dense_entries = problem.rows.count * problem.n
        if dense_entries <= self.settings.small_table:
            return wanted
        needed = k + max(k // 2, self.settings.least_candidates)  # A support, and some rivals for its terms.
        allowed = problem.design.entries * problem.terms.count // (self.settings.copy_parts * dense_entries)
        return min(wanted, max(needed, allowed))

    def rivals_afforded(self, wanted: int, size: int) -> int:
        """Return how many of `wanted` supports of `size` columns to work on side by side."""
        problem, coupled = self.problem, self.problem.coupled_outputs
        vectors = self.settings.refit_overhead + self.settings.output_overhead * (problem.outputs - 1)
        entries = problem.rows.count * (size + vectors) + (coupled**2 - 1) * size**2
        return min(max(self.settings.rival_entries // entries, self.settings.least_rivals), wanted)

    def _ample_rows(self, k: int) -> float:
        return self.settings.ample_rows * k * math.log(max(self.problem.terms.count, 2))

    @cached_property
    def _all_columns(self) -> Columns:
        return self.problem.gather(self.problem.terms.all())

    @cached_property
    def _whole_pool(self) -> Pool:
        return Pool(self.problem, self.problem.origin(), self._all_columns)
