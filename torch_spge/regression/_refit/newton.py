"""The refit of any loss: projected Newton steps, with mu taken down until the smoothing no longer matters.

Coefficients are (batch, size), columns (batch, size, rows), and a box (2, batch, size).
"""

import torch
from torch import Tensor

from ...losses import largest_mu
from .._families.family import Family
from .linear import Minima, collect, combine, factorise_, solve_factored

_MOST_STEPS = 60  # For each mu.
_MOST_CUTS = 30  # Of a step's length,
_CUT = 2.5  # each by this factor, which leaves about 1e-12 of it.
_MU_FALL = 0.2  # Small enough to need few stages, large enough that Newton's method starts close.
_SMOOTHING_SLACK = 100  # The smoothing moves the loss by at most kappa * mu, and its minimum by far less.
_LEAST_CURVATURE = 1e-5  # Of the mean. With few rows inside mu, the Hessian would be singular without it.
_PERFECT = 1e-4  # A loss below this counts as this in the tolerance, which keeps separable classes' fits finite.


def minimise(family: Family, columns: Tensor, x: Tensor, box: Tensor | None, tol: float) -> Minima:
    """Return the minimum on each set of columns in a batch, starting from `x`."""
    x = _clipped(x, box)
    mu = min(family.mu(combine(x, columns)[0]), largest_mu(family.loss))
    while True:
        minima, value = _minimise_smoothed(family, columns, x, box, mu, tol)
        if family.loss.kappa * mu <= _SMOOTHING_SLACK * tol * max(float(value.abs().min()), _PERFECT):
            return minima
        x, mu = minima.x, mu * _MU_FALL


def _minimise_smoothed(
    family: Family, columns: Tensor, x: Tensor, box: Tensor | None, mu: float, tol: float
) -> tuple[Minima, Tensor]:
    """Return the minima of the loss smoothed by `mu`, and its values there."""
    rows = family.rows
    weighted, score = columns * rows.shares, combine(x, columns)
    value = family.smoothed_value(score, mu)
    going = torch.ones_like(value, dtype=torch.bool)
    for _ in range(_MOST_STEPS):
        slope, curvature = family.derivatives(score, mu)
        gradient = rows.ranks.sum_(collect(slope, weighted))
        residual = (x - _clipped(x - gradient, box)).norm(dim=1)
        if not (going & (residual > tol**1.5)).any():
            break
        floor = (rows.mean(curvature) * _LEAST_CURVATURE).clamp_(min=1e-12)
        hessian = family.hessian(score, curvature.clamp(min=floor[:, None]), columns, weighted)
        step = _direction(hessian, gradient, x, box)
        # A step that promises less than the tolerance is the last, and is taken whole: it squares the error.
        last = -(step * gradient).sum(1) <= tol * value.abs().clamp(min=_PERFECT)
        uphill = going.clone()
        for _ in range(_MOST_CUTS):
            trial = _clipped(x + step, box)
            trial_value = family.smoothed_value(combine(trial, columns), mu)
            better = uphill & (trial_value <= value)
            x, value = torch.where(better[:, None], trial, x), torch.where(better, trial_value, value)
            uphill &= ~(better | last)
            if not uphill.any():
                break
            step /= _CUT
        going &= ~(uphill | last)
        score = combine(x, columns)
    return Minima(x, residual), value


def _direction(hessian: Tensor, gradient: Tensor, x: Tensor, box: Tensor | None) -> Tensor:
    """Return the step to the quadratic model's minimum in the box, by an active-set method."""
    if box is None:
        return _newton_step(hessian, gradient, free=torch.ones_like(x, dtype=torch.bool))
    # Coefficients that are pressed against a bound stay there. Each one that a step meets joins them.
    lower, upper = box
    pressed = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
    point, free = x, ~pressed
    for _ in range(x.shape[1]):
        step = _newton_step(hessian, gradient + combine(point - x, hessian), free)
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


def _clipped(x: Tensor, box: Tensor | None) -> Tensor:
    return x if box is None else x.clamp(box[0], box[1])
