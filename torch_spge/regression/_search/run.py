"""One run of the solver on a problem."""

from dataclasses import dataclass

from .._problem.problem import Problem
from .budget import Budget
from .monitor import Monitor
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

    def affordable(self, wanted: int, k: int) -> int:
        """Return how many of `wanted` terms to gather at once, so that the copy stays a small part of a large A."""
        problem = self.problem
        dense_entries = problem.rows.count * problem.n
        if dense_entries <= self.settings.small_table:
            return wanted
        needed = k + max(k // 2, self.settings.least_candidates)  # A support, and some rivals for its terms.
        allowed = problem.entries * problem.terms.count // (self.settings.copy_parts * dense_entries)
        return min(wanted, max(needed, allowed))
