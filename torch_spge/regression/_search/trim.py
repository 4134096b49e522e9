"""From a point with too many terms to fewer, by backward elimination in the quadratic model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._data.batches import picked
from .._problem.fit import Fit, Point
from .._refit.refit import Refits
from .._refit.reweighted import approach
from . import moves
from .pool import Pool
from .run import Run
from .supports import supports_of


def trim_and_refit(run: Run, point: Point, k: int) -> Fit:
    """Return the fit on the k most needed of the point's terms."""
    problem, pool = run.problem, run.pool(point, point.terms)
    terms = pool.terms_of(moves.cut(pool, _independent(pool), k)[0].tolist()) if pool.terms else ()
    batch = pool.batch([terms])
    fit = Refits(problem, batch, problem.carry(point.index, point.x, batch.index)).best()
    if not fit.loss < math.inf:
        raise ValueError(f"the loss {problem.family.loss!r} is not finite on this data; rescale b, or check the loss")
    return fit


def refit_all(run: Run, point: Point) -> Fit:
    """Return the fit on all terms, starting from a point on some."""
    pool = run.pool(point)
    batch = pool.batch([pool.terms])
    return Refits(run.problem, batch, run.problem.carry(point.index, point.x, batch.index)).best()


@dataclass(frozen=True, eq=False)
class Ranking:
    """A point's terms from the most needed to the least.

    Attributes:
        costs: The model's rise from dropping each, once the later ones are gone.
        coefficients: Row k is the model's minimum on the first k terms, at the pool's positions.
    """

    pool: Pool
    terms: list[int]
    costs: list[float]
    coefficients: Tensor

    @classmethod
    def of(cls, run: Run, point: Point) -> Self:
        """Rank a point's terms, with one update of the model for each."""
        pool = run.pool(point, point.terms)
        support = supports_of(pool, _independent(pool))
        steps, coefficients = [pool.linear.new_zeros(0, 2)], [support.coefficients()]
        for _ in pool.terms:
            # Empty slots go last, where they do not shift the numbering.
            cost, slot = support.costs().masked_fill(support.members == pool.empty, math.inf).min(1, keepdim=True)
            steps.append(torch.cat([support.members.gather(1, slot), cost], dim=1))
            support.drop(slot)
            coefficients.append(support.coefficients())
        # A drop sums nothing over the ranks, so they need only agree on the outcome.
        drops = pool.ranks.from_first(torch.cat(steps)).tolist()
        dropped = [(pool.terms[int(member)], cost) for member, cost in drops if member < pool.empty]
        terms, costs = [term for term, _ in reversed(dropped)], [cost for _, cost in reversed(dropped)]
        return cls(pool, terms, costs, pool.ranks.from_first(torch.cat(coefficients[len(dropped) :: -1])))

    def points(self, sizes: Sequence[int], steps: int) -> list[Point]:
        """Return points near the minima on leading terms: the model's, after some steps if it is inexact."""
        pool, problem, points = self.pool, self.pool.problem, []
        exact_scores = pool.block.combine(self.coefficients[list(sizes), ..., :-1]) if problem.is_quadratic else None
        for place, k in enumerate(sizes):
            terms = tuple(sorted(self.terms[:k]))
            positions = pool.positions(pool.members([terms]))
            x = picked(self.coefficients[k : k + 1], positions)
            if exact_scores is None:
                x, (score,), _ = approach(problem, pool.batch([terms]), x, None, steps)
            else:
                score = exact_scores[place]
            size = pool.forced + problem.terms.width(terms)
            points.append(Point(terms, pool.index[positions[0, :size]], x[0, ..., :size], score))
        return points


def _independent(pool: Pool) -> Tensor:
    """Return the pool's members as one support, without those that repeat others."""
    return supports_of(pool, pool.members([pool.terms])).independent()
