"""The refit of any loss: projected Newton steps, with mu taken down until the smoothing no longer matters.

Coefficients are (batch, size), or (batch, outputs, size) if those are coupled. A box has a pair of them.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ...losses import largest_mu
from .._data.batches import aligned, times
from .._data.blocks import Block
from .._families.family import MU_FALL, Family
from .._problem.ridge import Ridge
from .linear import Minima, factorise_, solve_factored

_MOST_STEPS = 80  # For each mu. Five is usual, and forty for separable classes.
_CUT = 2.5  # A step that goes uphill is shortened by this factor, until only `_FLAT` of it is left.
_SMOOTHING_SLACK = 100  # The smoothing moves the loss by at most kappa * mu, and its minimum by far less.
_LEAST_CURVATURE = 1e-5  # Of the mean. With few rows inside mu, the Hessian would be singular without it.
_FLAT = 1e-12  # Of the loss: the curvature where no row has any.
_PERFECT = 1e-4  # A loss below this counts as this in the tolerance, which keeps separable classes' fits finite.


def minimise(family: Family, ridge: Ridge, columns: Block, x: Tensor, box: Tensor | None, tol: float) -> Minima:
    """Return the minimum on each set of columns in a batch, starting from `x`."""
    x = family.canonical(_clipped(x, box), box)
    if not family.loss.kappa:
        x = safe_start(family, columns, x, box)
    mu = min(_read(family, family.mu(columns.combine(x)[0])), largest_mu(family.loss))
    if not family.loss.kappa:
        while (easier := family.easier(mu)) is not None:
            x, mu = _minimise_smoothed(easier, ridge, columns, x, box, 1.0, tol)[0].x, mu * MU_FALL
        return _minimise_smoothed(family, ridge, columns, x, box, 1.0, tol)[0]
    while True:
        minima, value = _minimise_smoothed(family, ridge, columns, x, box, mu, tol)
        if family.loss.kappa * mu <= _SMOOTHING_SLACK * tol * max(_read(family, value.abs().min()), _PERFECT):
            return minima
        x, mu = minima.x, mu * MU_FALL


def safe_start(family: Family, columns: Block, x: Tensor, box: Tensor | None) -> Tensor:
    """Return the best of x, a part of it, and no start at all. From far up an exponential, a step comes down by 1."""
    least = family.value(columns.combine(x)).nan_to_num_(torch.inf)
    for trial in (_clipped(x / _CUT, box), _clipped(torch.zeros_like(x), box)):
        value = family.value(columns.combine(trial))
        x, least = torch.where(aligned(value < least, x), trial, x), torch.fmin(value, least)
    return x


def _minimise_smoothed(
    family: Family, ridge: Ridge, columns: Block, x: Tensor, box: Tensor | None, mu: float, tol: float
) -> tuple[Minima, Tensor]:
    """Return the minima of the loss smoothed by `mu`, and its values there."""
    rows = family.rows
    score = columns.combine(x)
    value = ridge.add_value(family.smoothed_value(score, mu), x)
    going, any_going = torch.ones_like(value, dtype=torch.bool), True
    for _ in range(_MOST_STEPS):
        slope, curvature = family.derivatives(score, mu)
        gradient = ridge.add_slope(columns.collect(rows.weigh(slope)), x)
        if not any_going:
            break
        # The floor goes by a row's slope, or rows far on the right side of a class boundary would hold the fit back.
        usual = rows.mean(slope.abs())
        floor = (rows.mean(curvature) * _LEAST_CURVATURE / usual).clamp_(max=family.most_damping)
        floor = (floor + aligned(value.abs(), usual) * _FLAT / usual).nan_to_num_(0, 0)
        curvature = curvature.clamp(min=floor.unsqueeze(-1) * slope.abs())
        step = direction(ridge.add_curvature_(family.hessian(score, curvature, columns)), gradient, x, box)
        # A step that promises less than the tolerance is the last, and is taken whole: it squares the error.
        last = -(step * gradient).flatten(1).sum(1) <= tol * value.abs().clamp(min=_PERFECT)
        uphill = going.clone()
        for _ in range(round(-math.log(_FLAT, _CUT))):
            trial = family.canonical(_clipped(x + step, box), box)
            trial_value = ridge.add_value(family.smoothed_value(columns.combine(trial), mu), trial)
            better = uphill & (trial_value <= value)
            x, value = torch.where(aligned(better, x), trial, x), torch.where(better, trial_value, value)
            uphill &= ~(better | last)
            still_going = going & ~(uphill | last)
            any_uphill, any_going = _read(family, torch.stack([uphill, still_going]).any(1))
            if not any_uphill:
                break
            step /= _CUT
        going, score = still_going, columns.combine(x)
    is_precise = ~going | (value <= family.least_value)
    return Minima(x, (x - _clipped(x - gradient, box)).flatten(1).norm(dim=1), is_precise), value


def direction(hessian: Tensor, gradient: Tensor, x: Tensor, box: Tensor | None) -> Tensor:
    """Return the step to the quadratic model's minimum in the box, by an active-set method."""
    if x.ndim == 3:
        return direction(hessian, gradient.flatten(1), x.flatten(1), None if box is None else box.flatten(2)).view_as(x)
    if box is None:
        return -solve_factored(factorise_(hessian), gradient)
    # Coefficients that are pressed against a bound stay there. Each one that a step meets joins them.
    lower, upper = box
    pressed = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
    point, free = x, ~pressed
    for _ in range(x.shape[1]):
        step = _newton_step(hessian, gradient + times(point - x, hessian), free)
        wall = torch.where(step > 0, upper, lower)
        room = torch.where(step != 0, (wall - point) / step, torch.inf)
        length = room.amin(1, keepdim=True).clamp_(max=1)
        met = room <= length
        point, free = torch.where(met, wall, point + length * step), free & ~met
        if not met.any():
            break
    return point - x


def _newton_step(hessian: Tensor, gradient: Tensor, free: Tensor) -> Tensor:
    """Return Newton's step in the `free` coefficients, and 0 in the others."""
    reduced = hessian * free[:, None] * free[:, :, None] + torch.diag_embed(~free)
    return -solve_factored(factorise_(reduced), gradient * free)


def _read(family: Family, values: Tensor) -> Any:
    """Return the first rank's values as Python's. They end a loop, which all ranks must leave together."""
    return family.rows.ranks.from_first(values).tolist()


def _clipped(x: Tensor, box: Tensor | None) -> Tensor:
    return x if box is None else x.clamp(box[0], box[1])
