"""The search: SPGE on a working set, with a penalty whose slope falls so that coefficients can enter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import step
from .._core.box import Box
from ..penalty import capped_l1
from ._families.family import ScaledGradient
from ._problem import Fit, Problem
from ._watch import Watch

_STEPS = 10  # Steps in a stage. The device is read only between stages.
_V_PER_THRESHOLD = 2.5  # v over the stage's threshold: smaller locks in false columns, larger is only the lasso.
_WORKING_SET = 3  # Units in the working set, over k.
_PER_ROOT = 3  # Or this times the root of A's columns, at which size its Gram costs about one pass over A.
_POWER_ITERATIONS = 4  # Few suffice: the gradient's signs, where they start, lean towards the top eigenvector.
_L_MARGIN = 1.05  # Power iteration approaches L from below.
_LAST_THRESHOLD = 1e-6  # Over the first. Any gradient that is left by then is rounding.
_OUTLIER = 4.0  # In mu. While searching, a row with a larger residual has no slope.
_PROBES = 16  # Columns whose correlations stand for those of all.
_COSTLY_PASS = 2**22  # Entries of A from which a working set serves three stages, not two.


@dataclass(frozen=True)
class Pace:
    """How a search proceeds.

    Attributes:
        fall: The threshold's factor from stage to stage.
        robust: Whether rows with a large residual lose their pull, or pull as in least squares.
    """

    fall: float
    robust: bool = True


class WorkingSet:
    """The columns that the steps touch: those in use, and those of the steepest descent.

    Attributes:
        steepest: The largest slope among them.
        lr: 1 / L, for the loss times mu.
    """

    def __init__(self, problem: Problem, size: int, active: list[int], pulls: Tensor) -> None:
        self.problem, objective, forced = problem, problem.objective, len(problem.forced)
        gradient = problem.design.correlate((pulls * problem.rows.shares)[None])[0]
        slopes = problem.promise(gradient)
        self.index = problem.tensor(problem.columns_of(problem.best_units(slopes.square(), size, active)))
        self.columns = problem.design.columns(self.index, objective.search_dtype)
        self.box: Box | None = None
        if problem.box is not None:
            lower, upper = problem.box[:, self.index].to(self.columns.dtype)
            self.box = lower, upper
        self.penalised = self.columns.new_ones(len(self.index))
        self.penalised[:forced] = 0
        self._base, self._shares = objective.base.to(self.columns.dtype), problem.rows.shares.to(self.columns.dtype)
        self._transposed, self._sum, self._weighted = self.columns.T, problem.rows.ranks.sum_, problem.rows.weighted
        # Equal weights are one factor, which goes into the step length.
        self._scale = 1.0 if self._weighted else 1 / problem.rows.count
        self._gram = None
        if objective.is_quadratic:
            weighted = self.columns * self._shares if self._weighted else self.columns
            self._gram, self._linear = self._sum(weighted @ self._transposed), self._sum(weighted @ self._base)
        self.steepest, lipschitz = torch.stack([slopes[self.index[forced:]].max(), self._lipschitz(gradient)]).tolist()
        self.lr = 1 / (max(lipschitz, 1.0) * _L_MARGIN)

    def score(self, x: Tensor) -> Tensor:
        return self._transposed @ x

    def steps(self, state: "State", count: int, pull: ScaledGradient, threshold: float) -> None:
        """Take SPGE steps on the loss times mu, whose penalty has the slope `threshold`."""
        x, previous, t, beta, gram = state.x, state.previous, state.t, state.beta, self._gram
        length, h, v = self.lr * self._scale, self.penalised * (threshold * self.lr), _V_PER_THRESHOLD * threshold
        for _ in range(count):
            beta, t = step.extrapolation(t)
            y = step.extrapolate(x, previous, beta)
            if gram is None:
                gradient = self._collect(pull(torch.addmv(self._base, self._transposed, y)))
            else:
                gradient = torch.addmv(self._linear, gram, y)
            previous, x = x, step.descend(x, y, gradient, length, h, v, self.box)
        state.x, state.previous, state.t, state.beta = x, previous, t, beta

    def size(self, x: Tensor, threshold: float) -> int:
        """Return the number of units that have reached v."""
        large = torch.hardshrink(x, _V_PER_THRESHOLD * threshold).mul_(self.penalised)
        return int(large.count_nonzero()) if self.problem.members is None else len(self.active(large))

    def active(self, x: Tensor) -> list[int]:
        """Return the units with a nonzero coefficient."""
        return sorted(set(self.problem.units_of(self.index[x * self.penalised != 0]).tolist()))

    def coherence(self, x: Tensor) -> float:
        """Return the largest correlation between one of the largest coefficients' columns and any other here."""
        probes = (x.abs() * self.penalised).topk(min(_PROBES, len(x))).indices
        products = self._sum((self.columns[probes] * self._shares) @ self._transposed)
        return float(products.scatter_(1, probes[:, None], 0).abs_().max())

    def _lipschitz(self, gradient: Tensor) -> Tensor:
        """Return about the largest eigenvalue of the columns' Gram, by power iteration."""
        vector = gradient[self.index.clamp(max=self.problem.n - 1)].sign_().add_(0.5).to(self.columns.dtype)
        for _ in range(_POWER_ITERATIONS):
            before = vector.mul_(self._scale)
            vector = self._collect(self.score(before)) if self._gram is None else self._gram @ before
        lengths = torch.linalg.vector_norm(torch.stack([vector, before]), dim=1, dtype=torch.float64)
        return lengths[0] / lengths[1] * self._scale

    def _collect(self, pulls: Tensor) -> Tensor:
        return self._sum(torch.mv(self.columns, pulls * self._shares if self._weighted else pulls))


@dataclass
class State:
    """What SPGE carries from step to step."""

    x: Tensor
    previous: Tensor
    t: float = 1.0
    beta: float = 0.0


def search(problem: Problem, k: int, start: Fit, watch: Watch, pace: Pace) -> Fit:
    """Return a point with k large units and some small ones, by continuation from `start`. It is not yet refitted."""
    objective, score = problem.objective, start.score.to(problem.objective.search_dtype)
    size = problem.affordable(
        round(max(_WORKING_SET * k, _PER_ROOT * (problem.entries / problem.rows.count) ** 0.5)), k
    )
    mu = objective.mu(score)
    pull = objective.scaled_gradient(score, mu, _OUTLIER if pace.robust else None)
    work = WorkingSet(problem, size, list(start.units), pull(score + objective.base.to(score.dtype)))
    x = problem.carry(start.index, start.x, work.index).to(score.dtype)
    state, threshold, last, stages = State(x, x), work.steepest, work.steepest * _LAST_THRESHOLD, 0
    while threshold > last:
        threshold *= pace.fall
        if size < problem.n_units and stages >= (3 if problem.entries > _COSTLY_PASS else 2):
            index, active = work.index, work.active(state.x)
            del work  # Free its columns before gathering the next.
            work = WorkingSet(problem, size, active, pull(score + objective.base.to(score.dtype)))
            x = problem.carry(index, state.x, work.index)
            state, stages = State(x, x), 0
            watch.restarts += 1
        work.steps(state, watch.take(_STEPS), pull, threshold)
        score, stages = work.score(state.x), stages + 1
        if watch.logging:
            _log(work, state, score.double(), mu, threshold, watch)
        if watch.exhausted or work.size(state.x, threshold) >= k:
            break
        mu = objective.mu(score)
        pull = objective.scaled_gradient(score, mu, _OUTLIER if pace.robust else None)
    problem.coherence = max(problem.coherence, work.coherence(state.x))
    units = work.active(state.x)
    index = problem.tensor(problem.columns_of(units))
    return Fit(tuple(units), index, problem.carry(work.index, state.x, index).double(), score.double())


def _log(work: WorkingSet, state: State, score: Tensor, mu: float, threshold: float, watch: Watch) -> None:
    """Record a stage. Its merit is under this stage's penalty, so it can rise from one stage to the next."""
    objective, v = work.problem.objective, _V_PER_THRESHOLD * threshold
    curvature = objective.curvature_bound(mu)
    penalty = threshold * curvature * v * float(capped_l1(state.x * work.penalised, v))
    tau = step.inertia(work.lr / (curvature * mu), mu, mu, step.extrapolation(state.t)[0])
    motion = tau * float((state.x - state.previous).square().sum())
    merit = float(objective.smoothed_value(score, mu)) + penalty + motion + objective.loss.kappa * mu
    scalars = {
        "loss": watch.user_loss(float(objective.value(score))),
        "spge/merit": watch.user_loss(merit),
        "spge/mu": mu * objective.scale if objective.loss.kappa else 1.0,
        "spge/beta": state.beta,
        "spge/restarts": watch.restarts,
    }
    watch.record(work.index, state.x, scalars)
