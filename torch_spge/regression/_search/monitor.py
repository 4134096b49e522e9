"""What a solve shows while it runs: a progress bar, and records."""

import torch
from torch import Tensor
from tqdm import tqdm

from ..._core.recorder import Recorder
from .._problem.fit import Fit
from .._problem.problem import Problem
from .._problem.terms import as_index
from .budget import Budget

_HISTOGRAM_INTERVAL = 10  # Records between histograms.


class Monitor:
    """Reports a run in the user's units. The x axis counts records: a stage of the search, or a refit.

    Attributes:
        is_recording: Whether any rank has a recorder. All ranks must compute what one of them records.
    """

    def __init__(self, problem: Problem, budget: Budget, recorder: Recorder | None, bar: tqdm | None) -> None:
        self._problem, self._budget, self._recorder, self._bar = problem, budget, recorder, bar
        self._restarts = self._records = 0
        self.is_recording = bool(problem.ranks.max_(as_index([recorder is not None], problem.device)))

    def stepped(self, steps: int) -> None:
        """Move the bar on by some SPGE steps."""
        if self._bar is not None:
            self._bar.update(steps)

    def restarted(self) -> None:
        """Count a restart of the momentum."""
        self._restarts += 1

    def stage(self, index: Tensor, x: Tensor, loss: float, merit: float, mu: float, beta: float) -> None:
        """Report the end of a stage of SPGE."""
        family = self._problem.family
        scalars = {
            "loss": family.user_loss(loss),
            "spge/merit": family.user_change(merit),
            "spge/mu": mu * family.scale if family.loss.kappa else 1.0,
            "spge/beta": beta,
            "spge/restarts": self._restarts,
        }
        self._record(index, x, scalars)

    def fitted(self, fit: Fit, last: bool = False) -> None:
        """Report a refitted point."""
        loss = self._problem.user_loss(fit)
        if self._bar is not None:
            self._bar.set_postfix(size=len(fit.terms), loss=loss, refresh=False)
            self._bar.update(0)
        self._record(fit.index, fit.x, {"loss": loss}, last)

    def _record(self, index: Tensor, x: Tensor, scalars: dict[str, float], last: bool = False) -> None:
        problem = self._problem
        if self._recorder is None or not problem.ranks.first:
            return
        values = torch.atleast_2d(x * problem.to_user[..., index])[:, index < problem.n]
        nonzeros = int(values.any(0).sum())
        counts = {
            "sparsity/total": 1 - nonzeros / problem.n,
            "solve/nonzeros": nonzeros,
            "solve/n_iter": self._budget.steps,
        }
        pictured = last or self._records % _HISTOGRAM_INTERVAL == 0
        self._recorder.record(scalars | counts, {"x": values.flatten()} if pictured else {})
        self._records += 1
