"""The exact refit of a piecewise linear loss: a primal-dual interior-point method with Mehrotra's corrector.

It minimises the weighted mean of `max(low * r, high * r)`. Each residual is split as `r = p - q`, and its slope u lies
in [low, high]. At the optimum `p * (high - u)` and `q * (u - low)` are 0, and the slopes are orthogonal to the columns.
Those two products are the smoothing here, and they fall to the tolerance in about ten steps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.blocks import Block
from .._data.rows import Rows
from .._families.piecewise_linear import FAR, PiecewiseLinear
from .._problem.ridge import Ridge
from .linear import Minima, factorise_, solve_factored

_MOST_STEPS = 400  # Ten or twenty is usual, and a hundred for a far quantile of many skewed rows.
_START_MARGIN = 0.15  # The least product at the start, over a typical residual times `high - low`.
_OFF_BOUND = 0.02  # Of `high - low`: where u starts if 0 is one of its bounds.
_MOST_MAJORISERS = 20  # Convex problems in turn for the censored loss. Two or three is usual.
_TO_BOUNDARY = 0.9995  # The share of the way to the boundary that a step goes.
_MOST_CENTRING = 0.2  # A step aims at no more than this share of the gap. More stalls on ties and skewed targets.
_TRUSTED = 0.25  # A predictor that goes less far is corrected for in proportion: its error at full length misleads.
_HIDDEN_GAP = 1e-5  # In units of the target's scale. A larger one is more than the rounding of the score.
_WALL = 3.0  # The slope outside the box. No standardised gradient exceeds 2, so this penalty is exact.


@dataclass(frozen=True)
class _Programme:
    """A batch of convex problems: the sum of `shares * max(low * r, high * r)`, for `r = x @ columns + base`.

    The ridge is added to it. All but that and the columns broadcast to (batch, rows).
    """

    columns: Block
    ridge: Ridge
    base: Tensor
    low: Tensor
    high: Tensor
    shares: Tensor


@dataclass(frozen=True, eq=False)
class _Walled(Block):
    """A block with two more rows for each column: `-x` and `x`, times (batch, 2 * size) steepnesses."""

    inner: Block
    steepness: Tensor

    @property
    def size(self) -> int:
        return self.inner.size

    def combine(self, x: Tensor) -> Tensor:
        return torch.cat([self.inner.combine(x), torch.cat([-x, x], dim=1) * self.steepness], dim=1)

    def collect(self, values: Tensor) -> Tensor:
        own, walls = self._split(values)
        below, above = (walls * self.steepness).chunk(2, dim=1)
        return self.inner.collect(own) - below + above

    def gram(self, weights: Tensor | float) -> Tensor:
        assert isinstance(weights, Tensor)
        own, walls = self._split(weights)
        below, above = (walls * self.steepness.square()).chunk(2, dim=1)
        return self.inner.gram(own) + torch.diag_embed(below + above)

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.tensor_split([values.shape[1] - self.steepness.shape[1]], dim=1)


def minimise(
    family: PiecewiseLinear, ridge: Ridge, columns: Block, x: Tensor, box: Tensor | None, tol: float, is_local: bool
) -> Minima:
    """Return the minimum on each set of columns in a batch, starting from `x`.

    A loss that is not convex is minimised through its majorisers. A problem leaves the batch once its own repeats.
    The first is the stand-in, or with `is_local` the one at `x`.
    """
    minima = Minima(x.clone(), x.new_zeros(len(x)), x.new_zeros(len(x), dtype=torch.bool))
    rows, (low, high) = family.rows, family.majoriser(columns.combine(x)) if is_local else (family.low, family.high)
    places = torch.arange(len(x), device=x.device)
    for _ in range(_MOST_MAJORISERS):
        programme = _Programme(columns, ridge, family.base, low, high, rows.shares)
        if box is not None and rows.ranks.first:  # The walls are rows, so one rank holds them.
            programme = _walled(programme, box, rows)
        x, minima.residual[places], minima.is_precise[places] = _solve(programme, x, rows, tol, family.steepness)
        minima.x[places] = x
        if family.is_convex:
            break
        sides = family.majoriser(columns.combine(x))
        changed = rows.mean((sides[0] - low).abs()).nonzero()[:, 0]
        if not len(changed):
            break
        places, x, low, high = (values[changed] for values in (places, x, *sides))
        columns, ridge, box = columns.select(changed), ridge.at(changed), None if box is None else box[:, changed]
    return minima


def _walled(programme: _Programme, box: Tensor, rows: Rows) -> _Programme:
    """Return the programme with a one-sided row for each bound. The rows of infinite bounds are constant."""
    limits = torch.cat([-box[0], box[1]], dim=1)
    nearest_zero = torch.zeros_like(box[0]).clamp_(*box)  # Where the ridge pulls a coefficient against its bound.
    wall = programme.ridge.add_slope(torch.full_like(nearest_zero, _WALL), nearest_zero.abs()).repeat(1, 2)
    steepness = limits.isfinite() * wall * rows.count

    def extended(old: Tensor, new: Tensor) -> Tensor:
        return torch.cat([old.expand(len(limits), len(programme.shares)), new], dim=1)

    return _Programme(
        columns=_Walled(programme.columns, steepness),
        ridge=programme.ridge,
        base=extended(programme.base, torch.where(steepness > 0, -limits * steepness, -1.0)),
        low=extended(programme.low, torch.zeros_like(limits)),
        high=extended(programme.high, torch.ones_like(limits)),
        shares=torch.cat([programme.shares, limits.new_full(limits.shape[1:], 1 / rows.count)]),
    )


def _start(programme: _Programme, residual: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    """Return p and q, and the slacks `high - u` and `u - low`.

    Slopes of 0 are orthogonal to the columns from the start. With any others, steps jam on skewed tables.
    """
    width = programme.high - programme.low
    slack = torch.stack([programme.high.expand_as(residual), -programme.low.expand_as(residual)])
    slack += ((slack == 0).double() - (slack == width).double()) * (width * _OFF_BOUND)
    parts = torch.stack([residual, -residual]).relu_().addcdiv_(typical * width, slack, value=_START_MARGIN)
    capped = slack.clamp(max=typical * width * FAR / parts)  # A fill value would take many steps, and throw x far off.
    return parts, (slack - capped).flip(0).add_(capped)


def _solve(programme: _Programme, x: Tensor, rows: Rows, tol: float, steepness: float) -> Minima:
    """Return the programme's minima. What comes in a pair for p and q is stacked, as (2, batch, rows)."""
    columns, high, shares, total = programme.columns, programme.high, programme.shares, rows.ranks.sum_
    ridge, sign = programme.ridge, x.new_tensor([1.0, -1.0]).view(2, 1, 1)
    residual = columns.combine(x).add_(programme.base)
    # An outlier counts as 1, so that it neither loosens the tolerance nor throws the start far off.
    typical = total(residual.abs().clamp_(max=1) @ shares).clamp_(min=1e-3)
    # A start without any loss stays where it is, and does not drift inside a flat optimum.
    has_loss = ridge.add_value(total(torch.maximum(programme.low * residual, high * residual) @ shares), x) > 0
    # The gap is a sum over the ranks, so with one goal they all stop together.
    goal = rows.ranks.from_first(torch.where(has_loss, typical * (tol * steepness), math.inf))
    parts, slack = _start(programme, residual, typical[:, None])

    def direction(miss: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the Newton step's negative in x and in r, and the share by which it lowers each slack."""
        back = solve_factored(factor, ridge.add_slope(columns.collect(torch.addcmul(slope, weights, miss)), x))
        move = columns.combine(back)
        return back, move, (miss - move).mul_(stiffness) * per_slack

    # Each look at the gap waits for the device. Hardly any step gains more than a digit, and a search takes
    # batch after batch, so those look at every other step.
    looks = range(max(round(-math.log10(tol)), 0), _MOST_STEPS, min(len(x), 2))
    for step in range(_MOST_STEPS):
        products, slope = parts * slack, (high - slack[0]).mul_(shares)
        gap = total(products.sum(0) @ shares)
        going = gap > goal
        if step in looks and not going.any():
            break
        # Eliminating p, q and u leaves weighted least squares in x. Both directions share its factor.
        per_slack, stiffness = sign / slack, (parts / slack).sum(0).reciprocal_()
        weights = stiffness * shares
        factor = factorise_(ridge.add_curvature_(columns.gram(weights)))

        # The predictor aims at products of 0. Its longest step says how far they can fall, and its error corrects that.
        *_, slack_fall = direction(residual)
        longest = rows.largest((slack_fall - 0.5).abs_().amax(0)).add_(0.5).clamp_(min=1).reciprocal_()
        trust = (longest[:, None] / _TRUSTED).clamp_(max=1)
        error = torch.addcmul(slack_fall, slack_fall, slack_fall, value=-1).mul_(trust)
        centre = (1 - longest).pow_(3).clamp_(max=_MOST_CENTRING).mul_(gap / 2)
        aim = torch.addcmul(centre[:, None], products, error, value=-1)

        # The corrector, with a length each for the primal and the dual variables.
        back, move, slack_fall = direction(residual - (aim * per_slack).sum(0))
        parts_fall = (1 - slack_fall).addcdiv_(aim, products, value=-1)
        steepest_fall = rows.largest(torch.stack([parts_fall, slack_fall]).amax(1))
        if ridge:  # It ties the slopes to x, so both must go equally far.
            steepest_fall[:] = steepest_fall.amax(0)
        primal, dual = (going / steepest_fall.div_(_TO_BOUNDARY).clamp_(min=1)).unsqueeze(2)
        x = torch.addcmul(x, back, primal, value=-1)
        parts.addcmul_(parts, parts_fall.mul_(primal), value=-1)
        slack.addcmul_(slack, slack_fall.mul_(dual), value=-1)
        residual = torch.addcmul(residual, move, primal, value=-1)
    # Rounding in the updates can hide a gap, so it is measured afresh.
    residual = columns.combine(x).add_(programme.base)
    true_gap = total((residual * sign).relu_().mul_(slack).sum(0) @ shares)
    is_precise = ~going & (true_gap <= goal.clamp(min=_HIDDEN_GAP))
    return Minima(x, ridge.add_slope(columns.collect(slope), x).norm(dim=1).maximum(gap).mul_(has_loss), is_precise)
