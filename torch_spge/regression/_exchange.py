"""Exchange: choose candidates from all of A, let the quadratic model propose, and keep what a refit confirms."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from . import _moves
from ._linear import factorise_
from ._model import Pool, Support
from ._problem import Fit, Problem
from ._refit import refit
from ._watch import Watch

_CANDIDATES = 24  # In a quick round, beyond the support; or half of k if that is more.
_WIDE_POOL = 2**20  # Entries in the pool of a round with kicks. A small A fits whole.
_EXACT_SCAN = 2**23  # The most products of a support column with a column of A that a scan may hold.
_COHERENT = 0.8  # Above this correlation between columns, a small gradient can hide a large gain.
_RIVALS = 128  # Supports refitted side by side where the model is inexact; a sixth of it on a wide table.
_RIVAL_ENTRIES = 2**20  # Fewer of them, where their columns together would exceed this.
_ROW_WORK = 12  # A refit's work on each row, beside that on its columns, counted in columns.
_NEAR_MISS = 0.3  # A rival is refitted if the model puts it within this share of the loss.
_MOST_ROUNDS = 30


@dataclass
class Outcome:
    """A refitted point that no swap improves.

    Attributes:
        margin: The cost of dropping its weakest unit over the gain of the best other one, or that of chance.
            A planted support has a large margin. Near 1 many supports are as good, and more search may pay.
    """

    fit: Fit
    margin: float


def settle(problem: Problem, point: Fit, k: int) -> Fit:
    """Cut a point down to k units and refit it."""
    pool = Pool(problem, point, sorted(point.units), problem.objective.quadratic_model(point.score))
    fit = refit(problem, [_moves.cut(pool.support(range(len(pool.units))).independent(), k)], math.inf)
    if fit is None:
        raise ValueError(
            f"the loss {problem.objective.loss!r} is not finite on this data; rescale b, or check the loss"
        )
    return fit


def ranking(problem: Problem, point: Fit) -> list[int]:
    """Return a point's units from the most needed to the least, by backward elimination."""
    pool = Pool(problem, point, sorted(point.units), problem.objective.quadratic_model(point.score))
    support, order = pool.support(range(len(pool.units))).independent(), []
    while members := support.members:
        order.append(members[int(support.costs.argmin())])
        support = pool.support(set(members) - {order[-1]})
    return [pool.units[member] for member in reversed(order)]


def exchange(problem: Problem, fit: Fit, k: int, watch: Watch, kicks: int = 0, hint: Sequence[int] = ()) -> Outcome:
    """Improve a fit of at most k units until no proposal lowers its loss.

    Args:
        kicks: Jumps out of the model's local optimum in each round. With any, near misses are refitted too.
        hint: Units to try as a second start.
    """
    generator, margin = random.Random(k), 0.0
    seen: set[tuple[int, ...]] = set()
    for _ in range(_MOST_ROUNDS if k else 0):
        pool = _pool(problem, fit, k, [*fit.units, *hint], wide=kicks > 0)
        member = {unit: position for position, unit in enumerate(pool.units)}
        current = pool.support(member[unit] for unit in fit.units)
        least = problem.tol * min(abs(fit.loss), 1) + 1e-20 * abs(current.value)
        starts = [current, pool.support(member[unit] for unit in hint)] if hint else [current]
        optima = sorted((_moves.descend(start, k, least) for start in starts), key=lambda support: support.value)
        proposals = _moves.explore(optima[0], k, least, kicks, generator)
        seen.add(current.units)
        if problem.is_quadratic:
            proposals = proposals[:1]
        elif kicks:
            ceiling = current.value + _NEAR_MISS * abs(fit.loss)
            proposals = _moves.around([*proposals, current], _rivals(problem, current), ceiling, seen)
        else:  # The model's best may be several swaps away, and wrong where its first swap is right.
            proposals = [rival for rival in optima if rival.value < current.value]
            proposals += _moves.around([current], 1, current.value, seen) if proposals else []
        rivals = {support.units: support for support in proposals if support.units not in seen}
        seen |= rivals.keys()
        better = refit(problem, list(rivals.values()), fit.loss - least) if rivals else None
        if better is None:
            margin = _margin(fit, current, k, least)
            break
        fit, hint = better, ()
        watch.fitted(fit)
        if problem.is_quadratic and len(pool.units) == problem.n_units:  # The model has already seen every move.
            margin = _margin(fit, proposals[0], k, least)
            break
    return Outcome(fit, margin if k else math.inf)


def _margin(fit: Fit, support: Support, k: int, least: float) -> float:
    problem, size = support.pool.problem, len(support.members)
    if size == len(support.pool.units) or (gain := float(support.gains.max())) <= least:
        return math.inf if size in (k, len(support.pool.units)) or abs(fit.loss) <= 1e3 * least else 0.0
    dispersion = problem.objective.dispersion(fit.score, len(fit.index))
    chance = dispersion * math.log(problem.n_units) / problem.rows.effective  # The best useless unit's gain.
    return float(support.costs.min()) / max(gain, chance) if size else 0.0


def _rivals(problem: Problem, support: Support) -> int:
    """Return how many supports like this one to refit side by side."""
    entries = problem.rows.count * (len(support.positions) + _ROW_WORK)
    return max(min(_RIVAL_ENTRIES // entries, _RIVALS if problem.is_narrow else _RIVALS // 6), 3)


def _pool(problem: Problem, fit: Fit, k: int, including: list[int], wide: bool) -> Pool:
    """Gather `including`, and the units that promise most beside the fit."""
    slope, curvature = model = problem.objective.quadratic_model(fit.score)
    including = list(dict.fromkeys(including))
    size = max(len(including), k) + max(_CANDIDATES, k // 2)
    if wide:
        size = max(size, 4 * k, _WIDE_POOL * problem.n_units // (problem.rows.count * problem.n))
    size = max(problem.affordable(size, k), len(including) + 4)
    if size >= problem.n_units:
        return Pool(problem, fit, sorted(problem.best_units(problem.eligible, size)), model)
    pulls = slope * problem.rows.shares
    if (wide or problem.coherence > _COHERENT) and len(fit.index) * problem.n <= _EXACT_SCAN:
        merits = _exact_gains(problem, fit, pulls, curvature * problem.rows.shares)
    else:
        merits = problem.promise(problem.design.correlate(pulls[None])[0]).square_()
    return Pool(problem, fit, sorted(problem.best_units(merits, size, including)), model)


def _exact_gains(problem: Problem, fit: Fit, pulls: Tensor, weights: Tensor) -> Tensor:
    """Return twice the model's gain from adding each column of A, with the fit's coefficients free to adapt."""
    design, total = problem.design, problem.rows.ranks.sum_
    columns = design.columns(fit.index)
    factor = factorise_(total((columns * weights) @ columns.T))
    basis = torch.linalg.solve_triangular(factor, columns, upper=False)
    pulls = pulls - total(basis @ pulls) @ basis * weights
    products = design.correlate(torch.cat([pulls[None], basis * weights]))
    norms = products.new_ones(()) if problem.objective.is_quadratic else design.norms(weights)
    outside = (norms - products[1:].square_().sum(0)).clamp_(min=norms * 100 * torch.finfo(design.matrix.dtype).eps)
    return problem.promise(products[0]).square_().div_(outside).nan_to_num_(0, 0)
