"""The held-out losses of forward selection, by size and ridge, and the average of the fits that did well."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._data.batches import aligned
from .._problem.fit import Point
from .._problem.problem import Problem
from .._search.settings import Settings
from .fold_paths import NO_TERM, Paths
from .shortlist import Shortlists
from .splits import Splits

_LARGEST_RIDGE = 30.0  # In units of the loss's curvature. Under it, columns no longer interact.
_LEAST_RIDGE = 1e-6  # Spectra need so little, and so do classes that a threshold separates.
_CAUTION = 20.0  # Times that, where folds may separate by chance. They would then ask for certainty.
_MISTAKE = 4.0  # About the loss of one confident mistake between classes.
_RIDGE_RATIO = 5.6  # Between the ridges that are tried: four to three orders of size.
_ROWS_PER_NAT = 24  # A fit's weight falls by e where it misses the best by this over the rows, as a share of the noise.
HOPELESS = 7.0  # In nats. Fits that miss the best by more have no weight, and would only bring in columns.
_SETTLED = 0.1  # Of the noise, or of a gap to the best. Steps that lower the held-out loss by less are the last.
_FRESH_STEPS = 12  # Towards a minimum from no start, where the model is inexact.


def path_count(splits: Splits) -> int:
    """Return the most paths that a survey on these folds has."""
    return len(splits.train) * _ridge_count(_LEAST_RIDGE)


def _ridge_count(least: float) -> int:
    return round(math.log(_LARGEST_RIDGE / least, _RIDGE_RATIO)) + 1


def cost_of_a_mistake(problem: Problem) -> float:
    """Return the total held-out loss that folds escape by luck if a score nearly separates the rows, or else 0."""
    return _MISTAKE / max(len(problem.family.parts), 1) if problem.family.targets.can_separate else 0.0


def _chance_of_separation(problem: Problem) -> float:
    """Return a number that rises to 1 at a term for every two rows, from where any labels can be separated (Cover)."""
    return min(2 * problem.terms.count / problem.rows.observations, 1.0) * problem.family.targets.can_separate


@dataclass(frozen=True, eq=False)
class Trial:
    """The fits of one size, under each ridge on each fold.

    Attributes:
        means: The held-out loss under each ridge.
        index: The columns of each path, by ridge and within that by fold.
        x: Their coefficients.
        ridge: The one with the least of those means. The rest is of this one, with an entry for each fold.
        user_losses: The held-out losses in the user's units.
        terms: In their order of entry, as (folds, size), padded with `NO_TERM`.
    """

    means: list[float]
    index: Tensor
    x: Tensor
    ridge: float
    user_losses: Tensor
    terms: Tensor

    @cached_property
    def least(self) -> float:
        return min(self.means)

    def add_coefficients_(self, total: Tensor, weights: Tensor) -> Tensor:
        """Add the fits, under (ridges, folds) weights, to a coefficient for each column of the design."""
        weighted = self.x * aligned(weights.reshape(-1, 1), self.x)
        return total.index_add_(-1, self.index.flatten(), weighted.movedim(0, -2).flatten(-2))

    def mean_coefficients(self, problem: Problem) -> Tensor:
        """Return the folds' mean under the best ridge, for each column of the design."""
        weights = self.user_losses.new_zeros(len(self.means), len(self.terms))
        weights[self.means.index(self.least)] = 1 / len(self.terms)
        return self.add_coefficients_(torch.zeros_like(problem.to_user), weights)


class Survey:
    """Paths on all folds under all ridges, which grow on request.

    Attributes:
        trials: By size.
    """

    def __init__(self, problem: Problem, splits: Splits, settings: Settings) -> None:
        self._problem, self._masses = problem, splits.masses
        self._splits = problem.rows.select(splits.train), problem.rows.select(splits.test)
        train, self._test = (side / side.sum(1, keepdim=True) for side in self._splits)
        self._steps = settings.irls_steps
        self._shortlists, self._held_out_score = Shortlists(problem, train, settings), problem.origin().score
        count = _ridge_count(_LEAST_RIDGE * _CAUTION ** _chance_of_separation(problem))
        exponents = torch.arange(1 - count, 1, dtype=torch.float64, device=problem.device)
        self._ridges = problem.typical_output(self.curvature()) * _LARGEST_RIDGE * _RIDGE_RATIO**exponents
        # Where any labels can be separated, the minima ask for certainty, and stopping short of them is a help.
        self._rounds = 0 if problem.is_quadratic or _chance_of_separation(problem) == 1 else _FRESH_STEPS
        self._noise: float | None = None
        self.trials: dict[int, Trial] = {}
        self._paths = self._fitted_on([[] for _ in train], self._held_out_score)
        self._enter(0)

    @property
    def best_size(self) -> int:
        return min(self.trials, key=lambda size: self.trials[size].least)

    @property
    def best(self) -> Trial:
        return self.trials[self.best_size]

    def grow(self, size: int) -> None:
        """Take the paths to a size beyond all so far."""
        before = self.best.least
        self._paths = self._grown(size)
        self._enter(size)
        # A few steps reach the minima only from nearby, and with the smoothing that suits them.
        for _ in range(self._rounds):
            if self.best_size != size or before - self.best.least <= _SETTLED * self.noise():
                break
            before = self.best.least
            self._paths = self._shortlists.improved(self._paths, self._held_out_score, self._steps)
            self._enter(size)

    def forget(self, size: int) -> None:
        """Leave a size out of all that follows."""
        del self.trials[size]

    def trial_of_size(self, size: int) -> Trial:
        """Return the trial of any size, whether the paths have stopped there, passed it, or not reached it."""
        if size in self.trials:
            return self.trials[size]
        if size > max(self.trials):
            return self._trial(self._grown(size))
        return self._trial(self._fitted(self._paths, self._paths.terms[:, :size], self._held_out_score))

    def trial_of_terms(self, supports: Sequence[Sequence[int]], like: Tensor | None = None) -> Trial:
        """Return the trial of a support for each fold, smoothed to suit the score `like`, or the best fits so far."""
        like = self._held_out_score if like is None else like
        paths = self._fitted_on(supports, like)
        trial = self._trial(paths)
        # It must beat paths that have had many more steps, so it goes on while those would close much of the gap.
        for _ in range(self._rounds):
            if trial.least <= self.best.least:
                break
            paths = self._shortlists.improved(paths, like, self._steps)
            before, trial = trial.least, self._trial(paths)
            if before - trial.least <= _SETTLED * (before - self.best.least):
                break
        return trial

    def design_effect(self, score: Tensor) -> float:
        """Return how many rows count as one, if those of a fold are alike, as in a block of time. It is at least 1.

        That is the variance of the gradient between the folds, over what independent rows would give.
        """
        problem, rows, is_held_out = self._problem, self._problem.rows, (self._test > 0).double()
        slope = torch.atleast_2d(rows.weigh(problem.family.quadratic_model(score).slope))
        gradients = problem.design.correlate(torch.cat([slope[None], is_held_out[:, None] * slope]))
        gradient, masses = gradients[0], is_held_out @ rows.shares
        gaps = gradients[1:] - masses[:, None, None] * gradient
        within = problem.design.norms(slope.square().sum(0)) @ problem.terms.eligible
        within = (within - gradient.square().sum(0) @ problem.terms.eligible / rows.count) * (masses @ (1 - masses))
        effect = (gaps.square().sum((0, 1)) @ problem.terms.eligible / within).nan_to_num_(1, 1)
        return max(float(effect) - 1, 1.0)  # On few folds, chance alone can double it.

    def agreed(self) -> list[int]:
        """Return the most terms that all folds took first, in any order, on their way to the best trial or the next."""
        size = min((size for size in self.trials if size > self.best_size), default=self.best_size)
        orders = self.trials[size].terms.tolist()
        while size and any(set(order[:size]) != set(orders[0][:size]) for order in orders):
            size -= 1
        return sorted(set(orders[0][:size]) - {NO_TERM})

    def noise(self) -> float:
        """Return the loss that noise causes beside the best fits so far."""
        if self._noise is None:
            self._noise = max(float(self._problem.family.noise_level(self._held_out_score)), 1e-100)
        return self._noise

    def curvature(self) -> Tensor:
        """Return the loss's mean curvature beside those fits, as (*outputs, 1)."""
        family = self._problem.family
        return self._problem.rows.mean(family.quadratic_model(self._held_out_score).curvature).unsqueeze(-1)

    def nats(self, loss: float) -> float:
        """Return minus the logarithm of the weight of a fit with this held-out loss, where the best has 1."""
        return (loss - self.best.least) * self._nats_per_loss()

    def reference(self) -> tuple[Point, float]:
        """Return the weighted mean of all fits, and the geometric mean of their ridges."""
        problem = self._problem
        means = self._ridges.new_tensor([trial.means for trial in self.trials.values()])
        weights = ((self.best.least - means) * self._nats_per_loss()).exp_()
        weights.masked_fill_(weights < math.exp(-HOPELESS), 0).div_(weights.sum())
        x = torch.zeros_like(problem.to_user)
        for trial, own in zip(self.trials.values(), weights, strict=True):
            trial.add_coefficients_(x, torch.outer(own, self._masses))
        columns = problem.gather(problem.terms.largest(problem.sizes(x[..., :-1]), problem.terms.count))
        x = x[..., columns.index]
        ridge = float((weights.sum(0) @ self._ridges.log()).exp())
        return Point(columns.terms, columns.index, x, columns.block.combine(x)), ridge

    def _nats_per_loss(self) -> float:
        # Among few terms the best fit owes little to luck, and an average with worse ones would only shrink it.
        width = min(_ROWS_PER_NAT, _ROWS_PER_NAT / 4 * math.log(2 + self._problem.terms.count))
        return self._problem.rows.observations / max(width * self.noise(), cost_of_a_mistake(self._problem))

    def _grown(self, size: int) -> Paths:
        return self._shortlists.grown(self._paths, size, self._held_out_score, self.best.ridge)

    def _fitted_on(self, supports: Sequence[Sequence[int]], like: Tensor) -> Paths:
        paths, size = self._shortlists.grower.start(self._ridges), max(map(len, supports))
        terms = paths.folds.new_tensor([[*own, *[NO_TERM] * (size - len(own))] for own in supports])
        return self._fitted(paths, terms[paths.folds], like)

    def _fitted(self, paths: Paths, terms: Tensor, like: Tensor) -> Paths:
        """Return the fits on (paths, size) terms, starting from none."""
        steps = 1 if self._problem.is_quadratic else _FRESH_STEPS
        return self._shortlists.improved(self._shortlists.grower.unfitted(paths, terms), like, steps)

    def _trial(self, paths: Paths) -> Trial:
        family, (train, test) = self._problem.family, self._splits
        count = max(self._problem.costs.small_entries // paths.score[0].numel(), 1)
        parts = zip(paths.score.split(count), paths.folds.split(count), strict=True)
        losses = torch.cat([family.held_out(score, train[folds], test[folds]) for score, folds in parts])
        losses = losses.nan_to_num_(torch.inf, torch.inf).view(len(self._ridges), -1)
        means = (losses @ self._masses).tolist()
        best = means.index(min(means))
        user_losses, terms = family.units.losses(losses[best], test), paths.terms.unflatten(0, losses.shape)[best]
        return Trial(means, paths.index, paths.x, float(self._ridges[best]), user_losses, terms)

    def _enter(self, size: int) -> None:
        self.trials[size] = trial = self._trial(self._paths)
        if self.best_size == size:
            own = self._paths.score.unflatten(0, (len(self._ridges), -1))[trial.means.index(trial.least)]
            # A row that is never held out gets the mean of the folds' scores.
            shares = aligned(self._test + 1e-100, own)
            self._held_out_score, self._noise = (own * shares).sum(0) / shares.sum(0), None
