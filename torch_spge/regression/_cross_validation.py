"""From the Request of `solve_cv` to its Solution."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._core import checks
from .._core.progress import progress_bar
from .._core.recorder import Recorder
from . import _doubts
from ._data.inputs import as_weights
from ._data.matrix import Matrix
from ._data.operator import is_operator
from ._data.ranks import Ranks
from ._driver import Solved, describe, solution, solved, solver_mode
from ._families.registry import family_of
from ._matrix_free import refusal
from ._pilot import piloted
from ._problem.arguments import Arguments, Request, as_sizes
from ._problem.problem import Problem
from ._search.monitor import Monitor
from ._search.prove import Answer
from ._search.run import Run
from ._search.settings import Settings
from ._selection.categories import with_many_levels
from ._selection.recipe import predictor
from ._selection.splits import Splits, as_splits, strata
from .solution import HeldOut, Solution, linear_score

_EVERY_SIZE = 20  # With a given ridge, every size up to this is tried, and half as many in each doubling beyond it.
_EDGE = 0.7  # The sizes double while the best is above this share of the largest: held-out losses are noisy.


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
    arguments = Arguments.check(replace(request, n_nonzero=None, ridge=0.0 if request.ridge is None else request.ridge))
    weights = as_weights(1.0, arguments.matrix) if arguments.weights is None else arguments.weights
    splits = as_splits(cv, weights, strata(family_of(arguments.loss).targets, arguments.target))
    with solver_mode(arguments.matrix):
        arguments = piloted(arguments, Ranks(), settings)
    route, unit = (_choose_both, " sizes") if request.ridge is None else (_choose_size, " paths")
    with progress_bar(arguments.progress, "solve_cv", unit) as bar:
        (fit,), doubt = route(replace(arguments, progress=False), splits, sizes, settings, bar)
    if arguments.recorder is not None and fit.cv is not None:
        _record(arguments.recorder, fit.cv)
    if doubt := doubt or _doubts.about_weightless_levels(arguments, Ranks(), [fit]):
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return fit


def _sizes(n_nonzero: Any) -> list[int] | None:
    if n_nonzero is None:
        return None
    if isinstance(n_nonzero, Integral) or getattr(n_nonzero, "ndim", 1) == 0:
        return list(range(checks.integer("n_nonzero", n_nonzero) + 1))
    return sorted(set(as_sizes(n_nonzero)))


def _choose_both(
    arguments: Arguments, splits: Splits, sizes: list[int] | None, settings: Settings, bar: tqdm | None
) -> Solved:
    """Choose the size and the shrinkage, from forward selection on each fold."""
    with solver_mode(arguments.matrix):
        problem = Problem.build(arguments, Ranks())
        describe(arguments, problem, ridge=None)
        run = Run(problem, settings, Monitor(problem, arguments.max_iter, arguments.recorder))
        fit, ridge, trials = predictor(run, arguments, splits, sizes, bar)
        fit = replace(fit, loss=float(problem.family.value(fit.score)))  # `problem` has no ridge.
        run.monitor.fitted(fit, last=True)
        doubt = _doubts.cut_short(arguments.max_iter) if run.monitor.is_cut_short else _doubts.about_fit(problem, fit)
    size = len(fit.terms)
    sizes = sorted({*(trials if sizes is None else sizes), size})
    own = [trials[min(each, problem.terms.count)] for each in sizes]
    chosen = [problem.terms.index(terms[terms >= 0])[len(problem.terms.forced) :] for terms in trials[size].terms]
    losses, ridges = torch.stack([trial.user_losses for trial in own]), [trial.ridge for trial in own]
    held_out = _held_out(arguments, splits, sizes, losses, ridges, chosen, size, ridge)
    result = solution(Answer(fit, is_optimal=False), problem, arguments, run.monitor.steps, is_trusted=doubt is None)
    return Solved([replace(result, cv=held_out)], doubt)


def _choose_size(
    arguments: Arguments, splits: Splits, sizes: list[int] | None, settings: Settings, bar: tqdm | None
) -> Solved:
    """Choose the size under the given ridge, from a path of best subsets on each fold, and solve for it."""
    wide = with_many_levels(arguments.matrix.header)
    if sizes is None or wide:  # At a given size many levels win by chance, so the criterion must want them.
        guess = solved(replace(arguments, recorder=None), Ranks(), settings).solutions[0]
        unwanted = set(wide) - set(arguments.matrix.header.columns(guess.support.tolist()))
        left_out = tuple(entry for column in unwanted for entry in arguments.matrix.header.entries(column))
        arguments = replace(arguments, left_out=left_out)
    quiet = replace(arguments, recorder=None)
    sizes, largest = _first_sizes(arguments.matrix, len(guess.selected)) if sizes is None else (sizes, sizes[-1])
    while True:
        paths = []
        for train in splits.train:
            paths.append(solved(replace(quiet, weights=train, n_nonzero=sizes), Ranks(), settings))
            if bar is not None:
                bar.update()
        losses = _losses(arguments, [path.solutions for path in paths], splits)
        best = int((losses @ splits.masses).argmin())
        if sizes[-1] >= largest or sizes[best] <= _EDGE * sizes[-1]:
            break
        sizes = _doubled(sizes, largest)
    (fit,), doubt = solved(replace(arguments, n_nonzero=sizes[best]), Ranks(), settings)
    chosen = [path.solutions[best].support for path in paths]
    ridge = arguments.ridge
    held_out = _held_out(
        arguments, splits, sizes, losses, [ridge] * len(sizes), chosen, arguments.size_of(fit.support), ridge
    )
    return Solved([replace(fit, cv=held_out)], doubt or next(filter(None, (path.doubt for path in paths)), None))


def _first_sizes(matrix: Matrix, guess: int) -> tuple[list[int], int]:
    """Return the sizes to try first, and the largest to which they may then grow."""
    largest = min(matrix.header.width, max(matrix.m // 2, 1))
    sizes = list(range(min(_EVERY_SIZE, largest) + 1))
    while sizes[-1] < min(2 * guess, largest):
        sizes = _doubled(sizes, largest)
    return sorted({*sizes, min(guess, largest)}), largest


def _doubled(sizes: list[int], largest: int) -> list[int]:
    """Return the sizes, and more up to twice their last."""
    more = np.linspace(sizes[-1], min(2 * sizes[-1], largest), _EVERY_SIZE // 2 + 1)
    return sorted({*sizes, *more.round().astype(int).tolist()})


def _losses(arguments: Arguments, paths: list[list[Solution]], splits: Splits) -> Tensor:
    """Return the held-out loss of each fit on each fold's path, as (sizes, folds)."""
    by_fold = []
    with solver_mode(arguments.matrix):
        problem = Problem.build(arguments, Ranks())
        family, select = problem.family, problem.rows.select
        centre, scale = family.units.centre.unsqueeze(-1), family.units.scale.unsqueeze(-1)
        for fits, train, test in zip(paths, *map(select, splits), strict=True):
            scores = (linear_score(arguments.matrix, fit.x.movedim(0, -1), fit.intercept, None) for fit in fits)
            values = [family.held_out((select(own) - centre)[None] / scale, train[None], test[None]) for own in scores]
            by_fold.append(family.units.losses(torch.cat(values), test))
    return torch.stack(by_fold, dim=1)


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
