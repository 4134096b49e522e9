"""A few steps towards the minimum: enough to tell which supports deserve a refit, at a fraction of its cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.fit import Batch
from .._problem.problem import Problem
from .newton import direction


class Approached(NamedTuple):
    """A batch of coefficients inside the box, with their scores and losses."""

    x: Tensor
    score: Tensor
    loss: Tensor


def approach(
    problem: Problem, batch: Batch, x: Tensor, like: Tensor | None, steps: int, heeds_box: bool = False
) -> Approached:
    """Return better coefficients than the (batch, size) `x`.

    Each step goes to the minimum of the family's quadratic model, with the smoothing that suits the score `like`.
    None stands for the batch's own first score. After a step that raises the loss, the next are shorter.
    A step is clipped to the box, so that nothing is read from the device, unless it `heeds_box` from the start.
    """
    family, rows, block, box = problem.family, problem.rows, batch.block, problem.bounds(batch.index)
    ridge, x = problem.ridge.at(batch.index), rows.ranks.from_first(x if box is None else x.clamp(*box))
    score = block.combine(x)
    loss = ridge.add_value(family.value(score), x).nan_to_num_(torch.inf)
    length = x.new_full((len(x), 1), family.model_step)
    for _ in range(steps):
        slope, curvature = family.quadratic_model(score, score[0] if like is None else like)
        gradient = ridge.add_slope(rows.ranks.sum_(block.collect(slope * rows.weights)), x)
        hessian = ridge.add_curvature_(family.hessian(score, curvature, block))
        trial = torch.addcmul(x, direction(hessian, gradient, x, box if heeds_box else None), length)
        trial = rows.ranks.from_first(trial if box is None else trial.clamp_(*box))
        trial_score = block.combine(trial)
        trial_loss = ridge.add_value(family.value(trial_score), trial)
        better = rows.ranks.from_first(trial_loss < loss).unsqueeze(1)
        x, score = torch.where(better, trial, x), torch.where(better, trial_score, score)
        loss, length = torch.fmin(loss, trial_loss), torch.where(better, length, length / 3)
    return Approached(x, score, loss)
