"""The very best subset, where trying or ruling out every one is cheap.

Two bounds rule subsets out. No subset fits better than a set that holds it, so a term is needed if all the others
together lose to a known fit. And for least squares the model gives each subset's loss, to within its rounding.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
import torch

from .._data.batches import slices
from .._problem.fit import Fit
from .._quadratic.pool import Support
from .._quadratic.quadratic import Quadratic
from .._quadratic.supports import supports_of
from .._refit.linear import DEPENDENT
from .._refit.refit import Refits
from . import work
from .local_minima import best_minimum
from .run import Run

_MODEL_ERROR = 1e-11  # Times the size and the model's value, over the least share of a column outside the others' span.
_UNRESOLVED = 10 * DEPENDENT  # Below this share the model cannot see what a column adds, and a refit must tell.
_FACTORISATION = 500  # What factorising a small support costs, in entries of its tableau.


class Answer(NamedTuple):
    """A fit, and whether it is known to be the best. `caution` is the text of a warning about its choice."""

    fit: Fit
    is_optimal: bool
    caution: str | None = None


class Prover:
    """Improves fits of one problem to the optimum. It keeps what serves every size."""

    def __init__(self, run: Run) -> None:
        self._run, self._problem, self._count = run, run.problem, run.problem.terms.count
        self._is_screened = run.problem.is_quadratic and run.problem.terms.members is None

    def can_prove(self, fit: Fit, k: int) -> bool:
        """Whether all subsets of k terms that may beat this fit can be tried."""
        k, settings, problem = min(k, self._count), self._run.settings, self._problem
        needed = len(self._needed(fit, k))
        if (subsets := math.comb(self._count - needed, k - needed)) == 1:
            return True
        if not self._is_screened:
            return self._affords(subsets, k, settings.enumeration_work)
        # A row of the tableau serves all the last terms that may follow the others.
        tableaux = math.comb(self._count - needed - 1, k - needed - 1)
        lines = problem.terms.most_columns(k) + problem.outputs - 1
        entries = min(tableaux * (lines * self._count + _FACTORISATION), sys.maxsize)
        return problem.costs.of_step(entries, self._count**2 * problem.rows.count) <= settings.bounding_work

    def best(self, fit: Fit, k: int) -> Answer:
        """Return the best fit of at most k terms, or one no worse than `fit` if that cannot be proved."""
        answer = self._enumerated(fit, min(k, self._count)) if self.can_prove(fit, k) else Answer(fit, False)
        return answer if answer.is_optimal else Answer(best_minimum(self._run, answer.fit), False)

    def least_loss(self) -> float:
        """Return the loss with all terms, below which no subset falls, or -inf if that is too costly to find."""
        if not (self._affords(1, self._count, self._run.settings.bounding_work) and self._problem.family.is_convex):
            return -math.inf
        refits = next(self._refit([self._run.pool().terms]))
        return refits.losses[0] if refits.is_precise[0] else -math.inf

    def _enumerated(self, fit: Fit, k: int) -> Answer:
        family, needed = self._problem.family, self._needed(fit, k)
        is_alone = math.comb(self._count - len(needed), k - len(needed)) == 1
        if fit.loss <= family.least_value:
            return Answer(fit, family.is_convex)
        if is_alone and len(fit.terms) == k:
            return Answer(fit, family.is_convex and fit.is_precise)
        free = [term for term in self._run.pool().terms if term not in needed]
        if self._is_screened and not is_alone:
            quadratic = self._run.quadratic(self._run.pool(), fit)
            rivals, is_complete = self._problem.decide(lambda: self._contenders(quadratic, needed, free, k))
        else:
            rivals, is_complete = [tuple(sorted((*needed, *own))) for own in combinations(free, k - len(needed))], True
        for refits in self._refit([rival for rival in rivals if rival != fit.terms]):
            is_complete = is_complete and all(refits.is_precise)
            if min(refits.losses) < fit.loss - self._problem.least_gain(fit.loss):
                fit = refits.best()
                self._run.monitor.fitted(fit)
        return Answer(fit, is_complete and family.is_convex and fit.is_precise)

    def _needed(self, fit: Fit, k: int) -> Support:
        """Return the fit's terms without which no support can match it."""
        limit = self._run.settings.bounding_work
        is_worth_it = self._affords(self._count, self._count, limit) and math.comb(self._count, k) > 2 * self._count
        if not (is_worth_it and self._problem.family.is_convex):
            return ()
        return tuple(term for term in fit.terms if self._losses_without.get(term, -math.inf) > fit.loss)

    def _contenders(self, quadratic: Quadratic, needed: Support, free: list[int], k: int) -> tuple[list[Support], bool]:
        """Return the supports that the model cannot tell from the best, and whether they can all be refitted.

        A partial support lacks one term. Its tableau gives its value with each later term, so a subset is seen once.
        """
        pool, choices = quadratic.pool, k - len(needed) - 1
        places = np.fromiter(chain.from_iterable(combinations(range(len(free) - 1), choices)), dtype=np.int64)
        others = pool.members([free])[0]
        own = others[torch.from_numpy(places).to(others.device)].view(math.comb(len(free) - 1, choices), choices)
        partial = torch.cat([pool.members([needed]).expand(len(own), -1), own], dim=1)
        supports = supports_of(quadratic, partial)
        values = supports.values()[:, None] - supports.gains()[:, others]
        inside, outside = supports.distinctness()
        distinctness = inside[:, None] * outside[:, pool.forced + others].clamp(max=1)
        errors = (values.abs() * (_MODEL_ERROR * k) / distinctness).masked_fill_(distinctness < _UNRESOLVED, math.inf)
        is_later = others > (own[:, -1:] if choices else -1)
        lowest = (values + errors).nan_to_num(math.inf).masked_fill(~is_later, math.inf).min()
        found = (is_later & ~(values - errors > lowest)).nonzero()
        most = max(int(self._run.settings.enumeration_work / self._refit_work(k)), 1)
        first, last = found[values[found[:, 0], found[:, 1]].argsort(stable=True)[:most]].T
        return pool.supports(torch.cat([partial[first], others[last, None]], dim=1)), len(found) <= most

    def _refit(self, supports: Sequence[Support]) -> Iterator[Refits]:
        """Yield the refits of the supports, a batch at a time."""
        if not supports:
            return
        run, size = self._run, self._run.side_by_side(len(supports), len(supports[0]))
        source = run.quadratic(run.pool(), run.problem.origin()) if self._is_screened else run.pool()
        for part in slices(len(supports), size):
            batch = source.batch(supports[part])
            yield Refits(self._problem, batch, self._problem.zeros(batch.index))

    @cached_property
    def _losses_without(self) -> dict[int, float]:
        """The loss on all terms but each one, where it is precise."""
        terms = self._run.pool().terms
        batches = self._refit([terms[:place] + terms[place + 1 :] for place in range(len(terms))])
        facts = (fact for refits in batches for fact in zip(refits.losses, refits.is_precise, strict=True))
        return {term: loss for term, (loss, is_precise) in zip(terms, facts, strict=True) if is_precise}

    def _refit_work(self, k: int) -> float:
        """Return the work that one more refit adds to a batch."""
        problem = self._problem
        return work.of_refits(problem, k, 1) - work.of_refits(problem, k, 0) + 2 * _FACTORISATION * problem.costs.entry

    def _affords(self, refits: int, k: int, limit: float) -> bool:
        return refits <= limit / self._refit_work(k)
