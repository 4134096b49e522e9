"""From a point with too many terms to fewer, by backward elimination in the quadratic model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch

from .._data.blocks import ChosenColumns
from .._problem.fit import Batch, Fit, Point
from .._quadratic import moves
from .._quadratic.forward import Forward
from .._quadratic.pool import Support
from .._quadratic.quadratic import Quadratic
from .._quadratic.supports import Supports, supports_of
from .._refit.refit import Refits
from .._refit.reweighted import irls_steps
from .run import Run


def trim_and_refit(run: Run, point: Point, k: int) -> Fit:
    """Return the fit on the k most needed of the point's terms."""
    problem, pool = run.problem, run.pool(point.terms)
    if pool.terms:
        quadratic = run.quadratic(pool, point)
        batch = quadratic.batch([most_needed(quadratic, k)])
    else:
        batch = pool.batch([()])
    fit = Refits(problem, batch, problem.carry(point.index, point.x, batch.index[0])[None]).best()
    if not fit.loss < math.inf:
        raise ValueError(f"the loss {problem.family.loss!r} is not finite on this data; rescale b, or check the loss")
    return fit


def most_needed(quadratic: Quadratic, k: int) -> Support:
    """Return the k most needed terms of a model's pool."""
    return quadratic.pool.problem.decide(lambda: quadratic.pool.supports(moves.cut(_independent(quadratic), k))[0])


@dataclass(frozen=True, eq=False)
class Ranking:
    """A point's terms from the most needed to the least.

    Attributes:
        costs: The model's rise from dropping each, once the later ones are gone.
    """

    quadratic: Quadratic
    terms: list[int]
    costs: list[float]

    @classmethod
    def of(cls, run: Run, point: Point) -> Self:
        """Rank a point's terms, with one update of the model for each."""
        quadratic = run.quadratic(run.pool(point.terms), point)
        return cls(quadratic, *run.problem.decide(lambda: _eliminated(quadratic)))

    def points(self, sizes: Sequence[int], steps: int) -> list[Point]:
        """Return points near the minima on leading terms: the model's, after some steps if it is inexact."""
        quadratic, pool, problem, points = self.quadratic, self.quadratic.pool, self.quadratic.pool.problem, []
        positions = pool.positions_in_order(self.terms[: max(sizes)])
        forward = Forward(quadratic.gram, quadratic.linear, positions, prices=quadratic.linear.new_zeros(1, 1))
        for k in sizes:
            terms = tuple(sorted(self.terms[:k]))
            own = positions[:, : pool.forced + problem.terms.width(terms)]
            index, x = pool.index[own], quadratic.unscaled(forward.minimum(own.shape[1]))
            if problem.is_quadratic:
                score = ChosenColumns(pool.block, own).combine(x)
            else:
                x, score, _ = irls_steps(problem, Batch([terms], index, pool.block.take(own)), x, None, steps)
            points.append(Point(terms, index[0], x[0], score[0]))
        return points


def _eliminated(quadratic: Quadratic) -> tuple[list[int], list[float]]:
    """Return the pool's terms in the reverse order of their elimination, and the cost of each."""
    pool, support = quadratic.pool, _independent(quadratic)
    steps = [quadratic.linear.new_zeros(0, 2)]
    for _ in pool.terms:
        cost, slot = support.costs().masked_fill(support.members == pool.empty, math.inf).min(1, keepdim=True)
        steps.append(torch.cat([support.members.gather(1, slot), cost], dim=1))
        support.drop(slot)
    drops = [(int(member), cost) for member, cost in reversed(torch.cat(steps).tolist()) if member < pool.empty]
    return [pool.terms[member] for member, _ in drops], [cost for _, cost in drops]


def _independent(quadratic: Quadratic) -> Supports:
    """Return the pool's members as one support, without those that repeat others."""
    support = supports_of(quadratic, quadratic.pool.members([quadratic.pool.terms]))
    members = support.independent()
    return support if members.equal(support.members) else supports_of(quadratic, members)
