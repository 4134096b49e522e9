"""The paper's optimizer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import step
from .._core import checks, sharding
from .._core.box import Box
from .._core.devices import read, sent
from .._core.wrappers import eager, unwrap
from ._base import CheckedOptimizer
from ._batch import Batch, batches
from ._groups import Group, check_bounds, gradients, trainable, with_gradient

__all__ = ["SPGE", "stationarity"]


class SPGE(CheckedOptimizer):
    """Smoothing proximal gradient with extrapolation, for `loss + lam * capped_l1(x, v)` inside a box.

    A step takes `y = x + beta * (x - previous)` and `w = y - lr * mu * gradient`, soft-thresholds the entries that
    are below `v` in x, and clips to the box. With a closure the gradient is taken at y, which is the paper's step.
    After `backward()` it is the gradient at x. Between steps the parameters hold x. Every option is per group.

    Warning:
        With a closure under FSDP2, pass `reshard_after_forward=True` to the root's `fully_shard`. Otherwise it keeps x
        gathered after a forward pass without a backward one, and the closure never sees y.

    Args:
        params: Parameters, named parameters or groups.
        lr: 1 / L; see `lipschitz`. The step length is `lr * mu`, and mu is 1 without a `MuScheduler`.
        lam: The price of a nonzero. 0 turns the penalty off.
        v: The size from which an entry counts as a whole nonzero. Required where `lam > 0`.
        bounds: `(lower, upper)`, each a number, None or a tensor that broadcasts.
        momentum: "fista", or a fixed beta in [0, 1). 0 gives SPG.
        restart: "adaptive", a period in steps, or None.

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
        lr: float,
        *,
        lam: float = 0.0,
        v: float | None = None,
        bounds: Box | None = None,
        momentum: str | float = "fista",
        restart: str | int | None = "adaptive",
    ) -> None:
        defaults = {"lr": lr, "lam": lam, "v": v, "bounds": bounds, "momentum": momentum, "restart": restart}
        super().__init__(params, defaults)

    @eager
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned. The closure is called once, at y."""
        for group in self.param_groups:
            _check_options(group)
        extrapolations = [next_extrapolation(group, group["mu"]) for group in self.param_groups]
        value = None
        if closure is not None:
            with self._extrapolated([beta for beta, _ in extrapolations]), torch.enable_grad():
                value = closure()
        overshoots = {}
        for index, (group, (beta, t)) in enumerate(zip(self.param_groups, extrapolations, strict=True)):
            self._keep_previous(group)
            if group["lr"]:
                if (overshoot := self._move(group, beta)) is not None:
                    overshoots[index] = overshoot
                group.update(beta=beta, t=t)
            group.update(last_mu=group["mu"], last_lr=float(group["lr"]), steps=group["steps"] + 1)
        self._restart(overshoots)
        return value

    def _keep_previous(self, group: Group) -> None:
        """Give a parameter that is about to move for the first time, or that rests, no momentum."""
        for param in trainable(group):
            if "previous" not in self.state.get(param, {}):
                if param.grad is not None:
                    self.state[param]["previous"] = param.detach().clone()
            elif param.grad is None or not group["lr"]:
                self.state[param]["previous"].copy_(param)

    def _move(self, group: Group, beta: float) -> Tensor | None:
        """Step the group's parameters, and return its test value for the adaptive restart, if it has one."""
        overshoot = None
        for batch in batches(with_gradient(group)):
            x, previous = batch.join(batch.params), previous_values(self, batch)
            y = step.extrapolate(x, batch.join(previous), beta)
            x_next = _descend(batch, group, x, y, group["lr"] * group["mu"])
            if beta and group["restart"] == "adaptive":
                part = batch.total(step.overshoot(x, y, x_next))
                overshoot = part if overshoot is None else overshoot + sent(part, overshoot.device)
            torch._foreach_copy_(batch.local(previous), batch.local(batch.params))
            batch.write_(x_next, batch.params)
        return overshoot

    def _restart(self, overshoots: dict[int, Tensor]) -> None:
        """Drop the momentum of each group that overshot, or whose period is up."""
        tests = sharding.averaged(list(overshoots.values()), self._process_group)
        values = dict(zip(overshoots, read(tests), strict=True))
        for index, group in enumerate(self.param_groups):
            period = group["restart"]
            if values.get(index, 0) > 0 or (isinstance(period, int) and group["steps"] % period == 0):
                group.update(t=1.0, restarts=group["restarts"] + 1)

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
        check_bounds(group, hold_zero=group["lam"] > 0)
        if self.param_groups:  # A group that joins later shares the loss, and so its mu.
            group["mu"] = group["last_mu"] = self.param_groups[0]["mu"]


def stationarity(optimizer: SPGE, closure: Callable[[], Any]) -> float:
    """Return the norm of the paper's proximal residual, `x - prox(x - gradient)`. It is 0 at a stationary point.

    The closure is called once, at x. Parameters, their gradients and the optimizer's state are left as they were.
    """
    optimizer = require_spge(optimizer)
    before = {param: param.grad for group in optimizer.param_groups for param in group["params"]}
    try:
        for param in before:
            param.grad = None
        with torch.enable_grad():
            closure()
        if all(param.grad is None for param in before):
            raise ValueError(f"closure {closure!r} left no gradients; call backward() on the loss inside it")
        squares = []
        with torch.no_grad():
            for group in optimizer.param_groups:
                for batch in batches(with_gradient(group)):
                    x = batch.join(batch.params)
                    squares.append(batch.total((x - _descend(batch, group, x, x, 1.0)).square().sum()))
        return sum(read(squares)) ** 0.5
    finally:
        for param, grad in before.items():
            param.grad = grad


def decide_together(optimizer: SPGE, process_group: Any) -> None:
    """Make these ranks restart at the same steps, however each rounds."""
    optimizer._process_group = process_group


def next_extrapolation(group: Group, mu: float) -> tuple[float, float]:
    """Return beta and t for the group's coming step, were it taken with `mu`."""
    last_mu = group["last_mu"] if group["steps"] else mu  # The paper starts from mu_{-1} = mu_0.
    return step.extrapolation(group["t"], mu / last_mu, group["momentum"])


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


def _descend(batch: Batch, group: Group, x: Tensor, y: Tensor, length: float) -> Tensor:
    h, v = (group["lam"] * length / group["v"], group["v"]) if group["lam"] else (0.0, None)
    return step.descend(x, y, batch.join(gradients(batch.params)), length, h, v, batch.box(group["bounds"]))


def _check_options(group: Group) -> Group:
    """Return the scalar options as plain values. Each step checks them again, since schedulers and users write them."""
    options: Group = {key: checks.number(key, group[key]) for key in ("lr", "lam")}
    if group["v"] is not None:
        options["v"] = checks.positive("v", group["v"])
    elif options["lam"]:
        raise ValueError(f"v is required where lam > 0, got lam={group['lam']} and v=None; pass the least size to keep")
    if group["momentum"] != "fista":
        options["momentum"] = checks.number('momentum, unless "fista",', group["momentum"], 0, 1)
    if group["restart"] not in ("adaptive", None):
        options["restart"] = checks.integer('restart, unless "adaptive" or None,', group["restart"], 1)
    if group.get("weight_decay"):
        raise ValueError(f"SPGE has no weight_decay, got {group['weight_decay']!r}; add it to the loss, or use AdaSPGE")
    return options
