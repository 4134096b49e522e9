"""Where to look for a better support. A proposer makes one round of proposals around the best fit so far.

It adds its work to the search's. Its moves in the model are made inside `Problem.decide`, so they need not agree
between ranks.
"""

import heapq
from collections.abc import Callable
from itertools import islice

import torch

from .._problem.fit import Point
from .._quadratic import moves
from .._quadratic.pool import Pool, Support
from .._quadratic.quadratic import Quadratic
from .._quadratic.supports import supports_of
from . import work
from .ranking import trim_and_refit
from .start import continuation
from .state import Proposals, Search
from .verdict import Verdict, noise_of, verdict_on

Proposer = Callable[[Search], Proposals | None]


def swaps(search: Search) -> Proposals:
    """Give the verdict on the fit, and propose where the model's best swaps lead from it and from the hint."""
    run, problem, settings, fit, k = search.run, search.problem, search.settings, search.fit, search.k
    is_coherent, starts = search.coherence > settings.coherent, [fit.terms, *filter(None, [search.hint])]
    candidates = settings.close_pool if is_coherent else settings.candidates // run.row_step(k)
    quadratic = search.model(fit, {*fit.terms, *search.hint}, max(candidates, k // 2), by_gain=is_coherent)
    pool, least_gain, noise = quadratic.pool, problem.least_gain(fit.loss), noise_of(run, fit)

    def propose() -> tuple[Verdict, list[Support]]:
        current = supports_of(quadratic, pool.members([fit.terms], k))
        verdict, ceiling = verdict_on(run, fit, current, noise, search.coherence), current.values() - least_gain
        if not (search.hint or verdict.swap > least_gain):
            return verdict, []
        # An inexact model's best may be several swaps away, and wrong where the first is right.
        nearest = [] if problem.is_quadratic or verdict.swap <= least_gain else [moves.neighbours(current, 1)[0]]
        if search.hint or len(fit.terms) < k:
            full = moves.grown(quadratic, pool.members(starts, k), k - min(map(len, starts)), least_gain)
            current = supports_of(quadratic, full)
        members, values = moves.descend(current, least_gain)
        lower = members.masked_fill((values >= ceiling).unsqueeze(1), pool.empty)[values.argsort()]
        return verdict, list(filter(None, pool.supports(torch.cat([*nearest, lower]))))

    search.verdict, supports = problem.decide(propose)
    moved = max((len(set(own) - set(fit.terms)) for own in supports), default=0)
    search.work += (moved + 1) * work.of_swap(problem, k, pool.empty, len(starts))
    return Proposals(quadratic, supports, has_more=False)


def restarts(search: Search) -> Proposals | None:
    """Propose what SPGE finds at its next pace, if a quick one may have missed a true support."""
    run, problem, settings, k = search.run, search.problem, search.settings, search.k
    is_robust = problem.family.has_outliers and search.coherence < settings.coherent
    is_scarce = k >= settings.many_terms and problem.rows.count < run.ample_rows(k)
    if not (search.paces and (is_robust or is_scarce)) or search.verdict.has_core or run.monitor.is_cut_short:
        return None
    steps = run.monitor.steps
    point, _ = continuation(run, k, search.paces.pop(0))
    found = Search(run, trim_and_refit(run, point, k), k, search.coherence)
    quadratic, supports, _ = swaps(found)
    search.work += found.work + (run.monitor.steps - steps) * problem.costs.of_step() / settings.steps_per_stage
    return Proposals(quadratic, [*supports, found.fit.terms], has_more=True)


def neighbours(search: Search) -> Proposals | None:
    """Propose many single swaps from the fit and from its runners-up, since an inexact model ranks them poorly."""
    problem, settings, fit, k = search.problem, search.settings, search.fit, search.k
    if problem.is_quadratic:
        return None
    fresh = sorted(search.seen.keys() - search.expanded - {fit.terms})
    centres = [fit.terms, *heapq.nsmallest(settings.finalists - 1, fresh, key=search.seen.__getitem__)]
    search.expanded.update(centres)
    quadratic = search.model(fit, set().union(*centres), settings.close_pool, by_gain=True)

    def propose() -> list[Support]:
        near = moves.neighbours(supports_of(quadratic, quadratic.pool.members(centres, k)), settings.close_pool)
        supports = (own for own in quadratic.pool.supports(near.flatten(0, 1)) if own not in search.seen)
        return list(islice(supports, settings.starts * settings.finalists))

    supports = problem.decide(propose)
    return Proposals(quadratic, supports, has_more=bool(supports))


def kicks(search: Search) -> Proposals | None:
    """Propose the optima of the model at the fit, from random starts some way off."""
    problem, fit, k, candidates = search.problem, search.fit, search.k, search.settings.wide_pool
    if problem.is_quadratic and not search.takes_all(candidates):
        return None  # Regrowth has the same model, on better candidates.
    quadratic = search.model(fit, fit.terms, candidates, by_gain=True)
    pool, starts = quadratic.pool, _kicked(search, quadratic.pool)

    def widened() -> list[Support]:
        members = moves.grown(quadratic, pool.members(starts, 2 * k), k, problem.least_gain(fit.loss))
        return pool.supports(moves.cut(supports_of(quadratic, members), k))

    if search.verdict.is_collinear:  # Terms that only help together can enter a support of twice the size.
        starts = problem.decide(widened)
        search.work += work.of_swap(problem, k, pool.empty, len(starts)) * k
    return _descended(search, quadratic, starts, moves.MOST_SWAPS)


def regrowth(search: Search) -> Proposals | None:
    """Propose supports that grow from random starts, in models that follow them.

    What suits a distant support seldom has a steep slope at the fit. And an inexact model holds only nearby: rows that
    a fit gets right have no curvature, so it cannot say what losing a strong term would cost.
    """
    run, problem, settings, fit = search.run, search.problem, search.settings, search.fit
    if search.takes_all(settings.wide_pool):
        return None  # Kicks have the same model, on all terms.
    quadratic = search.model(fit, fit.terms, settings.close_pool, by_gain=False)
    supports = _kicked(search, quadratic.pool)
    candidates = settings.wide_pool if problem.is_quadratic else settings.close_pool  # One model, or one for each.
    for _ in range(settings.turns):
        batch, (x, score, _) = search.rough_fits(quadratic, supports)
        points, including = Point((), batch.index, x, score), set(fit.terms).union(*supports)
        quadratic = search.model(points, including, candidates, by_gain=False)
        _, supports, has_more = _descended(search, quadratic, supports, search.k // 2 + 1)
    if not problem.is_quadratic:
        quadratic = run.quadratic(run.pool(sorted(set(fit.terms).union(*supports))), fit)
    return Proposals(quadratic, supports, has_more)


PROPOSERS: dict[str, Proposer] = {own.__name__: own for own in (restarts, neighbours, kicks, regrowth)}


def _kicked(search: Search, pool: Pool) -> list[Support]:
    """Return copies of the fit's support, each with a random share of its terms replaced by random ones of the pool."""
    settings, k, uniform = search.settings, search.k, search.uniform
    count = search.run.side_by_side(settings.starts, k)

    def draw() -> list[Support]:
        support = pool.members([search.fit.terms], k).expand(count, k)
        is_lost = uniform(count, k) < uniform(count, 1).sqrt_()
        inactive = uniform(count, pool.empty + 1).scatter_(1, support, -1.0).topk(k).indices
        return pool.supports(torch.where(is_lost, inactive, support))

    return search.problem.decide(draw)


def _descended(search: Search, quadratic: Quadratic, starts: list[Support], most_swaps: int) -> Proposals:
    """Return where swaps lead from each start, the best first. More starts are needless if many reach that one."""
    problem, pool, k, least_gain = search.problem, quadratic.pool, search.k, search.problem.least_gain(search.fit.loss)

    def descend() -> tuple[list[Support], bool]:
        members, values = moves.descend(supports_of(quadratic, pool.members(starts, k)), least_gain, most_swaps)
        if len(quadratic.linear) > 1:  # The values of different models cannot be compared.
            supports = pool.supports(members)
            agreeing = supports.count(search.fit.terms)
        else:
            supports = pool.supports(members[values.argsort(stable=True)])
            agreeing = int((values <= values.min() + least_gain).sum())
        return supports, agreeing <= search.settings.agreement * len(starts)

    search.work += min(k, most_swaps) * work.of_swap(problem, k, pool.empty, len(starts))
    return Proposals(quadratic, *problem.decide(descend))
