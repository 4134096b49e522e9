"""The columns of many supports at once, and their Hessians on the folds."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.blocks import Block, ChosenColumns, DenseBlock
from .._problem.problem import Problem
from .._quadratic.gram import StoredGram

_FEW = 512  # Columns up to which all are gathered once, and least squares keeps a Gram of them for each fold.
_GRAMS = 2**25  # Those Grams have at most this many entries together.


class FoldColumns:
    """Serves (batch, size) positions in the design. After the forced columns, the intercept's position is padding.

    Args:
        weights: Those of each fold's training rows, as (folds, rows).
        is_reused: Whether it serves many sizes, so that it may be worth keeping all columns or their Grams.

    Attributes:
        has_grams: Whether `grams` gives the Hessians.
        keeps_all: Whether it keeps all columns or their Grams.
    """

    def __init__(self, problem: Problem, weights: Tensor, is_reused: bool) -> None:
        self._problem, self._design, self._weights = problem, problem.design, weights
        self._forced = len(problem.terms.forced)
        width, rows = problem.terms.most_columns(problem.terms.count), problem.rows.count
        # Supports hold most columns if there is a row for every few, or if one group is that wide.
        grams_fit, widest = len(weights) * width**2 <= _GRAMS, problem.terms.most_columns(1)
        is_narrow = is_reused and width <= max(_FEW, 3 * widest, 3 * rows * grams_fit)
        self._keeps_grams = is_narrow and problem.family.is_quadratic and grams_fit
        self._keeps_columns = is_narrow and (problem.design.is_sparse or width * rows <= problem.costs.large_entries)
        self.has_grams = self._keeps_grams or (problem.family.is_quadratic and not is_reused)
        self.keeps_all = self._keeps_grams or self._keeps_columns

    def scores(self, index: Tensor, x: Tensor) -> Tensor:
        """Return the scores of coefficients on the supports."""
        block, places = self._whole if self._keeps_columns else self._gather(self._others(index), self._design.uncopied)
        return ChosenColumns(block, self._positions(index, places)).combine(x)

    def copy(self, index: Tensor) -> Block:
        """Return the columns, for Hessians. A sparse block's are taken from the Hessian of all its columns."""
        is_at_hand = self._keeps_columns and isinstance(self._whole[0], DenseBlock)
        block, places = self._whole if is_at_hand else self._gather(self._others(index), self._design.block)
        return block.take(self._positions(index, places))

    def grams(self, index: Tensor, folds: Tensor) -> Tensor:
        """Return the Gram of each support under the weights of its fold. Those of a fold are parts of one."""
        if self._keeps_grams:
            return self._grams.block(self._positions(index, self._whole[1]), folds)
        grams = self._weights.new_empty(*index.shape, index.shape[1])
        for fold in folds.unique().tolist():
            own = (folds == fold).nonzero()[:, 0]
            block, places = self._gather(self._others(index[own]), self._design.uncopied)
            grams[own] = _padded([block.gram(self._weights[fold])]).block(self._positions(index[own], places))
        return grams

    @cached_property
    def _whole(self) -> tuple[Block, Tensor]:
        return self._gather(self._problem.terms.eligible.nonzero()[:, 0], self._design.uncopied)

    @cached_property
    def _grams(self) -> StoredGram:
        return _padded([self._whole[0].gram(weights) for weights in self._weights])

    def _others(self, index: Tensor) -> Tensor:
        """Return the supports' columns but for the forced ones, once each and in order."""
        columns = index[:, self._forced :].unique()
        return columns[columns < self._problem.n]

    def _gather(self, others: Tensor, gather: Callable[[Tensor], Block]) -> tuple[Block, Tensor]:
        """Return the forced columns and some others, and those others' positions in the design."""
        return gather(torch.cat([self._problem.terms.index(()), others])), others

    def _positions(self, index: Tensor, columns: Tensor) -> Tensor:
        forced = torch.arange(self._forced, device=index.device).expand(len(index), -1)
        others = torch.searchsorted(columns, index[:, self._forced :].contiguous())
        return torch.cat([forced, others + self._forced], dim=1)


def _padded(grams: list[Tensor]) -> StoredGram:
    return StoredGram(pad(torch.stack(grams), (0, 1, 0, 1)))
