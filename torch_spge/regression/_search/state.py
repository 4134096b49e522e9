"""What the loop that improves a fit shares with its proposers."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.fit import Batch, Fit, Point
from .._quadratic.moves import MOST_SWAPS
from .._quadratic.pool import Support
from .._quadratic.quadratic import Quadratic
from .._quadratic.supports import supports_of
from .._refit.newton import safe_start
from .._refit.reweighted import Stepped, irls_steps
from . import work
from .candidates import model_at
from .run import Run
from .verdict import Verdict


class Proposals(NamedTuple):
    """Supports to judge, the most promising first, and a model whose pool holds them.

    Attributes:
        has_more: Whether another such round around the same fit may find something new.
    """

    quadratic: Quadratic
    supports: list[Support]
    has_more: bool


class Search:
    """The state of one search for a better fit of at most k terms.

    Attributes:
        fit: The best so far.
        verdict: The last one that the swaps gave.
        coherence: The largest correlation between two columns that SPGE has seen.
        hint: Terms that the first swaps also start from.
        seen: Every support that has been judged, with its loss or an upper bound on it.
        expanded: The supports whose neighbours have been proposed.
        paces: Those at which SPGE has not been run yet.
        work: That done so far, in the nominal seconds of `Costs`.
        idle_rounds: Those since the last gain.
    """

    def __init__(
        self, run: Run, fit: Fit, k: int, coherence: float, hint: Sequence[int] = (), effort: float = 1.0
    ) -> None:
        problem, settings = run.problem, run.settings
        self.run, self.problem, self.settings = run, problem, settings
        self.fit, self.k, self.coherence, self.hint, self.verdict = fit, k, coherence, hint, Verdict()
        self.seen: dict[Support, float] = {fit.terms: fit.loss}
        self.expanded: set[Support] = set()
        self.paces, self.work, self.idle_rounds = settings.paces(problem.family.has_outliers)[1:], 0.0, 0
        self._generator = torch.Generator().manual_seed(k)  # It draws on the host, so that all devices agree.
        # More terms have more local optima, but the smallest support has some too, and a round can only change so many.
        terms = settings.many_terms + min(k, settings.candidates)
        plain_round = work.of_scan(problem) + work.of_model(problem, k, k) + work.of_refits(problem, k, 1)
        self._budget_per_stake = effort * settings.budget * terms * plain_round

    @property
    def has_budget(self) -> bool:
        """Whether the work so far is less than what is at stake is worth, and has not long been in vain."""
        is_patient = self.idle_rounds <= self.settings.patience * self.k
        return is_patient and self.work < self._budget_per_stake * self.verdict.stake

    def only_fits_noise(self, better: Fit) -> bool:
        """Whether a support is too large for one descent, and its new terms gain less than chance would."""
        new = len(set(better.terms) - set(self.fit.terms))
        return self.k > MOST_SWAPS and self.fit.loss - better.loss < new * self.verdict.chance

    def accept(self, fit: Fit) -> None:
        """Go on from a better fit."""
        self.fit, self.hint, self.idle_rounds = fit, (), 0
        self.run.monitor.fitted(fit)

    def takes_all(self, candidates: int) -> bool:
        """Whether an exact model on so many candidates would hold half of the terms. That of all is made only once."""
        size = self.run.gatherable(2 * (self.k + candidates), self.k)
        return self.problem.is_quadratic and self.problem.terms.count <= size

    def model(self, point: Point, including: Collection[int], candidates: int, *, by_gain: bool) -> Quadratic:
        """Return the model at a point on some terms, and on so many candidates more as may be gathered."""
        problem, run, size = self.problem, self.run, max(len(including), self.k)
        if by_gain and self.takes_all(candidates):
            return run.quadratic(run.pool(), point)
        size = max(run.gatherable(size + candidates, self.k), len(including) + self.settings.finalists)
        quadratic = model_at(run, point, including, size, by_gain=by_gain)
        count = len(quadratic.linear)
        lines = min(size, problem.terms.count) if count == 1 else count * self.k
        self.work += work.of_scan(problem, self.k if by_gain else count) + work.of_model(problem, size, lines)
        return quadratic

    def rough_fits(self, quadratic: Quadratic, supports: list[Support]) -> tuple[Batch, Stepped]:
        """Return the columns of some supports in a model's pool, and coefficients near the minima on them."""
        problem, batch, steps = self.problem, quadratic.batch(supports), self.settings.irls_steps
        x = supports_of(quadratic, quadratic.pool.members(supports)).x
        if problem.is_quadratic:
            steps = 0
        elif not problem.family.loss.kappa:  # Far from the fit, the model's minimum can be much worse than zero.
            x = safe_start(problem.family, batch.block, x, problem.bounds(batch.index))
        self.work += steps * work.of_step(problem, self.k, len(supports))
        return batch, irls_steps(problem, batch, x, self.fit.score, steps)

    def uniform(self, *shape: int) -> Tensor:
        """Return random numbers from 0 to 1."""
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu").to(self.problem.device)
