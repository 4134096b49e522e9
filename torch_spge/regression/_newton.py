"""The refit of any other loss: projected Newton steps, with mu taken down until the smoothing no longer matters."""

import torch
from torch import Tensor

from ..losses import largest_mu
from ._families.family import Family
from ._linear import collect, combine, factorise_

_MOST_STEPS = 60  # For each mu.
_MOST_CUTS = 30  # Of a step's length.
_MU_FALL = 0.2  # Small enough to need few stages, large enough that Newton's method starts close.
_LEAST_CURVATURE = 1e-5  # Of the mean. With few rows inside mu, the Hessian would be singular without it.
_PERFECT = 1e-4  # A loss below this counts as this in the tolerance, which keeps separable classes' fits finite.


def refit_smooth(
    objective: Family, columns: Tensor, x: Tensor, box: Tensor | None, tol: float
) -> tuple[Tensor, Tensor]:
    """Return the best coefficients for each set of columns in a batch, and their residuals of stationarity."""
    x = x if box is None else x.clamp(box[0], box[1])
    mu = min(objective.mu(combine(x, columns)[0]), largest_mu(objective.loss))
    while True:
        x, value, residual = _minimise(objective, columns, x, box, mu, tol)
        # The smoothing moves the loss by at most kappa * mu, and its minimum by far less.
        if objective.loss.kappa * mu <= 100 * tol * max(float(value.abs().min()), _PERFECT):
            return x, residual
        mu *= _MU_FALL


def _minimise(
    objective: Family, columns: Tensor, x: Tensor, box: Tensor | None, mu: float, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    rows = objective.rows
    weighted, score = columns * rows.shares, combine(x, columns)
    value = objective.smoothed_value(score, mu)

    def inside(x: Tensor) -> Tensor:
        return x if box is None else x.clamp(box[0], box[1])

    going, last = torch.ones_like(value, dtype=torch.bool), False
    for _ in range(_MOST_STEPS):
        slope, curvature = objective.derivatives(score, mu)
        gradient = rows.ranks.sum_(collect(slope, weighted))
        residual = (x - inside(x - gradient)).norm(dim=1)
        if last or not (going & (residual > tol**1.5)).any():
            break
        floor = (rows.mean(curvature) * _LEAST_CURVATURE).clamp_(min=1e-12)
        hessian = rows.ranks.sum_(torch.bmm(weighted * curvature.clamp(min=floor[:, None]).unsqueeze(1), columns.mT))
        step = _direction(hessian, gradient, x, box)
        # A step that promises less than the tolerance is the last, and is taken whole: it squares the error.
        close = -(step * gradient).sum(1) <= tol * value.abs().clamp(min=_PERFECT)
        waiting = going.clone()
        for _ in range(_MOST_CUTS):
            trial = inside(x + step)
            trial_value = objective.smoothed_value(combine(trial, columns), mu)
            better = waiting & (trial_value <= value)
            x, value = torch.where(better[:, None], trial, x), torch.where(better, trial_value, value)
            waiting &= ~(better | close)
            if not waiting.any():
                break
            step /= 2.5
        going &= ~(waiting | close)
        score, last = combine(x, columns), not going.any()
    return x, value, residual


def _direction(hessian: Tensor, gradient: Tensor, x: Tensor, box: Tensor | None) -> Tensor:
    """Return the step to the quadratic model's minimum in the box, by an active-set method."""

    def solve(free: Tensor, gradient: Tensor) -> Tensor:
        reduced = hessian * free[:, None] * free[:, :, None] + torch.diag_embed(~free)
        return (
            -torch.cholesky_solve((gradient * free).unsqueeze(2), factorise_(reduced)).squeeze(2).nan_to_num_(0, 0, 0)
        )

    if box is None:
        return solve(torch.ones_like(x, dtype=torch.bool), gradient)
    # Coefficients that are pressed against a bound stay there. Each one that a step meets joins them.
    point, free = x, ~(((x <= box[0]) & (gradient >= 0)) | ((x >= box[1]) & (gradient <= 0)))
    for _ in range(x.shape[1]):
        step = solve(free, gradient + combine(point - x, hessian))
        wall = torch.where(step > 0, box[1], box[0])
        room = torch.where(step != 0, (wall - point) / step, torch.inf)
        length = room.amin(1, keepdim=True).clamp_(max=1)
        met = room <= length
        point, free = torch.where(met, wall, point + length * step), free & ~met
        if not met.any():
            break
    return point - x
