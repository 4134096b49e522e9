"""The columns of many supports at once, and their Hessians on the folds."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.blocks import Block, ChosenColumns, DenseBlock
from .._problem.problem import Problem

_FEW = 512  # Columns up to which all are gathered once, and least squares keeps a Gram of them for each fold.
_GRAMS = 2**25  # Those Grams have at most this many entries together.


class FoldColumns:
    """Serves (batch, size) positions in the design. After the forced columns, the intercept's position is padding.

    Args:
        weights: Those of each fold's training rows, as (folds, rows).
    """

    def __init__(self, problem: Problem, weights: Tensor) -> None:
        self._problem, self._weights, self._forced = problem, weights, len(problem.terms.forced)
        width = problem.terms.most_columns(problem.terms.count)
        # Supports hold most columns if there is a row for every few, or if one group is that wide.
        grams_fit, widest = len(weights) * width**2 <= _GRAMS, problem.terms.most_columns(1)
        self._is_narrow = width <= max(_FEW, 3 * widest, 3 * problem.rows.count * grams_fit)
        self.has_grams = self._is_narrow and problem.family.is_quadratic and grams_fit

    def block(self, index: Tensor) -> Block:
        """Return the columns, for a product or two."""
        block, places = self._whole if self._is_narrow else self._gather(index[:, self._forced :].unique())
        return ChosenColumns(block, self._positions(index, places))

    def copy(self, index: Tensor) -> Block:
        """Return the columns, for Hessians. A sparse block's are taken from the Hessian of all its columns."""
        is_at_hand = self._is_narrow and isinstance(self._whole[0], DenseBlock)
        block, places = self._whole if is_at_hand else self._gather(index[:, self._forced :].unique())
        return block.take(self._positions(index, places))

    def grams(self, index: Tensor, folds: Tensor) -> Tensor:
        """Return the Gram of each support under the weights of its fold. It needs `has_grams`."""
        positions, width = self._positions(index, self._whole[1]), self._grams.shape[1]
        starts = torch.add(positions, folds[:, None], alpha=width).mul_(width)
        entries = starts.unsqueeze(2) + positions.unsqueeze(1)
        return self._grams.flatten().index_select(0, entries.flatten()).view_as(entries)

    @cached_property
    def _whole(self) -> tuple[Block, Tensor]:
        return self._gather(self._problem.terms.eligible.nonzero()[:, 0])

    @cached_property
    def _grams(self) -> Tensor:
        return pad(torch.stack([self._whole[0].gram(weights) for weights in self._weights]), (0, 1, 0, 1))

    def _gather(self, columns: Tensor) -> tuple[Block, Tensor]:
        """Return the forced columns and some sorted others, and those others' positions in the design."""
        columns = columns[columns < self._problem.n]
        return self._problem.design.block(torch.cat([self._problem.terms.index(()), columns])), columns

    def _positions(self, index: Tensor, columns: Tensor) -> Tensor:
        forced = torch.arange(self._forced, device=index.device).expand(len(index), -1)
        others = torch.searchsorted(columns, index[:, self._forced :].contiguous())
        return torch.cat([forced, others + self._forced], dim=1)
