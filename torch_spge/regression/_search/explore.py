"""More search where the answer is in doubt: many starts side by side, and a closer look at near misses."""

import math

import torch

from .._problem.fit import Fit
from . import moves
from .candidates import gather_pool
from .moves import Valued
from .pool import Pool, Support
from .rivals import Rivals
from .run import Run
from .supports import supports_of


def explore(run: Run, fit: Fit, k: int, effort: float) -> Fit:
    """Improve a fit of at most k terms in rounds of kicks. `effort` is a share of the usual rounds."""
    problem, settings = run.problem, run.settings
    generator, rivals, idle = torch.Generator().manual_seed(k), Rivals(run, fit), 0
    for turn in range(math.ceil(settings.most_wide_rounds * effort)):
        # Where the model is inexact, a better support is often next to a runner-up, and far from the best.
        others = [] if problem.is_quadratic else rivals.runners_up(fit, settings.runners_up)
        if others or not idle:
            pool = gather_pool(
                run, fit, k, [term for terms in others for term in terms], coherence=1.0, wanted=_pool_size(run, k)
            )
        least_gain, current = problem.least_gain(fit.loss), pool.members([fit.terms], k)
        kicked = moves.kick(pool, current, _start_count(run, pool, k), least_gain, generator, afresh=not turn)
        optima = moves.descend(supports_of(pool, torch.cat([current, kicked])), least_gain)
        if problem.is_quadratic:
            better = rivals.challenge(fit, pool, [optima], supports_of(pool, current).values() - least_gain, count=1)
        else:
            better = _challenge_widely(run, rivals, fit, pool, optima, others)
        if better is not None:
            fit = better
            run.monitor.fitted(fit)
        idle = idle + 1 if better is None else 0
        if idle >= settings.patience * effort or problem.family.is_perfect(fit.loss):
            break
        if problem.is_quadratic and (idle or len(pool.terms) == problem.terms.count):
            agreeing = (optima.values <= optima.values.min() + least_gain).sum()
            if problem.ranks.from_first(agreeing) > settings.agreement * len(optima.values):
                break
    return fit


def _pool_size(run: Run, k: int) -> int:
    problem, settings = run.problem, run.settings
    columns = settings.wide_pool_entries // problem.rows.count
    if problem.rows.count > settings.few_rows * k or problem.terms.members is not None:
        columns = min(columns, settings.wide_pool)
    return max(settings.wide_pool_per_size * k, columns * problem.terms.count // problem.n)


def _start_count(run: Run, pool: Pool, k: int) -> int:
    """Return how many starts a round takes. One makes about k moves, that each touch a tableau."""
    settings, size = run.settings, run.problem.terms.most_columns(k)
    tableau = size * pool.width * (run.problem.outputs if pool.spans is None else size + run.problem.outputs - 1)
    wanted = max(settings.starts, min(settings.free_entries // tableau, settings.most_starts))
    return max(min(wanted, settings.start_work // (k * tableau)), 1)


def _challenge_widely(
    run: Run, rivals: Rivals, fit: Fit, pool: Pool, optima: Valued, others: list[Support]
) -> Fit | None:
    """Look closer at the model's optima, and at the neighbours of its best, of the fit, and of other supports."""
    settings, k = run.settings, optima.members.shape[1]
    wanted = settings.narrow_rivals if run.is_narrow else settings.wide_rivals
    count = run.rivals_afforded(wanted, run.problem.terms.most_columns(k))
    best = run.problem.ranks.from_first(optima.values.argmin()[None])
    centres = torch.cat([pool.members([fit.terms, *others], k), optima.members[best]])
    near = moves.neighbours(supports_of(pool, centres), 2 * count)
    proposals = [optima, *map(Valued, near.members, near.values)]
    return rivals.challenge(fit, pool, proposals, optima.values.new_full((), math.inf), count)
