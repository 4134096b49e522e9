"""A few steps towards the minimum: enough to tell which supports deserve a refit, at a fraction of its cost."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._data.batches import aligned
from .._data.blocks import Block
from .._families.family import Derivatives
from .._families.multinomial import Multinomial
from .._problem.fit import Batch
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.ridge import Ridge
from .linear import factorise_, solve_factored
from .newton import direction

_LARGE_SYSTEM = 100  # Coupled coefficients from which their Hessian costs more than conjugate gradients do.
_ITERATIONS = 5  # Of those. More lower no held-out loss, since the next step goes on from there.


class Stepped(NamedTuple):
    """A batch of coefficients inside the box, with their scores and losses."""

    x: Tensor
    score: Tensor
    loss: Tensor


def irls_steps(
    problem: Problem, batch: Batch, x: Tensor, like: Tensor | None, steps: int, heeds_box: bool = False
) -> Stepped:
    """Return better coefficients than the (batch, *outputs, size) `x`.

    Each step goes to the minimum of the family's quadratic model, with the smoothing that suits the score `like`.
    None stands for the batch's own first score. After a step that raises the loss, the next are shorter.
    A step is clipped to the box, so that nothing is read from the device, unless it `heeds_box` from the start.
    """
    family, rows, block, box = problem.family, problem.rows, batch.block, problem.bounds(batch.index)
    if family.parts:
        likes = [None] * problem.outputs if like is None else like.unbind()
        each = [
            irls_steps(problem.output(place), batch, own, likes[place], steps, heeds_box)
            for place, own in enumerate(x.unbind(1))
        ]
        x, score, losses = (torch.stack(field, dim=1) for field in zip(*each, strict=True))
        return Stepped(x, score, losses @ family.importance)
    ridge, x = problem.ridge.at(batch.index), x if box is None else x.clamp(*box)
    score = block.combine(x)
    loss = ridge.add_value(family.value(score), x).nan_to_num_(torch.inf)
    length = aligned(torch.full_like(loss, family.model_step), x)
    for _ in range(steps):
        slope, curvature = derivatives = family.quadratic_model(score, score[0] if like is None else like)
        gradient = ridge.add_slope(block.collect(rows.weigh(slope)), x)
        if is_rough(problem, block.size, heeds_box):
            step = _conjugate_gradients(problem, ridge, block, score, derivatives, gradient)
        else:
            hessian = ridge.add_curvature_(family.hessian(score, curvature, block))
            step = direction(hessian, gradient, x, box if heeds_box else None)
        trial = torch.addcmul(x, step, length)
        trial = family.canonical(trial if box is None else trial.clamp_(*box), box)
        trial_score = block.combine(trial)
        trial_loss = ridge.add_value(family.value(trial_score), trial)
        better = aligned(trial_loss < loss, x)
        x, score = torch.where(better, trial, x), torch.where(better, trial_score, score)
        loss, length = torch.fmin(loss, trial_loss), torch.where(better, length, length / 3)
    return Stepped(x, score, loss)


def is_rough(problem: Problem, size: int, heeds_box: bool) -> bool:
    """Whether `irls_steps` does without the Hessian on so many columns."""
    is_large = problem.coupled_outputs > 1 and problem.coupled_outputs * size >= _LARGE_SYSTEM
    return is_large and (problem.box is None or not heeds_box)


def _conjugate_gradients(
    problem: Problem, ridge: Ridge, columns: Block, score: Tensor, derivatives: Derivatives, gradient: Tensor
) -> Tensor:
    """Return a step towards the quadratic model's minimum, for a (batch, outputs, size) gradient.

    The Hessian of coupled outputs costs the square of their number times the square of the size. An iteration costs
    only their product, and the Gram that the outputs share in their `Model` is the preconditioner.
    """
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
