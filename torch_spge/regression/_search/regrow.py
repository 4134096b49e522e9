"""More search for a likelihood, whose quadratic model holds only near the fit that it was made at.

Rows that a fit gets right have no curvature, so the model cannot say what losing a strong term would cost, or which
other would make up for it. Here terms are dropped first, and a model at the fit without them chooses the new ones.
"""

import math
from collections.abc import Iterator

import torch

from .._problem.fit import Fit
from .._refit.refit import Refits, refit
from . import moves
from .candidates import gather_pool
from .exchange import exchange
from .pool import Support
from .run import Run
from .supports import supports_of


def regrow(run: Run, fit: Fit, k: int, effort: float) -> Fit:
    """Improve a fit of at most k terms, if its loss needs this and its table is small. `effort` is a share of the work."""
    problem, settings = run.problem, run.settings
    if not problem.family.has_local_model or problem.design.entries > settings.regrow_entries:
        return fit
    generator, seen = torch.Generator().manual_seed(k), {fit.terms}
    for _ in range(math.ceil(settings.regrow_rounds * effort)):
        before = fit
        for stem in _stems(before.terms, math.ceil(settings.short_stems * effort), generator):
            if problem.family.is_perfect(fit.loss):
                return fit
            found = _grown(run, before, stem, k, seen)
            if found is not None and found.loss < fit.loss - problem.least_gain(fit.loss):
                fit = found
                run.monitor.fitted(fit)
        if fit is before:
            break
    return fit


def _stems(terms: Support, count: int, generator: torch.Generator) -> Iterator[Support]:
    """Yield the terms without each one in turn, and then `count` random parts of up to half of them."""
    for place in range(len(terms)):
        yield terms[:place] + terms[place + 1 :]
    for turn in range(count if len(terms) > 1 else 0):
        places = torch.randperm(len(terms), generator=generator, device="cpu")[: turn % (len(terms) // 2 + 1)]
        yield tuple(terms[place] for place in sorted(places.tolist()))


def _grown(run: Run, fit: Fit, stem: Support, k: int, seen: set[Support]) -> Fit | None:
    """Return the best fit that grows from a part of another, without the rest of it. None is tried twice."""
    problem, columns = run.problem, run.problem.gather(stem)
    start = refit(problem, columns, problem.carry(fit.index, fit.x, columns.index))
    pool, least_gain = gather_pool(run, start, k, fit.terms, coherence=1.0), problem.least_gain(fit.loss)
    lost = pool.members([[term for term in fit.terms if term not in stem]])
    allowed = torch.ones(1, pool.empty + 1, dtype=torch.float64, device=problem.device).scatter_(1, lost, 0.0)

    # Each branch begins with another of the most promising terms.
    gains = supports_of(pool, pool.members([stem], k)).gains() * allowed
    firsts = problem.ranks.from_first(gains.topk(min(run.settings.branches, pool.empty)).indices.T)
    members = pool.members([stem] * len(firsts), k).index_copy_(1, lost.new_tensor([k - 1]), firsts)
    branches = moves.filled(supports_of(pool, members), k - len(stem) - 1, least_gain, allowed)
    supports = [own for own in dict.fromkeys(map(pool.terms_of, branches.members.tolist())) if own not in seen]
    if not supports:
        return None
    seen.update(supports)
    found = Refits(problem, pool.batch(supports), supports_of(pool, pool.members(supports)).x).best()
    is_far = len(stem) < len(fit.terms) - 1
    return exchange(run, found, k, coherence=1.0).fit if is_far else found
