"""The paper's optimizer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import step
from .._core import checks, private, sharding
from .._core.box import Box
from .._core.devices import refuse_capture, to_device, to_floats
from .._core.private import eager
from .._core.wrappers import unwrap
from ._base import CheckedOptimizer
from ._batch import Batch, batches, wide
from ._closure import no_gradients, total
from ._groups import (
    Group,
    check_bounds,
    gradients,
    is_penalised,
    next_extrapolation,
    threshold_and_v,
    trainable,
    with_gradient,
)
from ._line_search import LineSearch

__all__ = ["SPGE", "stationarity"]

# What a line search adds to a group: the length to try next; and at the new x, the loss, the penalty's count, and the
# squared move.
_SEARCHED = {"next_length": 0.0, "last_value": None, "last_count": 0.0, "last_move": 0.0}


class SPGE(CheckedOptimizer):
    """Smoothing proximal gradient with extrapolation, for `loss + lam * capped_l1(x, v)` inside a box.

    A step takes `y = x + beta * (x - previous)` and `w = y - length * gradient`, soft-thresholds the entries that are
    below `v` in x, and clips to the box. With a closure the gradient is taken at y, which is the paper's step.
    After `backward()` it is the gradient at x. Between steps the parameters hold x.

    `ContinuationScheduler` sets `lam` and `v` for you. Every option is per group. A group with `"sparse": False`, as
    from `param_groups`, has no penalty, though it has its box.

    `weight_decay` is refused: add it to the loss. With a number for `lr`, LR schedulers work beside it, and a smooth
    loss needs no `MuScheduler`, which would only shorten its steps. Its state is one copy of the weights. The step is
    never compiled, though a model in its closure may be.

    Warning:
        With a closure under FSDP2, pass `reshard_after_forward=True` to the root's `fully_shard`. Otherwise it keeps x
        gathered after a forward pass without a backward one, and the closure never sees y.

    Args:
        params: Parameters, named parameters or groups.
        lr: With None, a line search finds one length for all groups, which then restart together. It calls the closure
            several times a step, so that must return the loss, and the same one at the same parameters. It takes
            float32 and float64 parameters that are not sharded. A number is 1 / L; see `lipschitz`. The length is then
            `lr * mu`, and mu is 1 without a `MuScheduler`.
        lam: The price of a nonzero. 0 turns the penalty off. The paper takes a slope `lam / v` above any gradient, and
            so can only delete. A lower one lets entries enter.
        v: The size from which an entry counts as a whole nonzero. Required where `lam > 0`. An entry that starts above
            it is not shrunk.
        bounds: `(lower, upper)`, each a number, None or a tensor that broadcasts. A tensor may lie on any device.
        momentum: "fista", or a fixed beta in [0, 1). 0 gives SPG.
        restart: "adaptive", a period in steps, or None.
        average: For mini-batches, whose noise throws zeros out of the threshold. An entry that is zero then steps by a
            running mean of its gradients, with this decay, such as 0.99. It needs a number for `lr`.

    Example:
        >>> x = torch.nn.Parameter(torch.tensor([1.0, 0.25]))
        >>> optimizer = SPGE([x], lr=1.0, lam=0.5, v=0.5)
        >>> ((x - torch.tensor([2.0, 0.125])).square().sum() / 2).backward()
        >>> optimizer.step()
        >>> x.tolist()
        [2.0, 0.0]
    """

    # mu is the coming step's. last_mu, last_lr and beta are those of the step just taken.
    _initial: ClassVar[Group] = {
        "mu": 1.0,
        "last_mu": 1.0,
        "last_lr": 0.0,
        "beta": 0.0,
        "t": 1.0,
        "steps": 0,
        "restarts": 0,
    }

    _process_group: Any = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        lam: float = 0.0,
        v: float | None = None,
        bounds: Box | None = None,
        momentum: str | float = "fista",
        restart: str | int | None = "adaptive",
        average: float = 0.0,
    ) -> None:
        defaults = {"lr": lr, "lam": lam, "v": v, "bounds": bounds, "momentum": momentum, "restart": restart}
        super().__init__(params, defaults | {"average": average})

    @cached_property
    def _line_search(self) -> LineSearch:
        return LineSearch()

    def add_param_group(self, param_group: Group) -> None:
        """Check a group of parameters and add it. A refused group leaves the optimizer as it was."""
        super().add_param_group(param_group)
        if self.param_groups[-1]["lr"] is None:
            # ContinuationScheduler leaves a group alone whose own lam is 0, but not one that has only the default.
            self.param_groups[-1].update(_SEARCHED, lam_was_zero="lam" in param_group and not param_group["lam"])

    @eager
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned at y. With a number for `lr` it is called only there."""
        refuse_capture(self)
        for group in self.param_groups:
            _check_options(group)
        searches = any(group["lr"] is None for group in self.param_groups)
        value, overshoots = self._searched_step(closure) if searches else self._fixed_step(closure)
        for index, group in enumerate(self.param_groups):
            group.update(last_mu=group["mu"], steps=group["steps"] + 1)
            if group["lr"] is not None:
                group["last_lr"] = float(group["lr"])
            period = group["restart"]
            if overshoots.get(index, 0) > 0 or (isinstance(period, int) and group["steps"] % period == 0):
                group.update(t=1.0, restarts=group["restarts"] + 1)
        return value

    def _searched_step(self, closure: Callable[[], Any] | None) -> tuple[Any, dict[int, float]]:
        """Step by the line search. Return the closure's result, and the adaptive restart's test values by group."""
        if closure is None:
            raise ValueError("lr=None needs a closure for its line search; call step(closure), or pass a number for lr")
        groups = searched_groups(self)
        value, overshoot = self._line_search.step(list(groups.values()), self.state, closure, self._process_group)
        for group in self.param_groups:
            if group["lr"] is not None:
                self._keep_previous(group)
        return value, {index: overshoot for index, group in groups.items() if _tests_overshoot(group)}

    def _fixed_step(self, closure: Callable[[], Any] | None) -> tuple[Any, dict[int, float]]:
        """Step by each group's `lr`, and return the same."""
        extrapolations = [next_extrapolation(group, group["mu"]) for group in self.param_groups]
        value = None
        if closure is not None:
            with self._extrapolated([beta for beta, _ in extrapolations]), torch.enable_grad():
                value = closure()
        overshoots = {}
        for index, (group, (beta, t)) in enumerate(zip(self.param_groups, extrapolations, strict=True)):
            self._keep_previous(group)
            if group["lr"]:
                group.update(beta=beta, t=t)
                if (overshoot := self._move(group)) is not None:
                    overshoots[index] = overshoot
        tests = sharding.mean_over_ranks(list(overshoots.values()), self._process_group)
        return value, dict(zip(overshoots, to_floats(tests), strict=True))

    def _keep_previous(self, group: Group) -> None:
        """Give a parameter that is about to move for the first time its state. Give one that rests no momentum."""
        for param in trainable(group):
            if "previous" not in self.state.get(param, {}):
                if param.grad is not None:
                    self.state[param]["previous"] = param.detach().clone()
            elif param.grad is None or not group["lr"]:
                self.state[param]["previous"].copy_(param)
            if _averages(group) and param.grad is not None and "mean_gradient" not in self.state[param]:
                self.state[param]["mean_gradient"] = torch.zeros_like(param, dtype=wide(param.dtype))

    def _move(self, group: Group) -> Tensor | None:
        """Step the group's parameters, and return its test value for the adaptive restart, if it has one."""
        overshoot = None
        for batch in batches(with_gradient(group)):
            x, previous = batch.join(batch.params), previous_values(self, batch)
            y = step.extrapolate(x, batch.join(previous), group["beta"])
            gradient, length = batch.join(gradients(batch.params)), group["lr"] * group["mu"]
            if _averages(group):
                means = [self.state[param]["mean_gradient"] for param in batch.params]
                batch.write_(mean := gradient.lerp(batch.join(means), group["average"]), means)
                gradient = torch.where(x == 0, mean, gradient)
            x_next = step.descend(x, y, gradient, length, *threshold_and_v(group, length), batch.box(group["bounds"]))
            if _tests_overshoot(group):
                part = batch.total(step.overshoot(x, y, x_next))
                overshoot = part if overshoot is None else overshoot + to_device(part, overshoot.device)
            private.foreach_copy_(batch.local(previous), batch.local(batch.params))
            batch.write_(x_next, batch.params)
        return overshoot

    @contextmanager
    def _extrapolated(self, betas: list[float]) -> Iterator[None]:
        """Hold y in the parameters, and copy x back whatever happens."""
        saved = []
        try:
            for group, beta in zip(self.param_groups, betas, strict=True):
                if not (beta and group["lr"]):
                    continue
                for batch in started_batches(self, group):
                    x = batch.join(batch.params).clone()
                    saved.append((batch, x))
                    batch.write_(step.extrapolate(x, batch.join(previous_values(self, batch)), beta), batch.params)
            yield
        finally:
            for batch, x in saved:
                batch.write_(x, batch.params)

    def _check_group(self, group: Group) -> None:
        group.update(_check_options(group))
        check_bounds(group, hold_zero=is_penalised(group))
        if not group.get("average"):  # torch.distributed.checkpoint would refuse what was saved without this key.
            group.pop("average", None)
        if self.param_groups:  # A group that joins later shares the loss, and so its mu.
            group["mu"] = group["last_mu"] = self.param_groups[0]["mu"]


def stationarity(optimizer: SPGE, closure: Callable[[], Any]) -> float:
    """Return the norm of the paper's proximal residual, `x - prox(x - gradient)`. It is 0 at a stationary point.

    The closure is called once, at x. Parameters, their gradients and the optimizer's state are left as they were.
    Under a `ContinuationScheduler` the residual is in standardised units.
    """
    optimizer = require_spge(optimizer)
    before = {param: param.grad for group in optimizer.param_groups for param in group["params"]}
    try:
        for param in before:
            param.grad = None
        with torch.enable_grad():
            closure()
        if all(param.grad is None for param in before):
            raise no_gradients(closure)
        return float(residual(optimizer))
    finally:
        for param, grad in before.items():
            param.grad = grad


@torch.no_grad()
def residual(optimizer: SPGE) -> Tensor:
    """Return the norm of the proximal residual for the parameters' present gradients, of which there must be some."""
    metric, squares = optimizer._line_search.metric, []
    params = [param for group in optimizer.param_groups for param in with_gradient(group)]
    centred = metric.centred(dict(zip(params, gradients(params), strict=True)))
    for group in optimizer.param_groups:
        for param in with_gradient(group):
            batch = Batch([param])
            x, gradient, box = batch.join([param]), batch.join([centred[param]]), batch.box(group["bounds"])
            end = metric.descend(param, x, x, gradient, 1.0, *threshold_and_v(group, 1.0), box)
            squares.append(batch.total(metric.scaled(param, x - end).square().sum()))
    return total(squares).sqrt()


@torch.no_grad()
def nonzero_counts(optimizer: SPGE) -> Tensor | None:
    """Return the number of penalised entries that are not zero, and of those that are below v; or None without any."""
    metric, counts = optimizer._line_search.metric, []
    for group in filter(is_penalised, optimizer.param_groups):
        for param in trainable(group):
            sizes = metric.scaled(param, sharding.local(param)).abs()
            own = torch.stack([sizes.count_nonzero(), (sizes * (sizes < group["v"])).count_nonzero()])
            counts.append(sharding.all_reduce_(own, param))
    return total(counts) if counts else None


def searched_groups(optimizer: SPGE) -> dict[int, Group]:
    """Return the groups that the line search moves, by position. Refuse an optimizer that it cannot serve."""
    groups = dict(enumerate(optimizer.param_groups))
    if rates := [group["lr"] for group in groups.values() if group["lr"]]:
        raise ValueError(f"a line search moves all groups together, got lr={rates[0]} beside lr=None; use one kind")
    groups = {index: group for index, group in groups.items() if group["lr"] is None and trainable(group)}
    if not groups:
        raise ValueError("params has nothing that requires a gradient, so lr=None has nothing to step; unfreeze some")
    for param in (param for group in groups.values() for param in trainable(group)):
        if sharding.is_sharded(param):
            raise ValueError("lr=None cannot step sharded parameters, as of FSDP2; pass a number for lr, or use DDP")
        if param.dtype != wide(param.dtype):
            raise ValueError(
                f"lr=None needs float32 or float64 parameters, got {param.dtype}, which has too few digits for a line "
                "search; call model.float(), or pass a number for lr"
            )
    return groups


def decide_together(optimizer: SPGE, process_group: Any) -> None:
    """Make these ranks restart at the same steps, and search for the same lengths, however each rounds."""
    optimizer._process_group = process_group


def started_batches(optimizer: SPGE, group: Group) -> list[Batch]:
    """Return the group's parameters that have taken a step, in batches."""
    return batches(param for param in trainable(group) if optimizer.state.get(param))


def previous_values(optimizer: SPGE, batch: Batch) -> list[Tensor]:
    """Return what the batch's parameters held before their last step."""
    return [optimizer.state[param]["previous"] for param in batch.params]


def require_spge(optimizer: Any) -> SPGE:
    """Return the SPGE that `optimizer` is or wraps."""
    if not isinstance(inner := unwrap(optimizer), SPGE):
        raise TypeError(f"optimizer must be an SPGE, got {type(inner).__name__}; AdaSPGE goes with SparsityScheduler")
    return inner


def _tests_overshoot(group: Group) -> bool:
    return bool(group["beta"]) and group["restart"] == "adaptive"


def _averages(group: Group) -> bool:
    return bool(group.get("average")) and is_penalised(group)


def _check_options(group: Group) -> Group:
    """Return the scalar options as plain values. Each step checks them again, since schedulers and users write them."""
    options: Group = {"lam": checks.number("lam", group["lam"])}
    options["average"] = checks.number("average", group.get("average", 0.0), 0, 1)
    if group["lr"] is not None:
        options["lr"] = checks.number("lr", group["lr"])
    elif options["average"]:
        raise ValueError(f"average={group['average']} is for mini-batches, which lr=None refuses; pass a number for lr")
    if group["v"] is not None:
        options["v"] = checks.positive("v", group["v"])
    elif is_penalised(group):
        raise ValueError(f"v is required where lam > 0, got lam={group['lam']} and v=None; pass the least size to keep")
    if group["momentum"] != "fista":
        options["momentum"] = checks.number('momentum, unless "fista",', group["momentum"], 0, 1)
    if group["restart"] not in ("adaptive", None):
        options["restart"] = checks.integer('restart, unless "adaptive" or None,', group["restart"], 1)
    if group.get("weight_decay"):
        raise ValueError(f"SPGE has no weight_decay, got {group['weight_decay']!r}; add it to the loss, or use AdaSPGE")
    return options
