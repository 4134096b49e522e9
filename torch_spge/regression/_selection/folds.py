"""The size under a given ridge, from a path of best subsets on each fold."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._data.ranks import Ranks
from .._problem.arguments import Arguments
from .._problem.fit import Fit
from .._problem.problem import Problem
from .._search.memory import require_memory
from .._search.run import Run
from .._search.settings import Settings
from .categories import with_many_levels
from .outputs import choose_in_balance
from .path import path
from .splits import Splits

_EVERY_SIZE = 20  # Every size up to this is tried, and half as many in each doubling beyond it.


class Validation(NamedTuple):
    """What the folds say of some sizes.

    Attributes:
        unwanted: The categories that the folds did without.
        losses: The held-out ones in the user's units, as (sizes, folds).
        best: The place of the best size.
        folds: Each fold's run, and its fit of that size.
    """

    unwanted: set[int]
    sizes: list[int]
    losses: Tensor
    best: int
    folds: list[tuple[Run, Fit]]


def validate(run: Run, arguments: Arguments, splits: Splits, sizes: list[int] | None, bar: tqdm | None) -> Validation:
    """Try these sorted sizes, or else ever more of them until the best has room above it. `run` is on all rows."""
    whole, unwanted, guess = run.problem, with_many_levels(run.problem), 0
    if sizes is None or unwanted:
        terms = choose_in_balance(run, whole.point(arguments.x0)).fit.terms
        unwanted, guess = unwanted - set(terms), len(terms)
    sizes, largest = _first_sizes(whole, guess) if sizes is None else (sizes, sizes[-1])
    while True:
        require_memory(whole, sizes[-1], f"n_nonzero={sizes[-1]}")
        paths, by_fold, runs = [], [], fold_runs(arguments, splits, run.settings, unwanted)
        for fold, *sides in zip(runs, splits.train, splits.test, strict=True):
            fits = [answer.fit for answer in path(fold, sizes, fold.problem.point(arguments.x0))]
            paths.append((fold, fits))
            by_fold.append(_held_out(fold.problem.on_rows_of(whole), fits, *map(whole.rows.select, sides)))
            if bar is not None:
                bar.update()
        losses = torch.stack(by_fold, dim=1)
        best = int((losses @ splits.masses).argmin())
        if sizes[-1] >= largest or sizes[best] <= run.settings.crowded * sizes[-1]:
            return Validation(unwanted, sizes, losses, best, [(own, fits[best]) for own, fits in paths])
        sizes = _doubled(sizes, largest)


def fold_runs(arguments: Arguments, splits: Splits, settings: Settings, without: Collection[int] = ()) -> Iterator[Run]:
    """Yield a run on each fold's training rows, which are standardised by themselves."""
    for train in splits.train:
        problem = Problem.build(arguments.weighted(train), Ranks())
        yield Run.quiet(problem.without(without), settings, arguments.max_iter)


def _held_out(problem: Problem, fits: list[Fit], train: Tensor, test: Tensor) -> Tensor:
    """Return the held-out loss of a fold's fits. The problem has its units, and all rows."""
    scores = (problem.design.block(fit.index).combine(fit.x) for fit in fits)
    values = [problem.family.held_out(score[None], train[None], test[None]) for score in scores]
    return problem.family.units.losses(torch.cat(values), test)


def _first_sizes(problem: Problem, guess: int) -> tuple[list[int], int]:
    """Return the sizes to try first, and the largest to which they may then grow."""
    largest = min(problem.design.matrix.header.width, max(problem.design.matrix.m // 2, 1))
    sizes = list(range(min(_EVERY_SIZE, largest) + 1))
    while sizes[-1] < min(2 * guess, largest):
        sizes = _doubled(sizes, largest)
    return sorted({*sizes, min(guess, largest)}), largest


def _doubled(sizes: list[int], largest: int) -> list[int]:
    """Return the sizes, and more up to twice their last."""
    more = np.linspace(sizes[-1], min(2 * sizes[-1], largest), _EVERY_SIZE // 2 + 1)
    return sorted({*sizes, *more.round().astype(int).tolist()})
