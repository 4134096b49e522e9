"""More search for a likelihood, whose quadratic model holds only near the fit that it was made at.

Rows that a fit gets right have no curvature, so the model cannot say what losing a strong term would cost, or which
other would make up for it. Here terms are dropped first, and a model at the fit without them chooses the new ones.
"""

import math
from collections.abc import Iterator

import torch

from .._problem.fit import Fit
from .._refit.refit import refit
from . import moves
from .candidates import gather_pool
from .exchange import exchange
from .pool import Support
from .rivals import finalists
from .run import Run
from .supports import supports_of
from .trim import Ranking


def regrow(run: Run, fit: Fit, k: int, is_thorough: bool) -> Fit:
    """Improve a fit of at most k terms. Unless that `is_thorough`, only its weakest terms are dropped."""
    problem, generator, seen = run.problem, torch.Generator().manual_seed(k), {fit.terms}
    for _ in range(math.ceil(run.settings.regrow_rounds * run.thrift)):
        before = fit
        for stem in _stems(run, before, is_thorough, generator):
            if problem.family.is_perfect(fit.loss):
                return fit
            found = _grown(run, before, stem, k, seen)
            if found is not None and found.loss < fit.loss - problem.least_gain(fit.loss):
                fit = found
                run.monitor.fitted(fit)
        if fit is before:
            break
    return fit


def _stems(run: Run, fit: Fit, is_thorough: bool, generator: torch.Generator) -> Iterator[Support]:
    """Yield the terms without each one in turn, the weakest first. Then yield random parts of up to half of them."""
    terms, settings = fit.terms, run.settings
    for lost in Ranking.of(run, fit).terms[::-1][: None if is_thorough else settings.least_stems]:
        yield tuple(term for term in terms if term != lost)
    count = max(settings.short_stems, _branch_count(run, len(terms)) // 2)  # More where they cost little.
    for turn in range(count if is_thorough and len(terms) > 1 else 0):
        places = torch.randperm(len(terms), generator=generator, device="cpu")[: turn % (len(terms) // 2 + 1)]
        yield tuple(terms[place] for place in sorted(places.tolist()))


def _grown(run: Run, fit: Fit, stem: Support, k: int, seen: set[Support]) -> Fit | None:
    """Return the best fit that grows from a part of another, without the rest of it. None is tried twice."""
    problem, columns = run.problem, run.problem.gather(stem)
    start = refit(problem, columns, problem.carry(fit.index, fit.x, columns.index))
    pool = gather_pool(run, start, k, fit.terms, coherence=1.0 if run.is_small else 0.0)
    least_gain = problem.least_gain(fit.loss)
    lost = pool.members([[term for term in fit.terms if term not in stem]])
    allowed = torch.ones(1, pool.empty + 1, dtype=torch.float64, device=problem.device).scatter_(1, lost, 0.0)

    # Each branch begins with another of the most promising terms.
    gains = supports_of(pool, pool.members([stem], k)).gains() * allowed
    firsts = problem.ranks.from_first(gains.topk(min(_branch_count(run, k), pool.empty)).indices.T)
    members = pool.members([stem] * len(firsts), k).index_copy_(1, lost.new_tensor([k - 1]), firsts)
    branches = moves.filled(supports_of(pool, members), k - len(stem) - 1, least_gain, allowed)
    supports = [own for own in dict.fromkeys(map(pool.terms_of, branches.members.tolist())) if own not in seen]
    if not supports:
        return None
    seen.update(supports)
    found = finalists(run, pool, supports, start.score).best()
    is_far = len(stem) < len(fit.terms) - 1
    return exchange(run, found, k, coherence=1.0).fit if is_far else found


def _branch_count(run: Run, k: int) -> int:
    settings, entries = run.settings, run.problem.rows.count * max(run.problem.terms.most_columns(k), 1)
    return max(settings.branches, min(settings.free_branch_entries // entries, settings.most_branches))
