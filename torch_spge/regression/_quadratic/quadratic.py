"""The model `x G x / 2 - linear x` on a pool's columns, where G is their Gram under the rows' curvatures and the ridge.

For the squared loss without a box that is the loss itself, less a constant. For the others the model only proposes,
and a refit decides. Several outputs share G, in the units of their `Model`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.blocks import ChosenColumns, DenseBlock
from .._families.family import Derivatives
from .._problem.fit import Batch, Point
from .._problem.model import Model
from .._problem.terms import HUGE
from .._refit.linear import DEPENDENT
from .gram import Gram, ImplicitGram, StoredGram
from .pool import Pool


@dataclass(frozen=True, eq=False)
class Quadratic:
    """One model that serves any batch of supports, or a batch of models with a support each.

    Attributes:
        linear: It is (batch, outputs, width). Here even a single model, or a single output, has its axis.
        box: The bounds, as (2, batch, outputs, width).
    """

    pool: Pool
    model: Model
    gram: Gram
    linear: Tensor
    box: Tensor | None

    @classmethod
    def at(cls, pool: Pool, point: Point, derivatives: Derivatives) -> Self:
        """Return the model at a point, or a model at each of a batch of points, given the family's there."""
        problem = pool.problem
        model, ridge = Model.of(problem, derivatives), problem.ridge.at(pool.index)
        shape = problem.outputs, pool.width
        gram = _gram(pool, point.score, model.curvature)
        x = model.scaled(problem.carry(point.index, point.x, pool.index))
        gradient = pad(pool.block.collect(problem.rows.weigh(model.slope)), (0, 1))
        x, gradient = x.view(-1, *shape), ridge.add_slope(gradient, model.for_ridge(x)).view(-1, *shape)
        if (box := problem.bounds(pool.index)) is not None:
            box = model.scaled(box.view(2, 1, *shape)).expand(2, *x.shape)
            # What presses a nonzero coefficient against its bound can gain nothing.
            gradient.masked_fill_((x == torch.where(gradient > 0, box[0], box[1])) & (x != 0), 0)
        return cls(pool, model, gram, gram.times(x) - gradient, box)

    def select(self, places: Tensor) -> Self:
        """Return what serves some supports of a batch. It gives their moves, but not their coefficients."""
        if len(self.linear) == 1:
            return self
        box = None if self.box is None else self.box[:, places]
        return replace(self, gram=self.gram.select(places), linear=self.linear[places], box=box)

    def unscaled(self, u: Tensor) -> Tensor:
        """Return the problem's coefficients for (batch, outputs, size) ones of the model."""
        return self.model.unscaled(u) if self.pool.problem.family.output_shape else u[:, 0]

    def batch(self, supports: Sequence[Sequence[int]]) -> Batch:
        """Return the columns of some supports. Least squares gets their Grams, and then has no need of a copy."""
        pool = self.pool
        if not pool.problem.is_quadratic:
            return pool.batch(supports)
        positions, terms = pool.positions(pool.members(supports)), list(map(tuple, supports))
        return Batch(terms, pool.index[positions], ChosenColumns(pool.block, positions), self.gram.block(positions))


def least_curvature(gram: Gram) -> Tensor:
    """Return the least curvature outside a support's span that each column counts as having. Zeros gain nothing."""
    return torch.where(gram.diagonal > 0, gram.diagonal * DEPENDENT, HUGE)


def entry_gains(descent: Tensor, curvature: Tensor, box: Tensor | None) -> Tensor:
    """Return the most that `descent * x - curvature * x^2 / 2` reaches in the box, summed over the outputs.

    `descent` has the outputs before its last axis, and `curvature` has no such axis.
    """
    if box is None:
        return over_outputs(descent.square()).div_(curvature).mul_(0.5)
    x = (descent / curvature.unsqueeze(-2)).clamp_(*box)
    return over_outputs(x * (descent - curvature.unsqueeze(-2) * x / 2))


def over_outputs(values: Tensor) -> Tensor:
    """Return the sum over the axis before the last. For one output it is a view, which costs no pass."""
    return values.squeeze(-2) if values.shape[-2] == 1 else values.sum(-2)


def _gram(pool: Pool, score: Tensor, curvature: Tensor) -> Gram:
    """Return G. It is left implicit where its few rows that are ever used cost less than the whole."""
    problem, block, is_batch = pool.problem, pool.block, curvature.ndim > 1
    ridge = problem.ridge.at(pool.index)
    weights = problem.rows.weights if problem.family.is_quadratic and not is_batch else problem.rows.weigh(curvature)
    is_large = is_batch or pool.width**2 > max(problem.costs.batch_entries, pool.width * problem.rows.count)
    if is_large and isinstance(block, DenseBlock) and pool.spans is None:
        return ImplicitGram(pad(block.values, (0, 0, 0, 1)), torch.atleast_2d(problem.rows.weigh(curvature)), ridge)
    if problem.family.targets.couple_rows and not is_batch:
        matrix = problem.family.hessian(score, curvature, block)
    else:
        matrix = block.gram(weights)
    return StoredGram(ridge.add_curvature_(pad(matrix, (0, 1, 0, 1))).view(-1, pool.width, pool.width))
