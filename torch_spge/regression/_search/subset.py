"""The best fit of a given size: start, improve, prove."""

from ..._continuation import Pace
from .._problem.fit import Fit, Point
from .improve import improve
from .prove import Answer, Prover
from .ranking import trim_and_refit
from .run import Run
from .start import continuation


def best_subset(run: Run, k: int, x0: Point | None) -> Answer:
    """Return the best fit with at most k terms that the search finds."""
    k, prover = min(k, run.problem.largest_size), Prover(run)
    fit, coherence = _start(run, k, x0)
    if run.monitor.is_cut_short:
        return Answer(fit, is_optimal=False)
    fit, _ = improve(run, fit, k, coherence, only_swaps=prover.can_prove(fit, k))
    return prover.best(fit, k)


def _start(run: Run, k: int, x0: Point | None) -> tuple[Fit, float]:
    """Return a first fit, and the coherence that SPGE saw. It is not run if `x0` leads to a clear answer."""
    if not k:
        return trim_and_refit(run, run.problem.origin(), 0), 0.0
    given = None if x0 is None else improve(run, trim_and_refit(run, x0, k), k, 0.0, only_swaps=True)
    if given is not None and given.verdict.is_clear:
        return given.fit, 0.0
    point, coherence = continuation(run, k, Pace(run.settings.quick_fall), is_quick=True)
    fit = trim_and_refit(run, point, k)
    return (given.fit if given is not None and given.fit.loss < fit.loss else fit), coherence
