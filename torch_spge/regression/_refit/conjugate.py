"""Most of a Newton step for many coupled outputs, by conjugate gradients, without their Hessian.

That Hessian costs the square of the outputs times the square of the size. An iteration here costs their product, and
the Gram that the outputs share in their `Model` is the preconditioner.
"""

from typing import cast

import torch
from torch import Tensor

from .._data.batches import aligned
from .._data.blocks import Block
from .._families.family import Derivatives
from .._families.multinomial import Multinomial
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.ridge import Ridge
from .linear import factorise_, solve_factored

_ITERATIONS = 5  # More lower no held-out loss, since the next step goes on from here.


def rough_direction(
    problem: Problem, ridge: Ridge, columns: Block, score: Tensor, derivatives: Derivatives, gradient: Tensor
) -> Tensor:
    """Return a step towards the quadratic model's minimum, for a (batch, outputs, size) gradient."""
    rows, model = problem.rows, Model.of(problem, derivatives)
    factor = factorise_(ridge.add_curvature_(columns.gram(rows.weigh(model.curvature))))
    hessian_times = cast(Multinomial, problem.family).hessian_vector_product(score, derivatives.curvature)

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return aligned((first * second).sum((1, 2)), first)

    step, search, residual = torch.zeros_like(gradient), torch.zeros_like(gradient), -gradient
    before = torch.ones_like(gradient[:, :1, :1])
    for _ in range(_ITERATIONS):
        preconditioned = model.unscaled(solve_factored(factor, model.unscaled(residual)))
        size = dot(residual, preconditioned)
        search = preconditioned + search * (size / before).nan_to_num_(0, 0, 0)
        image = ridge.add_slope(columns.collect(rows.weigh(hessian_times(columns.combine(search)))), search)
        length = (size / dot(search, image)).nan_to_num_(0, 0, 0)
        step, residual, before = step + length * search, residual - length * image, size
    return step
