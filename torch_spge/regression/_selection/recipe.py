"""From folds to one sparse fit: a support that they all find, or else the nearest point to their average.

That fit is then checked against plain ones.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch.nn.functional import pad
from tqdm import tqdm

from .._data.ranks import Ranks
from .._problem.arguments import Arguments
from .._problem.fit import Fit
from .._problem.problem import Problem
from .._problem.ridge import Ridge
from .._search.memory import require_memory
from .._search.run import Run
from .._search.settings import Settings
from .._search.subset import best_subset
from .choose import quick_choice
from .criteria import ExtendedBic
from .folds import fold_runs
from .influence import about_influence, reconsidered, reweighted
from .plain_fit import CLEARLY, criterion_fit, refitted, relaxed, replacement, with_forced_refitted
from .projection import project
from .splits import Splits
from .survey import HOPELESS, Survey, Trial, cost_of_a_mistake, path_count

_NEGLIGIBLE = 0.01  # Of the loss that noise causes. No column is added for less, or on a narrow table for under half.
# A column's ridge doubles if about so many rows carry it. Their number is the table's over the column's kurtosis.
_TAIL_ROWS = 30.0


class Predictor(NamedTuple):
    """A fit with its ridge, the trials by size, of which its own is one, and any warning about its choice."""

    fit: Fit
    ridge: float
    trials: dict[int, Trial]
    caution: str | None


def predictor(run: Run, arguments: Arguments, splits: Splits, sizes: list[int] | None, bar: tqdm | None) -> Predictor:
    """Return a fit that predicts well, of one of these sorted sizes or of any. `run` is on all rows, without ridge."""
    problem = _with_tail_factors(Problem.build(replace(arguments, ridge=1.0), Ranks(), shrinks_kept=False))
    reachable = None if sizes is None else sorted({min(size, problem.terms.count) for size in sizes})
    allowed = range(problem.terms.count + 1) if reachable is None else reachable
    run = replace(run, settings=replace(run.settings, max_size=allowed[-1]))
    survey = _surveyed(Survey(problem, splits, run.settings), run, splits, reachable, bar)

    rival, is_clear = None, False
    if not _is_narrow(run):
        criterion = ExtendedBic(run.problem, run.settings.max_size)
        rival, is_clear = quick_choice(run, criterion, run.problem.point(arguments.x0))
    stable = _stable_supports(run, arguments, splits, survey, allowed, rival if is_clear else None)
    fit, ridge, trials = _from_folds(run, problem, survey, stable, allowed)

    rival = rival if rival is not None and is_clear else criterion_fit(run, fit, rival)
    if (other := reweighted(run, arguments, rival)) is not None:
        rival = reconsidered(run, rival, other)
    fit, ridge = replacement(run, problem, fit, rival, other, allowed, survey) or (fit, ridge)
    if arguments.keep:
        fit = with_forced_refitted(problem, fit)
    if len(fit.terms) not in trials:
        trials = trials | {len(fit.terms): survey.trial_of_size(len(fit.terms))}
    return Predictor(fit, ridge, trials, None if other is None else about_influence(run, fit, other, CLEARLY))


def _surveyed(survey: Survey, run: Run, splits: Splits, sizes: list[int] | None, bar: tqdm | None) -> Survey:
    """Return the survey, grown to these sizes, or else for as long as that may help."""

    def require(size: int) -> None:
        require_memory(run.problem.with_ridge(1.0), size, f"a path to {size:,} nonzeros", path_count(splits))

    if sizes is not None and sizes[-1]:
        require(sizes[-1])
    planned = _planned(survey, run.problem.terms.count, run.settings)
    for size in planned if sizes is None else filter(None, sizes):
        require(size)
        survey.grow(size)
        if bar is not None:
            bar.set_postfix(size=size, held_out=float(survey.trials[size].user_losses @ splits.masses), refresh=False)
            bar.update()
    if sizes is not None and sizes[0]:
        survey.forget(0)
    return survey


def _from_folds(
    run: Run, problem: Problem, survey: Survey, stable: Iterator[tuple[tuple[int, ...], Trial]], allowed: Sequence[int]
) -> tuple[Fit, float, dict[int, Trial]]:
    """Return the fit on the first stable support that does well, or else the projection, with its ridge and trials."""
    allowance = _NEGLIGIBLE * survey.noise()
    for terms, trial in stable:
        if trial.least <= survey.best.least + allowance and not _is_nearly_separable(problem, trial):
            start = trial.mean_coefficients(problem)[..., problem.terms.index(terms)]
            fit, ridge = refitted(problem, terms, start, trial.ridge)
            return relaxed(problem, fit, survey), ridge, survey.trials | {len(terms): trial}
    reference, ridge = survey.reference()
    allowance /= 2 if _is_narrow(run) else 1
    fit = project(problem.with_ridge(ridge), reference, survey.curvature(), allowance, allowed, allowed[-1])
    return relaxed(problem, fit, survey), ridge, survey.trials


def _is_narrow(run: Run) -> bool:
    """Whether there are so few terms that forward selection seldom errs, and the reference holds few useless ones."""
    return run.problem.terms.count <= run.settings.first_size


def _is_nearly_separable(problem: Problem, trial: Trial) -> bool:
    """Whether the folds saw hardly a mistake. Among many columns, a few can separate few rows by chance."""
    return 0 < trial.least * problem.rows.observations < 2 * cost_of_a_mistake(problem)


def _with_tail_factors(problem: Problem) -> Problem:
    """Shrink columns more if a few rows carry them. A new row can lie far out on those, and spoil a prediction."""
    base = problem.rows.observations / _TAIL_ROWS
    factors = (base + problem.design.kurtoses()) / (base + 3)  # A normal column's kurtosis is 3.
    return replace(problem, ridge=Ridge(problem.ridge.strength, pad(factors, (0, 1)) * problem.ridge.factors))


def _planned(survey: Survey, count: int, settings: Settings) -> Iterator[int]:
    """Yield the next size to try, given the survey's results so far."""
    size, before, reach = 0, survey.best.least, settings.usual_reach
    while size < count:
        last = survey.trials[size].least
        if survey.nats(min(before, last)) > HOPELESS:  # Larger fits seldom recover from there.
            return
        if size >= reach and last > before - _NEGLIGIBLE * survey.noise():
            return
        ceiling = count if size >= reach else min(count, reach)
        size, before = min(max(round(size * settings.size_ratio), size + 1), ceiling), last
        yield size


def _stable_supports(
    run: Run, arguments: Arguments, splits: Splits, survey: Survey, allowed: Container[int], clear: Fit | None
) -> Iterator[tuple[tuple[int, ...], Trial]]:
    """Yield supports that may be the truth, each with the held-out losses of finding it afresh on every fold."""
    agreed = survey.agreed()
    if clear is not None and len(clear.terms) in allowed and list(clear.terms) != agreed:
        folds = fold_runs(arguments, splits, run.settings)
        found = [best_subset(fold, len(clear.terms), None).fit.terms for fold in folds]
        yield clear.terms, survey.trial_of_terms(found, clear.score)
    # Folds that take most of the terms agree by chance.
    if 0 < len(agreed) <= run.problem.terms.count / 2 and len(agreed) in allowed:
        yield tuple(agreed), survey.trial_of_terms([agreed] * len(splits.train))
