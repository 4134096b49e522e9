"""The best fit of a given size: as little search as a clear answer needs, and more where the answer is in doubt."""

from .._problem.fit import Point
from .continuation import search
from .enumeration import Answer, Enumeration
from .exchange import Outcome, exchange
from .explore import explore
from .regrow import regrow
from .restarts import restart
from .run import Run
from .trim import trim_and_refit


def best_subset(run: Run, k: int, x0: Point | None) -> Answer:
    """Return the best fit with at most k terms that the search finds."""
    problem, enumeration = run.problem, Enumeration(run)
    k = min(k, problem.largest_size)
    if not k:
        return enumeration.best(restart(run, trim_and_refit(run, problem.origin(), 0)), 0)
    coherence = 0.0
    best = None if x0 is None else exchange(run, trim_and_refit(run, x0, k), k, coherence)
    for turn, pace in enumerate(run.settings.paces(problem.family.has_outliers)):
        if best is not None and (best.verdict.is_clear or (turn and not _may_be_lost(run, best, k, coherence))):
            break
        found = search(run, k, pace)
        coherence = max(coherence, found.coherence)
        fit = trim_and_refit(run, found.point, k)
        if run.budget.exhausted:
            return Answer(fit if best is None or fit.loss < best.fit.loss else best.fit, is_optimal=False)
        if best is not None and fit.terms == best.fit.terms:
            continue
        outcome = exchange(run, fit, k, coherence)
        if best is None or outcome.fit.loss < best.fit.loss:
            best = outcome
    assert best is not None
    return finish(run, enumeration, best, k)


def finish(run: Run, enumeration: Enumeration, outcome: Outcome, k: int, effort: float = 1.0) -> Answer:
    """Return the optimum if the budget allows, and otherwise the outcome's fit, explored further unless it is clear."""
    answer = enumeration.best(outcome.fit, k)
    if answer.is_optimal:
        return answer
    problem, verdict, fit = run.problem, outcome.verdict, answer.fit
    has_room = k <= run.settings.large and len(fit.terms) < problem.terms.count
    if has_room and not verdict.is_clear:
        fit = explore(run, fit, k, effort * run.thrift)
    if has_room and problem.family.has_local_model and not (verdict.is_plausible and fit is outcome.fit):
        is_thorough = run.is_small and effort == 1 and not verdict.is_clear
        fit = regrow(run, fit, k, is_thorough)
    return Answer(restart(run, fit, effort), is_optimal=False)


def _may_be_lost(run: Run, outcome: Outcome, k: int, coherence: float) -> bool:
    """Whether a quick search may have missed a true support that a slower one would find."""
    problem, settings = run.problem, run.settings
    if outcome.verdict.has_core or run.is_narrow:
        return False
    if problem.family.has_outliers and coherence < settings.coherent:
        return True
    return k >= settings.many_terms and not run.has_ample_rows(k)
