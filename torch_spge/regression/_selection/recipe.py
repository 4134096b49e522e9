"""From folds to one sparse fit: a support that they all find, or else the nearest point to their average."""

from collections.abc import Container, Iterator
from dataclasses import replace
from typing import NamedTuple

from torch.nn.functional import pad
from tqdm import tqdm

from .._data.ranks import Ranks
from .._problem.arguments import Arguments
from .._problem.fit import Fit
from .._problem.problem import Problem
from .._problem.ridge import Ridge
from .._refit.refit import refit
from .._search.memory import require_memory
from .._search.run import Run
from .._search.subset import best_subset
from .choose import clear_choice
from .criteria import ExtendedBic
from .folds import fold_runs
from .projection import project
from .splits import Splits
from .survey import HOPELESS, Survey, Trial, cost_of_a_mistake

_NEGLIGIBLE = 0.01  # Of the loss that noise causes. No column is added for less.
_USUAL_REACH = 100  # Larger sizes are tried only while the held-out loss falls.
# A column's ridge doubles if about so many rows carry it. Their number is the table's over the column's kurtosis.
_TAIL_ROWS = 30.0


class Predictor(NamedTuple):
    """A fit with its ridge, and the trials by size that led to it. Its own size is among them."""

    fit: Fit
    ridge: float
    trials: dict[int, Trial]


def predictor(run: Run, arguments: Arguments, splits: Splits, sizes: list[int] | None, bar: tqdm | None) -> Predictor:
    """Return a fit that predicts well, of one of these sorted sizes or of any. `run` is on all rows, without ridge."""
    problem = _with_tail_factors(Problem.build(replace(arguments, ridge=1.0), Ranks()))
    survey = Survey(problem, splits, run.settings)
    reachable = None if sizes is None else sorted({min(size, problem.terms.count) for size in sizes})
    for size in (
        _planned(survey, problem.terms.count, run.settings.size_ratio) if reachable is None else filter(None, reachable)
    ):
        require_memory(problem, size, f"a path to {size:,} nonzeros")
        survey.grow(size)
        if bar is not None:
            bar.set_postfix(size=size, held_out=float(survey.trials[size].user_losses @ splits.masses), refresh=False)
            bar.update()
    if reachable is not None and reachable[0]:
        survey.forget(0)
    allowed = range(problem.terms.count + 1) if reachable is None else reachable

    allowance = _NEGLIGIBLE * survey.noise()
    for terms, trial in _stable_supports(run, arguments, splits, survey, allowed):
        if trial.least <= survey.best.least + allowance and not _is_nearly_separable(problem, trial):
            columns = problem.gather(terms)
            fit = refit(problem.with_ridge(trial.ridge), columns, trial.mean_coefficients(problem)[..., columns.index])
            return Predictor(fit, trial.ridge, survey.trials | {len(terms): trial})
    reference, ridge = survey.reference()
    fit = project(problem.with_ridge(ridge), reference, survey.curvature(), allowance, allowed, allowed[-1])
    return Predictor(fit, ridge, survey.trials | {len(fit.terms): survey.trial_of_size(len(fit.terms))})


def _is_nearly_separable(problem: Problem, trial: Trial) -> bool:
    """Whether the folds saw hardly a mistake. Among many columns, a few can separate few rows by chance."""
    return 0 < trial.least * problem.rows.observations < 2 * cost_of_a_mistake(problem)


def _with_tail_factors(problem: Problem) -> Problem:
    """Shrink columns more if a few rows carry them. A new row can lie far out on those, and spoil a prediction."""
    base = problem.rows.observations / _TAIL_ROWS
    factors = (base + problem.design.kurtoses()) / (base + 3)  # A normal column's kurtosis is 3.
    return replace(problem, ridge=Ridge(problem.ridge.strength, pad(factors, (0, 1))))


def _planned(survey: Survey, count: int, ratio: float) -> Iterator[int]:
    """Yield the next size to try, given the survey's results so far."""
    size, before = 0, survey.best.least
    while size < count:
        last = survey.trials[size].least
        if survey.nats(min(before, last)) > HOPELESS:  # Larger fits seldom recover from there.
            return
        if size >= _USUAL_REACH and last > before - _NEGLIGIBLE * survey.noise():
            return
        ceiling = count if size >= _USUAL_REACH else min(count, _USUAL_REACH)
        size, before = min(max(round(size * ratio), size + 1), ceiling), last
        yield size


def _stable_supports(
    run: Run, arguments: Arguments, splits: Splits, survey: Survey, allowed: Container[int]
) -> Iterator[tuple[tuple[int, ...], Trial]]:
    """Yield supports that may be the truth, each with the held-out losses of finding it afresh on every fold."""
    agreed = survey.agreed()
    x0 = run.problem.point(arguments.x0)
    # On so few terms forward selection seldom errs, and is far cheaper.
    is_needless = run.problem.terms.count <= run.settings.first_size and run.problem.is_quadratic
    clear = None if is_needless else clear_choice(run, ExtendedBic(run.problem), x0)
    if clear is not None and len(clear.terms) in allowed and list(clear.terms) != agreed:
        folds = fold_runs(arguments, splits, run.settings)
        found = [best_subset(fold, len(clear.terms), None).fit.terms for fold in folds]
        yield clear.terms, survey.trial_of_terms(found, clear.score)
    # Folds that take most of the terms agree by chance.
    if 0 < len(agreed) <= run.problem.terms.count / 2 and len(agreed) in allowed:
        yield tuple(agreed), survey.trial_of_terms([agreed] * len(splits.train))
