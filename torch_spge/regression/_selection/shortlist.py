"""Paths on a large A. Each step works on a copy of the few columns that it may need.

A scan for all paths costs a product with each, and all would gather from A. But the paths of a fold differ only in
their ridge, so a few can list the candidates of all. No fold sees another's list, which its own held-out rows shaped.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.dense import DenseMatrix
from .._problem.problem import Problem
from .._search.settings import Settings
from .fold_paths import NO_TERM, Grower, Paths


class Shortlists:
    """Takes a Grower's steps. It reads a large dense A twice for each size: in one scan, and in one gather."""

    def __init__(self, problem: Problem, weights: Tensor, settings: Settings) -> None:
        self._problem, self._weights, self._settings, design = problem, weights, settings, problem.design
        self.grower = Grower(problem, weights, settings)
        is_large = isinstance(design.matrix, DenseMatrix) and design.entries > problem.costs.small_entries
        self._is_needed = is_large and not self.grower.columns.keeps_all

    def grown(self, paths: Paths, size: int, like: Tensor, best_ridge: float) -> Paths:
        """Return `Grower.grown`. The paths with the least, the best and the largest ridge list the candidates."""
        if not self._is_needed:
            return self.grower.grown(paths, size, like)
        ridges = paths.ridges[:, 0]
        scouts = paths.select((ridges == ridges[0]) | (ridges == best_ridge) | (ridges == ridges[-1]))
        found = self.grower.promising(scouts, 2 * (size - paths.terms.shape[1]) + self._settings.close_pool, like)
        return self._among(paths, scouts.folds, found, lambda grower, own: grower.grown(own, size, like))

    def improved(self, paths: Paths, like: Tensor, steps: int) -> Paths:
        """Return `Grower.improved`."""
        if not self._is_needed:
            return self.grower.improved(paths, like, steps)
        return self._among(paths, paths.folds, paths.terms, lambda grower, own: grower.improved(own, like, steps))

    def _among(self, paths: Paths, folds: Tensor, found: Tensor, step: Callable[[Grower, Paths], Paths]) -> Paths:
        """Return a step on a copy of the paths' own terms, and of the (lists, count) terms `found` for some folds."""
        terms = torch.cat([paths.terms.flatten(), found.flatten()])
        if not len(terms := terms[terms != NO_TERM].unique()):
            return step(self.grower, paths)
        problem, terms, index = self._problem.among(terms)
        terms = pad(terms, (1, 0), value=NO_TERM)
        listed = torch.zeros(len(self._weights), len(terms), dtype=torch.bool, device=terms.device)
        listed[folds[:, None], _places(found, terms)] = listed[paths.folds[:, None], _places(paths.terms, terms)] = True
        grower = Grower(problem, self._weights, self._settings, listed[:, 1:])
        moved = step(grower, replace(paths, terms=_places(paths.terms, terms) - 1, index=_places(paths.index, index)))
        return replace(moved, terms=terms[moved.terms + 1], index=index[moved.index])


def _places(values: Tensor, among: Tensor) -> Tensor:
    return torch.searchsorted(among, values.contiguous())
