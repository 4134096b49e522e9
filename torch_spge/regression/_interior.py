"""The exact refit of a piecewise linear loss: a primal-dual interior-point method with Mehrotra's corrector.

It minimises the weighted mean of `max(low * r, high * r)`. Each residual is split as `r = p - q`, and its slope u lies
in [low, high]. At the optimum `p * (high - u)` and `q * (u - low)` are 0, and the slopes are orthogonal to the columns.
Those two products are the smoothing here, and they fall to the tolerance in about ten steps.
"""

import torch
from torch import Tensor

from ._data.rows import Rows
from ._families.piecewise_linear import PiecewiseLinear
from ._linear import collect, combine, factorise_

_MOST_STEPS = 100
_MOST_MAJORISERS = 20  # Convex problems in turn for the censored loss. Two or three is usual.
_TO_BOUNDARY = 0.9995  # The share of the way to the boundary that a step goes.
_MOST_CENTRING = 0.2  # A step aims at no more than this share of the gap. More stalls on ties and skewed targets.
_TRUSTED = 0.25  # A predictor that goes less far is corrected for in proportion: its error at full length misleads.
_WALL = 3.0  # The slope outside the box. No standardised gradient exceeds 2, so this penalty is exact.


def refit_kinked(
    objective: PiecewiseLinear, columns: Tensor, x: Tensor, box: Tensor | None, tol: float
) -> tuple[Tensor, Tensor]:
    """Return the best coefficients for each set of columns in a batch, and their residuals of stationarity."""
    if box is None and not objective.value(combine(x, columns)).any():  # No need to drift inside a flat optimum.
        return x, x.new_zeros(len(x))
    rows, low, high = objective.rows, objective.low, objective.high
    results, residuals, places = x.clone(), x.new_zeros(len(x)), torch.arange(len(x), device=x.device)
    for _ in range(_MOST_MAJORISERS):
        parts = columns, objective.base, low, high, rows.shares
        x, residuals[places] = _minimise(rows, x, tol, *(parts if box is None else _walled(rows, box, *parts)))
        results[places] = x
        if (sides := objective.majoriser(combine(x, columns))) is None:
            break
        before, (low, high) = low, sides
        if not len(moved := rows.mean((low - before).abs()).nonzero()[:, 0]):
            break
        places, x, columns, low, high = (values[moved] for values in (places, x, columns, low, high))
        box = None if box is None else box[:, moved]
    return results, residuals


def _walled(
    rows: Rows, box: Tensor, columns: Tensor, base: Tensor, low: Tensor, high: Tensor, shares: Tensor
) -> tuple[Tensor, ...]:
    """Return the problem with a one-sided row for each bound. The rows of infinite bounds are constant."""
    batch, size, m = columns.shape
    limits = torch.cat([-box[0], box[1]], dim=1)
    steepness = limits.isfinite().double() * (_WALL * rows.count)
    identity = torch.eye(size, dtype=columns.dtype, device=columns.device)
    walls = torch.cat([-identity, identity], dim=1) * steepness[:, None]
    extra = torch.where(steepness > 0, -limits * steepness, -1.0), torch.zeros_like(limits), torch.ones_like(limits)
    return (
        torch.cat([columns, walls], dim=2),
        *(torch.cat([old.expand(batch, m), new], dim=1) for old, new in zip((base, low, high), extra, strict=True)),
        torch.cat([shares, shares.new_full((2 * size,), rows.ranks.first / rows.count)]),
    )


def _minimise(
    rows: Rows, x: Tensor, tol: float, columns: Tensor, base: Tensor, low: Tensor, high: Tensor, shares: Tensor
) -> tuple[Tensor, Tensor]:
    total, weighted = rows.ranks.sum_, torch.empty_like(columns)
    sign = x.new_tensor([1.0, -1.0]).view(2, 1, 1)
    residual = combine(x, columns).add_(base)
    # Outliers count as one unit, so that they neither loosen the tolerance nor throw the start far off.
    typical = total(residual.abs().clamp_(max=1) @ shares).clamp_(min=1e-3)
    goal = typical * tol
    parts = (residual * sign).relu_().add_(typical[:, None])  # p and q
    slack = parts.flip(0).mul_((high - low) / parts.sum(0))  # high - u and u - low

    def direction(miss: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Newton step's negative in x, and the share by which it lowers each slack."""
        gradient = total(collect(torch.addcmul(slope, weights, miss), columns))
        back = torch.cholesky_solve(gradient.unsqueeze(2), factor).squeeze(2).nan_to_num_(0, 0, 0)
        return back, (miss - combine(back, columns)).mul_(stiffness) * reach

    for _ in range(_MOST_STEPS):
        products, slope = parts * slack, (high - slack[0]).mul_(shares)
        gap = total(products.sum(0) @ shares)
        going = gap > goal
        if not going.any():
            break
        reach, stiffness = sign / slack, (parts / slack).sum(0).reciprocal_()
        weights = stiffness * shares
        factor = factorise_(total(torch.bmm(torch.mul(columns, weights.unsqueeze(1), out=weighted), columns.mT)))
        _, fall = direction(residual)
        # The predictor's longest step says how far to lower the products, and its error corrects the aim.
        longest = rows.largest((fall - 0.5).abs_().amax(0)).add_(0.5).clamp_(min=1).reciprocal_()
        error = torch.addcmul(fall, fall, fall, value=-1).mul_((longest[:, None] / _TRUSTED).clamp_(max=1))
        centre = (1 - longest).pow_(3).clamp_(max=_MOST_CENTRING).mul_(gap / 2)
        aim = torch.addcmul(centre[:, None], products, error, value=-1)
        back, fall = direction(residual - (aim * reach).sum(0))
        drop = (1 - fall).addcdiv_(aim, products, value=-1)  # The share by which each of p and q falls.
        lengths = going / rows.largest(torch.stack([drop, fall]).amax(1)).div_(_TO_BOUNDARY).clamp_(min=1)
        primal, dual = lengths.unsqueeze(2)
        x = torch.addcmul(x, back, primal, value=-1)
        parts.addcmul_(parts, drop.mul_(primal), value=-1)
        slack.addcmul_(slack, fall.mul_(dual), value=-1)
        residual = parts[0] - parts[1]
    return x, total(collect(slope, columns)).norm(dim=1).maximum(gap)
