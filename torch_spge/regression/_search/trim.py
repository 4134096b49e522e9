"""From a point with too many terms to a fit, by backward elimination in the quadratic model."""

import math
from collections.abc import Sequence

from .._problem.fit import Fit, Point
from .._problem.problem import Problem
from .._refit.refit import refit
from . import moves
from .model import Pool, Support


def trim_and_refit(problem: Problem, point: Point, k: int, among: Sequence[int] | None = None) -> Fit:
    """Return the fit on the k most needed of the point's terms, or of those `among` them."""
    support = moves.cut(_support(problem, point, point.terms if among is None else among), k)
    fit = refit(problem, support.columns(), support.x, support.solve_gram)
    if not fit.loss < math.inf:
        raise ValueError(f"the loss {problem.family.loss!r} is not finite on this data; rescale b, or check the loss")
    return fit


def ranking(problem: Problem, point: Point) -> list[int]:
    """Return a point's terms from the most needed to the least."""
    support, dropped = _support(problem, point, point.terms), []
    while support.members:
        cheapest = support.members[int(support.costs.argmin())]
        dropped.append(support.pool.terms[cheapest])
        support = support.pool.support(set(support.members) - {cheapest})
    return dropped[::-1]


def _support(problem: Problem, point: Point, terms: Sequence[int]) -> Support:
    pool = Pool(problem, point, sorted(terms), problem.family.quadratic_model(point.score))
    return pool.support(range(len(terms))).independent()
