"""Exchange: let the quadratic model propose other supports, and keep what a refit confirms."""

import math
from collections.abc import Collection, Sequence
from random import Random
from typing import NamedTuple

import torch
from torch.nn.utils.rnn import pad_sequence

from .._problem.fit import Fit
from .._problem.problem import Problem
from .._refit.linear import combine
from .._refit.refit import refit, refit_batch
from . import moves
from .candidates import gather_pool
from .model import Support
from .run import Run

_ROUNDING = 1e-20  # Of the model's value: the least gain that counts once the loss itself is 0.
_PERFECT = 1e3  # A loss within this many least gains of 0 leaves nothing to explain.


class Outcome(NamedTuple):
    """A fit that no swap improves.

    Attributes:
        margin: The cost of dropping its weakest term over the gain of the best other one, or that of chance.
            A planted support has a large margin. Near 1 many supports are as good, and more search may pay.
    """

    fit: Fit
    margin: float


def exchange(run: Run, fit: Fit, k: int, coherence: float, kicks: int = 0, hint: Sequence[int] = ()) -> Outcome:
    """Improve a fit of at most k terms until no proposal lowers its loss.

    Args:
        coherence: The largest correlation between two columns that a search has seen.
        kicks: Jumps out of the model's local optimum in each round. With any, near misses are refitted too.
        hint: Terms to try as a second start.
    """
    if not (k and run.settings.exchange):
        return Outcome(fit, math.inf)
    problem, generator = run.problem, Random(k)
    seen: set[tuple[int, ...]] = set()
    for _ in range(run.settings.most_rounds):
        pool = gather_pool(run, fit, k, hint, coherence, wide=kicks > 0)
        member = {term: place for place, term in enumerate(pool.terms)}
        current = pool.support(member[term] for term in fit.terms)
        seen.add(current.terms)
        least_gain = problem.tol * min(abs(fit.loss), 1) + _ROUNDING * abs(current.value)

        starts = [current, pool.support(member[term] for term in hint)] if hint else [current]
        optima = sorted((moves.descend(start, k, least_gain) for start in starts), key=lambda optimum: optimum.value)
        if kicks:
            optima = moves.explore(optima[0], k, least_gain, kicks, generator)
        proposals = _proposals(run, fit, current, optima, seen, thorough=kicks > 0)
        rivals = {support.terms: support for support in proposals if support.terms not in seen}
        seen.update(rivals)

        better = _confirm(run, list(rivals.values()), to_beat=fit.loss - least_gain)
        if better is None:
            return Outcome(fit, _margin(problem, fit, current, k, least_gain))
        fit, hint = better, ()
        run.monitor.fitted(fit)
        if problem.is_quadratic and len(pool.terms) == problem.terms.count:  # The model has already seen every move.
            return Outcome(fit, _margin(problem, fit, optima[0], k, least_gain))
    return Outcome(fit, 0.0)


def _proposals(
    run: Run, fit: Fit, current: Support, optima: list[Support], seen: Collection[tuple[int, ...]], thorough: bool
) -> list[Support]:
    """Return the supports that deserve a refit, given the model's local optima with the lowest first."""
    if run.problem.is_quadratic:
        return optima[:1]
    if thorough:
        ceiling = current.value + run.settings.near_miss * abs(fit.loss)
        return moves.around([*optima, current], _rival_count(run, current), ceiling, seen)
    lower = [optimum for optimum in optima if optimum.value < current.value]
    if not lower:
        return []
    # The model's best may be several swaps away, and wrong where its first swap is right.
    return lower + moves.around([current], 1, current.value, seen)


def _rival_count(run: Run, support: Support) -> int:
    """Return how many supports like this one to refit side by side."""
    settings = run.settings
    entries = run.problem.rows.count * (len(support.positions) + settings.refit_overhead)
    wanted = settings.narrow_rivals if run.is_narrow else settings.wide_rivals
    return max(min(settings.rival_entries // entries, wanted), settings.least_rivals)


def _confirm(run: Run, rivals: list[Support], to_beat: float) -> Fit | None:
    """Return the best fit on any of the rivals, if its loss is below `to_beat`."""
    if not rivals:
        return None
    problem, best, start = run.problem, rivals[0], rivals[0].x
    if len(rivals) > 1:
        pool = best.pool
        positions = pad_sequence([rival.positions for rival in rivals], batch_first=True, padding_value=-1)
        columns = pool.columns[positions].mul_((positions >= 0)[..., None])
        starts = pad_sequence([rival.x for rival in rivals], batch_first=True)
        rough = refit_batch(problem, pool.index[positions], columns, starts, max(problem.tol, run.settings.rival_tol))
        loss, winner = problem.family.value(combine(rough.x, columns)).nan_to_num_(torch.inf).min(0)
        if not loss < to_beat:
            return None
        place = int(winner)
        best = rivals[place]
        start = rough.x[place, : len(best.positions)]
    fit = refit(problem, best.columns(), start, best.solve_gram)
    return fit if fit.loss < to_beat else None


def _margin(problem: Problem, fit: Fit, support: Support, k: int, least_gain: float) -> float:
    """Return the `Outcome.margin` of a fit, whose support in the model is given."""
    size = len(support.members)
    if size == len(support.pool.terms):
        return math.inf
    gain = float(support.gains.max())
    if gain <= least_gain:
        # No term helps alone. If there is room and loss to spare, some may still help together.
        return math.inf if size == k or abs(fit.loss) <= _PERFECT * least_gain else 0.0
    if not size:
        return 0.0
    dispersion = problem.family.dispersion(fit.score, len(fit.index))
    chance = dispersion * math.log(problem.terms.count) / problem.rows.effective  # The best useless term's gain.
    return float(support.costs.min()) / max(gain, chance)
