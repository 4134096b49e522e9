"""The exact refit of a piecewise linear loss: a primal-dual interior-point method with Mehrotra's corrector.

It minimises the weighted mean of `max(low * r, high * r)`. Each residual is split as `r = p - q`, and its slope u lies
in [low, high]. At the optimum `p * (high - u)` and `q * (u - low)` are 0, and the slopes are orthogonal to the columns.
Those two products are the smoothing here, and they fall to the tolerance in about ten steps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.rows import Rows
from .._families.piecewise_linear import PiecewiseLinear
from .linear import Minima, collect, combine, factorise_, solve_factored

_MOST_STEPS = 100
_MOST_MAJORISERS = 20  # Convex problems in turn for the censored loss. Two or three is usual.
_TO_BOUNDARY = 0.9995  # The share of the way to the boundary that a step goes.
_MOST_CENTRING = 0.2  # A step aims at no more than this share of the gap. More stalls on ties and skewed targets.
_TRUSTED = 0.25  # A predictor that goes less far is corrected for in proportion: its error at full length misleads.
_WALL = 3.0  # The slope outside the box. No standardised gradient exceeds 2, so this penalty is exact.


@dataclass(frozen=True)
class _Programme:
    """A batch of convex problems: the sum of `shares * max(low * r, high * r)`, for `r = x @ columns + base`.

    `columns` is (batch, size, rows), and the others broadcast to (batch, rows).
    """

    columns: Tensor
    base: Tensor
    low: Tensor
    high: Tensor
    shares: Tensor


def minimise(family: PiecewiseLinear, columns: Tensor, x: Tensor, box: Tensor | None, tol: float) -> Minima:
    """Return the minimum on each set of columns in a batch, starting from `x`.

    A loss that is not convex is minimised through its majorisers. A problem leaves the batch once its own repeats.
    """
    minima = Minima(x.clone(), x.new_zeros(len(x)))
    if box is None and not family.value(combine(x, columns)).any():  # No need to drift inside a flat optimum.
        return minima
    rows, low, high = family.rows, family.low, family.high
    places = torch.arange(len(x), device=x.device)
    for _ in range(_MOST_MAJORISERS):
        programme = _Programme(columns, family.base, low, high, rows.shares)
        x, residual = _solve(programme if box is None else _walled(programme, box, rows), x, rows, tol)
        minima.x[places], minima.residual[places] = x, residual
        sides = family.majoriser(combine(x, columns))
        if sides is None:
            break
        changed = rows.mean((sides[0] - low).abs()).nonzero()[:, 0]
        if not len(changed):
            break
        places, x, columns, low, high = (values[changed] for values in (places, x, columns, *sides))
        box = None if box is None else box[:, changed]
    return minima


def _walled(programme: _Programme, box: Tensor, rows: Rows) -> _Programme:
    """Return the programme with a one-sided row for each bound. The rows of infinite bounds are constant."""
    batch, size, m = programme.columns.shape
    limits = torch.cat([-box[0], box[1]], dim=1)
    steepness = limits.isfinite().double() * (_WALL * rows.count)
    identity = torch.eye(size, dtype=limits.dtype, device=limits.device)
    walls = torch.cat([-identity, identity], dim=1) * steepness[:, None]
    share = 1 / rows.count if rows.ranks.first else 0.0  # Every rank has these rows, and they count once.

    def extended(old: Tensor, new: Tensor) -> Tensor:
        return torch.cat([old.expand(batch, m), new], dim=1)

    return _Programme(
        columns=torch.cat([programme.columns, walls], dim=2),
        base=extended(programme.base, torch.where(steepness > 0, -limits * steepness, -1.0)),
        low=extended(programme.low, torch.zeros_like(limits)),
        high=extended(programme.high, torch.ones_like(limits)),
        shares=torch.cat([programme.shares, limits.new_full((2 * size,), share)]),
    )


def _solve(programme: _Programme, x: Tensor, rows: Rows, tol: float) -> Minima:
    """Return the programme's minima. What comes in a pair for p and q is stacked, as (2, batch, rows)."""
    columns, high, shares, total = programme.columns, programme.high, programme.shares, rows.ranks.sum_
    weighted = torch.empty_like(columns)
    sign = x.new_tensor([1.0, -1.0]).view(2, 1, 1)
    residual = combine(x, columns).add_(programme.base)
    # An outlier counts as 1, so that it neither loosens the tolerance nor throws the start far off.
    typical = total(residual.abs().clamp_(max=1) @ shares).clamp_(min=1e-3)
    goal = typical * tol
    parts = (residual * sign).relu_().add_(typical[:, None])  # p and q
    slack = parts.flip(0).mul_((high - programme.low) / parts.sum(0))  # high - u and u - low

    def direction(miss: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Newton step's negative in x, and the share by which it lowers each slack."""
        back = solve_factored(factor, total(collect(torch.addcmul(slope, weights, miss), columns)))
        return back, (miss - combine(back, columns)).mul_(stiffness) * per_slack

    for _ in range(_MOST_STEPS):
        products, slope = parts * slack, (high - slack[0]).mul_(shares)
        gap = total(products.sum(0) @ shares)
        going = gap > goal
        if not going.any():
            break
        # Eliminating p, q and u leaves weighted least squares in x. Both directions share its factor.
        per_slack, stiffness = sign / slack, (parts / slack).sum(0).reciprocal_()
        weights = stiffness * shares
        factor = factorise_(total(torch.bmm(torch.mul(columns, weights.unsqueeze(1), out=weighted), columns.mT)))

        # The predictor aims at products of 0. Its longest step says how far they can fall, and its error corrects that.
        _, slack_fall = direction(residual)
        longest = rows.largest((slack_fall - 0.5).abs_().amax(0)).add_(0.5).clamp_(min=1).reciprocal_()
        trust = (longest[:, None] / _TRUSTED).clamp_(max=1)
        error = torch.addcmul(slack_fall, slack_fall, slack_fall, value=-1).mul_(trust)
        centre = (1 - longest).pow_(3).clamp_(max=_MOST_CENTRING).mul_(gap / 2)
        aim = torch.addcmul(centre[:, None], products, error, value=-1)

        # The corrector, with a length each for the primal and the dual variables.
        back, slack_fall = direction(residual - (aim * per_slack).sum(0))
        parts_fall = (1 - slack_fall).addcdiv_(aim, products, value=-1)
        steepest_fall = rows.largest(torch.stack([parts_fall, slack_fall]).amax(1))
        primal, dual = (going / steepest_fall.div_(_TO_BOUNDARY).clamp_(min=1)).unsqueeze(2)
        x = torch.addcmul(x, back, primal, value=-1)
        parts.addcmul_(parts, parts_fall.mul_(primal), value=-1)
        slack.addcmul_(slack, slack_fall.mul_(dual), value=-1)
        residual = parts[0] - parts[1]
    return Minima(x, total(collect(slope, columns)).norm(dim=1).maximum(gap))
