"""From the Request of `solve_cv` to its Solution."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .._core import checks
from .._core.progress import progress_bar
from .._core.recorder import Recorder
from . import _doubts
from ._data.inputs import as_weights
from ._data.operator import is_operator
from ._data.ranks import Ranks
from ._driver import Results, as_solutions, describe, moved, solve_checked, solver_mode
from ._families.registry import family_of
from ._matrix_free import refusal
from ._pilot import piloted
from ._problem.arguments import MOST_SIZES, Arguments, Request, as_sizes
from ._problem.problem import Problem
from ._search.memory import placed, require_foreseen
from ._search.monitor import Monitor
from ._search.prove import Answer
from ._search.run import Run
from ._search.settings import Settings
from ._selection.folds import validate
from ._selection.recipe import predictor
from ._selection.splits import Splits, as_splits
from ._selection.survey import path_count
from .solution import HeldOut, Solution


def cross_validated(request: Request, cv: Any, settings: Settings) -> Solution:
    """Return the fit whose size, and whose ridge unless the request has one, is chosen on the folds of `cv`."""
    if request.process_group is not None:
        raise ValueError(
            "solve_cv cannot share rows between processes, so process_group must be None; gather the rows on one "
            "process, or call solve_path on each fold with a sample_weight of 0 for its held-out rows"
        )
    if is_operator(request.A):
        raise refusal("solve_cv", "call solve, with a sample_weight of 0 for the rows to hold out")
    sizes = _sizes(request.n_nonzero)
    given = Arguments.check(replace(request, n_nonzero=None, ridge=0.0 if request.ridge is None else request.ridge))
    require_foreseen(given, largest := sizes[-1] if sizes else None)
    weights = as_weights(1.0, given.matrix) if given.weights is None else given.weights
    splits = as_splits(cv, weights, family_of(given.loss).targets, given.target)
    arguments = placed(given, largest, settings.usual_reach, path_count(splits) if request.ridge is None else 0)
    splits = splits._replace(train=splits.train.to(arguments.device), test=splits.test.to(arguments.device))
    with solver_mode(arguments.matrix):
        arguments = piloted(arguments, Ranks(), settings)
        run = Run.quiet(Problem.build(arguments, Ranks()), settings, arguments.max_iter)
        arguments = replace(arguments, design=run.problem.design)
    route, unit = (_choose_both, " sizes") if request.ridge is None else (_choose_size, " paths")
    with progress_bar(arguments.progress, "solve_cv", unit) as bar:
        (fit,), doubt = route(run, replace(arguments, progress=False), splits, sizes, bar)
    if arguments.recorder is not None and fit.cv is not None:
        _record(arguments.recorder, fit.cv)
    if doubt := splits.caution or doubt or _doubts.about_weightless_levels(arguments, Ranks(), [fit]):
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return moved(fit, given.matrix.device)


def _sizes(n_nonzero: Any) -> list[int] | None:
    if n_nonzero is None:
        return None
    if isinstance(n_nonzero, Integral) or getattr(n_nonzero, "ndim", 1) == 0:
        largest = checks.integer("n_nonzero", n_nonzero)
        return list(range(largest + 1)) if largest < MOST_SIZES else None
    return sorted(set(as_sizes(n_nonzero)))


def _choose_both(run: Run, arguments: Arguments, splits: Splits, sizes: list[int] | None, bar: tqdm | None) -> Results:
    """Choose the size and the shrinkage, from forward selection on each fold."""
    problem = run.problem
    with solver_mode(arguments.matrix):
        describe(arguments, problem, ridge=None)
        run = replace(run, monitor=Monitor(problem, arguments.max_iter, arguments.recorder))
        fit, ridge, trials, caution = predictor(run, arguments, splits, sizes, bar)
        fit = replace(fit, loss=float(problem.family.value(fit.score)))  # `problem` has no ridge.
        run.monitor.fitted(fit, last=True)
        doubt = _doubts.about_run(run, fit)
    size = len(fit.terms)
    sizes = sorted({*(trials if sizes is None else sizes), size})
    own = [trials[min(each, problem.terms.count)] for each in sizes]
    chosen = [problem.terms.index(terms[terms >= 0])[len(problem.terms.forced) :] for terms in trials[size].terms]
    losses, ridges = torch.stack([trial.user_losses for trial in own]), [trial.ridge for trial in own]
    held_out = _held_out(arguments, splits, sizes, losses, ridges, chosen, size, ridge)
    (result,) = as_solutions([Answer(fit, is_optimal=False)], problem, arguments, run.monitor.steps, [doubt])
    return Results([replace(result, cv=held_out)], doubt or caution or _doubts.about_rounding(problem, fit, result))


def _choose_size(run: Run, arguments: Arguments, splits: Splits, sizes: list[int] | None, bar: tqdm | None) -> Results:
    """Choose the size under the given ridge, and solve for it."""
    with solver_mode(arguments.matrix):
        unwanted, sizes, losses, best, folds = validate(run, arguments, splits, sizes, bar)
        doubts = [_doubts.about_run(fold, fit) for fold, fit in folds]
    (result,), doubt = solve_checked(replace(arguments, n_nonzero=sizes[best]), Ranks(), run.settings, unwanted)
    chosen = [fit.index[len(fold.problem.terms.forced) :] for fold, fit in folds]
    ridge, size = arguments.ridge, arguments.size_of(result.support)
    held_out = _held_out(arguments, splits, sizes, losses, [ridge] * len(sizes), chosen, size, ridge)
    return Results([replace(result, cv=held_out)], next(filter(None, [doubt, *doubts]), None))


def _held_out(
    arguments: Arguments,
    splits: Splits,
    sizes: list[int],
    losses: Tensor,
    ridges: list[float],
    chosen: list[Tensor],
    size: int,
    ridge: float,
) -> HeldOut:
    """Return the record of a cross-validation, given the columns that each fold has `chosen`."""
    shares = torch.stack([arguments.in_model(columns) for columns in chosen]).double().mean(0)
    return HeldOut(
        sizes=torch.tensor(sizes, device=losses.device),
        losses=losses.clone(),
        mean_losses=losses @ splits.masses,
        ridges=losses.new_tensor(ridges),
        shares=shares,
        n_nonzero=size,
        ridge=ridge,
    )


def _record(recorder: Recorder, held_out: HeldOut) -> None:
    """Record the held-out curve, with the size as its step."""
    curves = (held_out.sizes.tolist(), held_out.mean_losses.tolist(), held_out.ridges.tolist())
    for size, loss, ridge in zip(*curves, strict=True):
        recorder.record({"cv/loss": loss, "cv/ridge": ridge}, {}, step=size)
