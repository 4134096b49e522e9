"""The step count of a solve, and what it shows: a progress bar and TensorBoard."""

from typing import Any

from torch import Tensor

from .._core.recorder import Recorder
from ._problem import Fit, Problem

_HISTOGRAM_INTERVAL = 10  # Records between histograms.


class Watch:
    """Counts SPGE steps against `max_iter`, and reports.

    Attributes:
        exhausted: Whether a search wanted more steps than were left.
    """

    def __init__(self, problem: Problem, max_iter: int, logger: Recorder | None, bar: Any) -> None:
        self.problem, self.max_iter, self.logger, self.bar = problem, max_iter, logger, bar
        self.steps = self.restarts = self._records = 0
        self.exhausted = False
        # The ranks must all compute what one of them logs.
        self.logging = bool(problem.rows.ranks.max_(problem.tensor([logger is not None])))

    def take(self, steps: int) -> int:
        """Return how many of `steps` may still be taken, and count them."""
        granted = min(steps, self.max_iter - self.steps)
        self.exhausted |= granted < steps
        self.steps += granted
        if self.bar is not None:
            self.bar.update(granted)
        return granted

    def fitted(self, fit: Fit, last: bool = False) -> None:
        """Report a refitted point."""
        if self.bar is not None:
            self.bar.set_postfix(size=len(fit.units), loss=self.user_loss(fit.loss), refresh=False)
            self.bar.update(0)
        if self.logging:
            self.record(fit.index, fit.x, {"loss": self.user_loss(fit.loss)}, last)

    def record(self, index: Tensor, x: Tensor, scalars: dict[str, float], last: bool = False) -> None:
        """Log a point. The x axis counts records: a stage of the search, or a refit."""
        if self.logger is None or not self.problem.rows.ranks.first:
            return
        values = (x * self.problem.to_user[index])[index < self.problem.n]
        nonzeros = int(values.count_nonzero())
        scalars |= {
            "sparsity/total": 1 - nonzeros / self.problem.n,
            "solve/nonzeros": nonzeros,
            "solve/n_iter": self.steps,
        }
        self.logger.record(scalars, {"x": values} if last or self._records % _HISTOGRAM_INTERVAL == 0 else {})
        self._records += 1

    def user_loss(self, loss: float) -> float:
        """Return a standardised loss in the user's units."""
        objective = self.problem.objective
        return loss * objective.scale ** (objective.degree / 2) * objective.scale ** (objective.degree / 2)
