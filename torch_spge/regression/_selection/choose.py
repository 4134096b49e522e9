"""The fit whose size a criterion likes best."""

import math

from ..._continuation import Pace
from .._problem.fit import Fit, Point
from .._refit.refit import refit
from .._search.improve import Outcome, improve
from .._search.memory import require_memory
from .._search.prove import Answer, Prover
from .._search.ranking import Ranking, trim_and_refit
from .._search.run import Run
from .._search.start import continuation
from .._search.subset import best_subset
from .criteria import Criterion, Price


def choose(run: Run, criterion: Criterion, x0: Point | None) -> Answer:
    """Survey the sizes cheaply, then improve the fits around the best one. A clear answer ends the work early."""
    return _Choice(run, criterion).answer(x0)


def quick_choice(run: Run, criterion: Criterion, x0: Point | None) -> tuple[Fit, bool]:
    """Return the best fit of `choose`'s first survey, and whether that is clear, so that `choose` would stop there."""
    is_clear = _Choice(run, criterion).is_clear_at_once(x0)
    point = criterion.entries[criterion.best()].point
    return point if isinstance(point, Fit) else trim_and_refit(run, point, len(point.terms)), is_clear


class _Choice:
    """The state of one choice: the criterion's entries, and which sizes have had how much work."""

    def __init__(self, run: Run, criterion: Criterion) -> None:
        self._run, self._problem, self._criterion = run, run.problem, criterion
        self._prover, self._coherence, self._reach = Prover(run), 0.0, 0
        self._outcomes: dict[int, Outcome] = {}
        self._answers: dict[int, Answer] = {}
        # With few rows a ranking near interpolation is poor, so only a careful search goes further than this.
        self._most = min(criterion.limit, max(run.problem.rows.count // run.settings.rows_per_term, 1))
        self._first_reach = min(self._most, run.gatherable(run.settings.first_size, run.settings.first_size // 4))

    def is_clear_at_once(self, x0: Point | None) -> bool:
        """Survey with quick searches, and return whether that gives a clear answer."""
        run, criterion = self._run, self._criterion
        criterion.enter([trim_and_refit(run, self._problem.origin(), 0)])
        if x0 is not None:
            criterion.enter([trim_and_refit(run, x0, criterion.limit)])
        pace = Pace(run.settings.quick_fall)
        return self._survey_until_room(pace, self._first_reach, self._most) and self._settle()

    def answer(self, x0: Point | None) -> Answer:
        run, criterion, settings = self._run, self._criterion, self._run.settings
        is_clear = self.is_clear_at_once(x0)
        if not (is_clear or run.monitor.is_cut_short or self._reach == self._problem.terms.count):
            reach = max(self._reach, min(self._most, settings.reach_growth * self._first_reach))
            for pace in settings.paces(self._problem.family.has_outliers)[1:]:
                self._survey_until_room(pace, reach, criterion.limit)
            is_clear = self._settle()
        self._look_for_fewer()
        while waiting := self._unfinished(0 if is_clear else settings.window):
            if waiting[0] in self._outcomes:
                self._finish(waiting[0])
            else:
                self._exchange(waiting[0])
        if isinstance(criterion, Price):
            return self._best_of_all_sizes()
        return self._answers[criterion.best()]

    def _survey_until_room(self, pace: Pace, reach: int, most: int) -> bool:
        """Survey ever further, up to `most`. Return whether the best size has room above it, or can go no further."""
        run, criterion, settings = self._run, self._criterion, self._run.settings
        while reach:
            require_memory(self._problem, reach, f"a search up to {reach:,} nonzeros, which the data call for,")
            self._survey(self._ranking(pace, reach), reach)
            has_room = reach == criterion.limit or criterion.best(lenient=True) < settings.crowded * reach
            if has_room or reach == most or run.monitor.is_cut_short:
                return has_room
            reach = min(most, reach * settings.reach_growth)
            if self._problem.terms.count <= min(most, settings.wide_pool):
                reach = self._problem.terms.count
        return True

    def _ranking(self, pace: Pace, reach: int) -> Ranking:
        """Return the ranking of a search's terms. One that would take them all is left out, for their fit."""
        run, problem, self._reach = self._run, self._problem, reach
        if (
            reach == problem.terms.count
            and run.settings.first_size < reach <= problem.rows.count // run.settings.rows_per_term
        ):
            best, columns = self._criterion.entries[self._criterion.best()].point, problem.gather(problem.terms.all())
            fit = refit(problem, columns, problem.carry(best.index, best.x, columns.index))
            self._criterion.enter([fit])
            return Ranking.of(run, fit)
        found = continuation(run, reach, pace, is_quick=pace == Pace(run.settings.quick_fall))
        self._coherence = max(self._coherence, found.coherence)
        return Ranking.of(run, found.point)

    def _survey(self, ranking: Ranking, reach: int) -> None:
        """Enter leading parts of a ranking: on a grid of sizes, then by halving the gaps around the best."""
        run, criterion = self._run, self._criterion
        ratio, longest = run.settings.size_ratio, min(reach, len(ranking.terms))
        tried = {0}
        wanted = {min(round(ratio**power), longest) for power in range(int(math.log(longest + 1, ratio)) + 2)} - tried
        while wanted:
            criterion.enter(ranking.points(sorted(wanted), run.settings.irls_steps // 2))
            tried |= wanted
            best = criterion.best()
            below = max((k for k in tried if k < best), default=best)
            if min(ranking.costs[below:best], default=0) > run.settings.clear_margin * criterion.price(best):
                below = best  # Each of the terms between them pays its way.
            above = min((k for k in tried if k > best), default=best)
            wanted = {min(size, longest) for size in ((below + best + 1) // 2, (best + above) // 2)} - tried

    def _settle(self) -> bool:
        """Give the best size an exchange, and a neighbour that might beat it, until it stays. Return if it is clear."""
        criterion, margin = self._criterion, self._run.settings.price_margin
        self._outcomes.clear()
        while True:
            best = criterion.best()
            if not best:
                return False
            wanted = [best]
            if best in self._outcomes:
                verdict, price = self._outcomes[best].verdict, criterion.price(best)
                if verdict.cost < price * margin:
                    wanted.append(best - 1)
                if verdict.gain > price / margin and best < criterion.limit:
                    wanted.append(best + 1)
            waiting = [k for k in wanted if k not in self._outcomes]
            if not waiting:
                return self._outcomes[best].verdict.is_clear
            self._exchange(waiting[0])

    def _look_for_fewer(self) -> None:
        """Search small sizes afresh if collinear columns fit exactly. Many of them can stand in for a few others."""
        criterion, settings = self._criterion, self._run.settings
        exact_loss, k = criterion.entries[0].loss * settings.nearly_exact, settings.window
        if self._coherence < settings.collinear or not criterion.entries[criterion.best()].loss < exact_loss:
            return
        while k < criterion.best() - settings.window:
            self._outcomes.pop(k, None)
            self._replace(k, best_subset(self._run, k, None).fit)
            k *= 2

    def _exchange(self, k: int) -> Outcome:
        """Enter the fit that an exchange finds from the entry of size k, or from the best one."""
        entries = self._criterion.entries
        best = entries[self._criterion.best()].point
        start = entries[k].point if k in entries else best
        if not (isinstance(start, Fit) and len(start.terms) <= k):
            start = trim_and_refit(self._run, start, k)
        hint = best.terms if len(best.terms) < k and not set(best.terms) <= set(start.terms) else ()
        self._outcomes[k] = improve(self._run, start, k, self._coherence, only_swaps=True, hint=hint)
        self._replace(k, self._outcomes[k].fit)
        return self._outcomes[k]

    def _unfinished(self, window: int) -> list[int]:
        """Return the sizes near the best that need more work, the nearest first. An exchange may rule one out."""
        best = self._criterion.best()
        near = range(max(best - window, 0), min(best + window, self._criterion.limit) + 1)
        hopeful = (k for k in near if k not in self._outcomes or self._criterion.is_near_best(k))
        return sorted((k for k in hopeful if k not in self._answers), key=lambda k: abs(k - best))

    def _finish(self, k: int) -> None:
        outcome = self._outcomes[k] if k in self._outcomes else self._exchange(k)
        fit = outcome.fit
        if not (outcome.verdict.is_clear or self._prover.can_prove(fit, k)):
            fit, _ = improve(self._run, fit, k, self._coherence, only_swaps=False, effort=1 / self._run.settings.window)
        answer = self._prover.best(fit, k)
        self._answers[k] = answer
        self._replace(k, answer.fit)

    def _replace(self, k: int, fit: Fit) -> None:
        """Enter a fit of at most k terms in place of whatever stood for size k."""
        if len(fit.terms) < k:  # It may beat what was settled for its own size.
            known = self._criterion.entries.get(len(fit.terms))
            if known is None or fit.loss < known.loss:
                self._outcomes.pop(len(fit.terms), None)
                self._answers.pop(len(fit.terms), None)
        self._criterion.entries.pop(k, None)
        self._criterion.enter([fit])
        self._run.monitor.fitted(fit)

    def _best_of_all_sizes(self) -> Answer:
        """Return the best answer under a price. It is optimal only if every other size is finished or ruled out."""
        criterion, least_loss = self._criterion, self._prover.least_loss()
        is_optimal = self._answers[criterion.best()].is_optimal and least_loss > -math.inf
        for k in range(criterion.limit + 1):
            best = criterion.best()
            if not is_optimal or least_loss + criterion.price(k) * (k - best) >= criterion.entries[best].loss:
                continue
            if k not in self._answers:
                self._finish(k)
            is_optimal = self._answers[k].is_optimal
        while waiting := self._unfinished(0):
            self._finish(waiting[0])
        return Answer(self._answers[criterion.best()].fit, is_optimal)
