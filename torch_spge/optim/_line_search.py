"""SPGE's step where no `lr` is given."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import step
from .._core import private
from .._core.device_box import device_box
from ..penalty import capped_l1
from . import _closure
from ._closure import Closure, Evaluation, Point, assign, evaluate, read_together, total
from ._groups import Group, is_penalised, next_extrapolation, threshold_and_v, trainable
from ._metric import Metric

_GROWTH = 1.15  # Of the length, from step to step. One trial in five then fails.
_FAR_TOO_SHORT = 1e-2  # A step's length times the curvature along it, below which the next one doubles instead.
_LINEAR = 1e-3  # The same product, below which the loss counts as linear.
_MOST_TRIALS = 100  # They span the range of float32.
_LONGEST = 1e30
_VALUE_ROUNDING = 1e3  # In roundings of the value. A smaller change of it is not trusted.
_POINT_ROUNDING = 4.0  # In roundings of the parameters. A smaller move says nothing about the curvature.


class _Trial(NamedTuple):
    """A trial step d from y, in standardised units.

    Attributes:
        faults: The entries of the gradient at y that are not finite.
        before: The value at y.
        after: The value at y + d.
        linear: `<gradient(y), d>`.
        bend: `<gradient(y + d) - gradient(y), d>`.
        move: `|d|^2`.
        rounding: The square of the rounding of y.
        overshoot: The adaptive restart's test value.
    """

    faults: float
    before: float
    after: float
    linear: float
    bend: float
    move: float
    rounding: float
    overshoot: float

    @property
    def has_start(self) -> bool:
        """Whether the value and the gradient at y are finite."""
        return not self.faults and math.isfinite(self.before)

    def curvature(self, eps: float) -> float:
        """Return c such that `after = before + linear + c * move / 2`. It is infinite after an overflow.

        Gradients give it where the values have too few digits, as near a minimum or beside a gross outlier.
        """
        if not math.isfinite(sum(self)):
            return math.inf
        excess, rounding = self.after - self.before - self.linear, _VALUE_ROUNDING * eps * abs(self.before)
        return min(max(self.bend, 2 * (excess - rounding)), 2 * (excess + rounding)) / self.move if self.move else 0.0

    def is_contradictory(self, length: float) -> bool:
        """Whether a step that failed has moved the value, though the gradients say that the loss is linear along it."""
        return self.after != self.before and abs(self.bend) * length < _LINEAR * self.move < math.inf

    @property
    def is_rounding(self) -> bool:
        """Whether the step is as small as the rounding of y."""
        return math.isfinite(sum(self)) and self.move <= _POINT_ROUNDING**2 * self.rounding


class _Step:
    """One step from x, whose length is still open.

    Attributes:
        rates: Each group's beta and next t.
        y: The extrapolated point.
    """

    def __init__(self, groups: list[Group], metric: Metric, x: Point, previous: Point, restart: bool) -> None:
        self._groups, self._metric, self.x = groups, metric, x
        self.rates = [next_extrapolation(group | {"t": 1.0} if restart else group, group["mu"]) for group in groups]
        self.y = self._extrapolated(x, previous, [beta for beta, _ in self.rates])

    def end(self, gradient: Point, length: float) -> Point:
        """Return the new x. A parameter without a gradient stays."""
        end, centred = dict(self.x), self._metric.centred(gradient)
        for group in self._groups:
            for param in filter(gradient.__contains__, trainable(group)):
                box = group["bounds"] and device_box(group["bounds"], param.device, param.dtype)
                x, y, (h, v) = self.x[param], self.y[param], threshold_and_v(group, length)
                end[param] = self._metric.descend(param, x, y, centred[param], length, h, v, box)
        return self._metric.moved(self.y, end)

    def next_y(self, end: Point) -> Point:
        """Return where the next step takes its gradient, unless it restarts or mu changes."""
        return self._extrapolated(end, self.x, self.next_betas)

    @property
    def next_betas(self) -> list[float]:
        """Each group's beta in that step."""
        pairs = zip(self._groups, self.rates, strict=True)
        return [step.extrapolation(t, momentum=group["momentum"])[0] for group, (_, t) in pairs]

    def measures(self, end: Point, point: Point, at_y: Evaluation, at_point: Evaluation) -> list[Tensor]:
        """Return the fields of the `_Trial` at a point. Each group's count and squared move at `end` follow."""
        x, y, z, z_end = map(self._metric.standardised, (self.x, self.y, point, end))
        sums: list[Tensor] = []
        by_group: list[Tensor] = []
        for param, gradient in at_y.gradient.items():
            move, change = point[param] - self.y[param], at_point.gradient.get(param, 0) - gradient
            rounding = y[param] * max(torch.finfo(tensor.dtype).eps for tensor in (param, at_y.value))
            products = gradient * move, change * move, (z[param] - y[param]).square(), rounding.square()
            overshoot = step.overshoot(x[param], y[param], z_end[param])
            sums.append(torch.stack([*map(torch.sum, products), overshoot]))
        for group in self._groups:
            moves = [(z_end[param] - x[param]).square().sum() for param in trainable(group)]
            counts = [capped_l1(z_end[param], group["v"]) for param in trainable(group) if is_penalised(group)]
            by_group += total(counts or [torch.zeros_like(moves[0])]), total(moves)
        return [at_y.value, at_point.value, total(sums), *by_group]

    def _extrapolated(self, x: Point, previous: Point, betas: list[float]) -> Point:
        pairs = zip(self._groups, betas, strict=True)
        return {p: step.extrapolate(x[p], previous[p], beta) for group, beta in pairs for p in trainable(group)}


class LineSearch:
    """Shortens a step d until `f(y + d) <= f(y) + <gradient(y), d> + |d|^2 / (2 * length)`.

    All groups share the length. It keeps nothing that a resumed run needs: its results go into the groups, and a
    scheduler sets its attributes.

    Attributes:
        metric: The units of the step and of the penalty.
        loss: The module that the closure must call.
        around_step: Gives the context in which a step is taken.
        looks_ahead: Whether the bound is tested at the next step's y in place of the new x. That step then needs no
            call for its gradient. But the value at x stays unknown, and `forget` must follow a change of the closure.
    """

    def __init__(self) -> None:
        self.metric = Metric()
        self.loss: nn.Module | None = None
        self.around_step: Callable[[], AbstractContextManager[Any]] = nullcontext
        self.looks_ahead = False
        self._ahead: tuple[Any, Evaluation] | None = None  # The next step's evaluation, after what it is valid for.
        self._first: tuple[Point, Tensor, float] | None = None  # The first step's y, its value and mu.

    def forget(self) -> None:
        """Drop what is remembered of the closure."""
        self._ahead = self._first = None

    def step(self, groups: list[Group], state: dict[Any, Any], closure: Closure, ranks: Any) -> tuple[Any, float]:
        """Step these groups. Return what the closure returned at y, and the adaptive restart's test value.

        `state` is the optimizer's, and `ranks` is a process group or None.
        """
        params = [param for group in groups for param in trainable(group)]
        with self.around_step(), _closure.restoring(params) as x:
            previous = {param: state.get(param, {}).get("previous", own) for param, own in x.items()}
            for restart in (False, True):  # The second is for a y that overflows.
                move = _Step(groups, self.metric, x, previous, restart)
                at_y, length = self._start(groups, move, closure, ranks)
                trial = self._backtrack(groups, move, at_y, length, closure, ranks)
                if trial.has_start:
                    break
            else:
                raise _closure.not_finite(closure, trial.before)
        for param, own in x.items():
            state[param]["previous"] = own
        return at_y.returned, trial.overshoot

    def _start(self, groups: list[Group], move: _Step, closure: Closure, ranks: Any) -> tuple[Evaluation, float]:
        """Return the evaluation at y, and the first length to try. The first two steps check the closure."""
        params, mu = list(move.y), groups[0]["mu"]
        length = max(group.get("next_length", 0.0) for group in groups)
        first, ahead = self._first, self._ahead if self._is_foreseen(groups, move) else None
        self.forget()
        if first and first[2] == mu and first[0].keys() == move.y.keys():
            assign(first[0])  # A loop over mini-batches changes the closure only between steps.
            _closure.require_repeated(closure, [(first[1], evaluate(closure, params).value)], ranks)
        if ahead:
            return ahead[1], length
        assign(move.y)
        if any(group["last_lr"] for group in groups) and length:
            return evaluate(closure, params), length
        at_y = _closure.checked_start(closure, params, self.loss, ranks)
        self._first = move.y, at_y.value, mu
        if length:
            return at_y, length
        # Polyak's length has the problem's units. It errs on the long side, which backtracking mends soonest.
        value, *norms = read_together([at_y.value, *map(torch.linalg.vector_norm, at_y.gradient.values())], ranks)
        return at_y, max(abs(value) / (math.hypot(*norms) ** 2 or math.inf), 1.0)

    def _is_foreseen(self, groups: list[Group], move: _Step) -> bool:
        return self._ahead is not None and self._ahead[0] == _signature(groups, [beta for beta, _ in move.rates])

    def _backtrack(
        self, groups: list[Group], move: _Step, at_y: Evaluation, length: float, closure: Closure, ranks: Any
    ) -> _Trial:
        """Find a length, take the step, and return its trial. Nothing is taken if the evaluation at y is not finite."""
        params, looks_ahead = list(move.y), self.looks_ahead
        eps = max(torch.finfo(tensor.dtype).eps for tensor in (at_y.value, *params))
        for _ in range(_MOST_TRIALS):
            length = min(length, _LONGEST)
            end = move.end(at_y.gradient, length)
            assign(point := move.next_y(end) if looks_ahead else end)
            at_point = evaluate(closure, params)
            measures = move.measures(end, point, at_y, at_point)
            numbers = read_together([_closure.count_non_finite(at_y.gradient), *measures], ranks)
            trial = _Trial(*numbers[: len(_Trial._fields)])
            if not trial.has_start:
                return trial
            excess = length * trial.curvature(eps)
            if excess <= 1 or trial.is_rounding:
                break
            if self._first and trial.is_contradictory(length):
                raise _closure.disagrees(closure)
            looks_ahead &= math.isfinite(excess)  # No length shortens the momentum.
            length /= min(max(excess, 2), 10)
        else:
            raise ValueError(
                f"the line search found no step that lowers the closure's value of {trial.before}, down to a length of "
                f"{length:g}; return the value that backward() was called on, and use a smoothed loss"
            )
        assign(end)
        growth = 1 if trial.is_rounding else 2 if excess < _FAR_TOO_SHORT else _GROWTH
        counts, moves = numbers[len(trial) :: 2], numbers[len(trial) + 1 :: 2]
        for group, (beta, t), count, squares in zip(groups, move.rates, counts, moves, strict=True):
            group.update(beta=beta, t=t, last_lr=length / group["mu"], next_length=length * growth)
            group.update(last_value=None if looks_ahead else trial.after, last_count=count, last_move=squares)
        self._ahead = (_signature(groups, move.next_betas), at_point) if looks_ahead else None
        return trial


def _signature(groups: list[Group], betas: list[float]) -> tuple[list[float], list[int]]:
    """Return what changes if a step's y is not the one that was foreseen: its betas, and the writes to x so far."""
    return betas, [private.version(param) for group in groups for param in trainable(group)]
