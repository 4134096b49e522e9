"""The progress of a solve: its count of SPGE steps, its bar, and its records."""

import torch
from torch import Tensor
from tqdm import tqdm

from ..._core.recorder import Recorder
from .._problem.fit import Fit
from .._problem.problem import Problem
from .._problem.terms import as_index

_HISTOGRAM_INTERVAL = 10  # Records between histograms.


class Monitor:
    """Reports a run in the user's units. The x axis counts records: a stage of the search, or a refit.

    Attributes:
        steps: The SPGE steps so far.
        is_cut_short: Whether a search wanted more than `max_iter` of them.
        is_recording: Whether any rank has a recorder. All ranks must compute what one of them records.
    """

    def __init__(
        self, problem: Problem, max_iter: int, recorder: Recorder | None = None, bar: tqdm | None = None
    ) -> None:
        self._problem, self.max_iter, self._recorder, self._bar = problem, max_iter, recorder, bar
        self.steps = self._restarts = self._records = 0
        self.is_cut_short = False
        self.is_recording = bool(problem.ranks.max_(as_index([recorder is not None], problem.device)))

    def take(self, steps: int) -> int:
        """Return how many of some SPGE steps may still be taken, and count them."""
        granted = min(steps, self.max_iter - self.steps)
        self.is_cut_short |= granted < steps
        self.steps += granted
        if self._bar is not None:
            self._bar.update(granted)
        return granted

    def restarted(self) -> None:
        """Count a restart of the momentum."""
        self._restarts += 1

    def stage(self, index: Tensor, x: Tensor, loss: float, merit: float, mu: float, beta: float) -> None:
        """Report the end of a stage of SPGE."""
        family = self._problem.family
        scalars = {
            "loss": family.units.loss(loss),
            "spge/merit": family.units.change(merit),
            "spge/mu": mu * float(family.units.scale.max()) if family.loss.kappa else 1.0,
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
            "solve/n_iter": self.steps,
        }
        pictured = last or self._records % _HISTOGRAM_INTERVAL == 0
        self._recorder.record(scalars | counts, {"x": values.flatten()} if pictured else {})
        self._records += 1
