"""The very best subset, where trying or ruling out every one fits in a fixed count of work.

The work of a refit is about its rows times its columns. Two bounds rule subsets out. No subset fits better than a set
that holds it, so a term is needed if all the others together lose to a known fit. And for least squares the model
gives each subset's loss, to within its rounding.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
import torch

from .._families.family import RefitMethod
from .._problem.fit import Fit
from .._refit.refit import Refits
from .pool import Pool, Support
from .run import Run
from .supports import DEPENDENT, supports_of

_MODEL_ERROR = 1e-11  # Times the size and the model's value, over the least share of a column outside the others' span.
_UNRESOLVED = 10 * DEPENDENT  # Below this share the model cannot see what a column adds, and a refit must tell.
_SUPPORT_OVERHEAD = 400  # What factorising a small support costs, in entries of its tableau.


class Answer(NamedTuple):
    """A fit, and whether it is known to be the best."""

    fit: Fit
    is_optimal: bool


class Enumeration:
    """Improves fits of one problem to the optimum. It keeps what serves every size."""

    def __init__(self, run: Run) -> None:
        self._run, self._problem, self._count = run, run.problem, run.problem.terms.count

    def best(self, fit: Fit, k: int) -> Answer:
        """Return the best fit of at most k terms, or `fit` itself if finding it would take more than the budget."""
        family, k = self._problem.family, min(k, self._count)
        needed = self._needed(fit, k)
        subsets = math.comb(self._count - len(needed), k - len(needed))
        has_screen = self._problem.is_quadratic and self._problem.terms.members is None and subsets > 1
        if has_screen:
            is_affordable = self._affords_screen(len(needed), k)
        else:
            is_affordable = subsets == 1 or self._affords(subsets, k, self._run.settings.enumeration_work)
        if not is_affordable:
            return Answer(fit, False)
        if family.is_perfect(fit.loss):
            return Answer(fit, family.is_convex)
        if subsets == 1 and len(fit.terms) == k:
            return Answer(fit, family.is_convex and fit.is_precise)
        free = [term for term in self._whole.terms if term not in needed]
        if has_screen:
            rivals, is_complete = self._problem.ranks.from_first(self._contenders(fit, needed, free, k))
        else:
            rivals, is_complete = [tuple(sorted((*needed, *own))) for own in combinations(free, k - len(needed))], True
        for refits in self._refit([rival for rival in rivals if rival != fit.terms]):
            is_complete = is_complete and all(refits.is_precise)
            if min(refits.losses) < fit.loss - self._problem.least_gain(fit.loss):
                fit = refits.best()
                self._run.monitor.fitted(fit)
        return Answer(fit, is_complete and family.is_convex and fit.is_precise)

    def least_loss(self) -> float:
        """Return the loss with all terms, below which no subset falls, or -inf if that is too dear to find."""
        if not (self._affords(1, self._count, self._run.settings.bounding_work) and self._problem.family.is_convex):
            return -math.inf
        refits = next(self._refit([self._whole.terms]))
        return refits.losses[0] if refits.is_precise[0] else -math.inf

    def _needed(self, fit: Fit, k: int) -> Support:
        """Return the fit's terms without which no support can match it."""
        budget = self._run.settings.bounding_work
        is_worth_it = math.comb(self._count, k) > 2 * self._count and self._affords(self._count, self._count, budget)
        if not (is_worth_it and self._problem.family.is_convex):
            return ()
        return tuple(term for term in fit.terms if self._losses_without.get(term, -math.inf) > fit.loss)

    def _affords_screen(self, needed: int, k: int) -> bool:
        stems = math.comb(self._count - needed - 1, k - needed - 1)
        lines = self._problem.terms.most_columns(k) + self._problem.outputs - 1
        entries = stems * (lines * self._count + _SUPPORT_OVERHEAD)
        gram = self._count**2 * self._problem.rows.count // self._run.settings.products_per_entry
        return entries + gram <= self._run.settings.screening_work

    def _contenders(self, fit: Fit, needed: Support, free: list[int], k: int) -> tuple[list[Support], bool]:
        """Return the supports that the model cannot tell from the best, and whether they all fit in the budget.

        A stem lacks one term. One tableau gives its value with each later term, so every subset is seen once.
        """
        pool, choices = self._whole, k - len(needed) - 1
        places = np.fromiter(chain.from_iterable(combinations(range(len(free) - 1), choices)), dtype=np.int64)
        others = pool.members([free])[0]
        own = others[torch.from_numpy(places).to(others.device)].view(math.comb(len(free) - 1, choices), choices)
        stems = torch.cat([pool.members([needed]).expand(len(own), -1), own], dim=1)
        supports = supports_of(pool, stems)
        values = supports.values()[:, None] - supports.gains()[:, others]
        inside, outside = supports.distinctness()
        distinctness = inside[:, None] * outside[:, pool.forced + others].clamp(max=1)
        errors = (values.abs() * (_MODEL_ERROR * k) / distinctness).masked_fill_(distinctness < _UNRESOLVED, math.inf)
        is_later = others > (own[:, -1:] if choices else -1)
        lowest = (values + errors).nan_to_num(math.inf).masked_fill(~is_later, math.inf).min()
        found = (is_later & ~(values - errors > lowest)).nonzero()
        most = max(self._run.settings.enumeration_work // self._work(k), 1)
        stem, last = found[values[found[:, 0], found[:, 1]].argsort(stable=True)[:most]].T
        members = torch.cat([stems[stem], others[last, None]], dim=1).tolist()
        return [pool.terms_of(own) for own in members], len(found) <= most

    def _refit(self, supports: Sequence[Support]) -> Iterator[Refits]:
        """Yield the refits of the supports, a batch at a time."""
        if not supports:
            return
        size = self._run.rivals_afforded(len(supports), self._problem.terms.most_columns(len(supports[0])))
        for first in range(0, len(supports), size):
            batch = self._whole.batch(supports[first : first + size])
            yield Refits(self._problem, batch, self._problem.zeros(batch.index))

    @cached_property
    def _whole(self) -> Pool:
        return self._run.pool(self._problem.origin())

    @cached_property
    def _losses_without(self) -> dict[int, float]:
        """The loss on all terms but each one, where it is precise."""
        terms = self._whole.terms
        batches = self._refit([terms[:place] + terms[place + 1 :] for place in range(len(terms))])
        facts = (fact for refits in batches for fact in zip(refits.losses, refits.is_precise, strict=True))
        return {term: loss for term, (loss, is_precise) in zip(terms, facts, strict=True) if is_precise}

    def _work(self, k: int) -> int:
        problem, settings = self._problem, self._run.settings
        size, coupled = problem.terms.most_columns(k), problem.coupled_outputs
        width = (size + settings.refit_overhead + coupled * size**2 / settings.products_per_entry) * problem.outputs
        effort = settings.quadratic_effort if problem.is_quadratic else 1.0
        if problem.family.refit_method is RefitMethod.NEWTON and problem.family.loss.kappa:
            effort = settings.smoothing_effort
        if problem.family.couples_rows:
            effort = settings.coupled_effort
        if not problem.family.is_convex:
            effort *= settings.nonconvex_effort
        return math.ceil((problem.rows.count + settings.overhead_rows) * width * effort)

    def _affords(self, refits: int, k: int, budget: int) -> bool:
        return refits * self._work(k) <= budget
