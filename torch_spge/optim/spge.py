"""The paper's optimizer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import step
from .._core import checks
from .._core.box import Box
from ._base import CheckedOptimizer, Group, check_bounds, gradients, trainable, unwrap
from ._batch import Batch, batches, read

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
    _counters: ClassVar[Group] = {
        "mu": 1.0,
        "last_mu": 1.0,
        "last_lr": 0.0,
        "beta": 0.0,
        "t": 1.0,
        "steps": 0,
        "restarts": 0,
    }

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
        super().__init__(params, dict(lr=lr, lam=lam, v=v, bounds=bounds, momentum=momentum, restart=restart))  # noqa: C408

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned. The closure is called once, at y."""
        for group in self.param_groups:
            _check_options(group)
        weights = [next_extrapolation(group, group["mu"]) for group in self.param_groups]
        value = None
        if closure is not None:
            with self._extrapolated([beta for beta, _ in weights]), torch.enable_grad():
                value = closure()
        overshoots = {}
        for index, (group, (beta, t)) in enumerate(zip(self.param_groups, weights, strict=True)):
            tests = self._move(group, beta)
            group.update(last_mu=group["mu"], last_lr=float(group["lr"]), steps=group["steps"] + 1)
            if group["lr"]:
                group.update(beta=beta, t=t)
            if tests:
                overshoots[index] = sum(test.to(tests[0].device) for test in tests)
        uphill = dict(zip(overshoots, read(list(overshoots.values())), strict=True))  # type: ignore[arg-type]
        for index, group in enumerate(self.param_groups):
            period = group["restart"]
            if uphill.get(index, 0) > 0 or (isinstance(period, int) and group["steps"] % period == 0):
                group.update(t=1.0, restarts=group["restarts"] + 1)
        return value

    def _move(self, group: Group, beta: float) -> list[Tensor]:
        """Step the group's parameters, and return the parts of its adaptive restart test."""
        params = trainable(group)
        for param in params:
            if param not in self.state or "previous" not in self.state[param]:
                if param.grad is not None:
                    self.state[param]["previous"] = param.detach().clone()
            elif param.grad is None or not group["lr"]:
                self.state[param]["previous"].copy_(param)  # It rests, so it has no momentum.
        tests = []
        for batch in batches(param for param in params if param.grad is not None and group["lr"]):
            x, previous = batch.join(batch.params), self._previous(batch)
            y = step.extrapolate(x, batch.join(previous), beta)
            x_next = _descend(batch, group, x, y, group["lr"] * group["mu"])
            if beta and group["restart"] == "adaptive":
                tests.append(batch.total(step.overshoot(x, y, x_next)))
            torch._foreach_copy_(batch.local(previous), batch.local(batch.params))
            batch.write_(x_next, batch.params)
        return tests

    @contextmanager
    def _extrapolated(self, betas: list[float]) -> Iterator[None]:
        """Hold y in the parameters, and copy x back whatever happens."""
        saved = []
        try:
            for group, beta in zip(self.param_groups, betas, strict=True):
                for batch in self._started(group) if beta and group["lr"] else ():
                    x = batch.join(batch.params).clone()
                    saved.append((batch, x))
                    batch.write_(step.extrapolate(x, batch.join(self._previous(batch)), beta), batch.params)
            yield
        finally:
            for batch, x in saved:
                batch.write_(x, batch.params)

    def _started(self, group: Group) -> list[Batch]:
        return batches(param for param in trainable(group) if self.state.get(param))

    def _previous(self, batch: Batch) -> list[Tensor]:
        return [self.state[param]["previous"] for param in batch.params]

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
                for batch in batches(param for param in trainable(group) if param.grad is not None):
                    x = batch.join(batch.params)
                    squares.append(batch.total((x - _descend(batch, group, x, x, 1.0)).square().sum()))
        return sum(read(squares)) ** 0.5
    finally:
        for param, grad in before.items():
            param.grad = grad


def next_extrapolation(group: Group, mu: float) -> tuple[float, float]:
    """Return beta and t for the group's coming step, were it taken with `mu`."""
    last_mu = group["last_mu"] if group["steps"] else mu  # The paper starts from mu_{-1} = mu_0.
    return step.extrapolation(group["t"], mu / last_mu, group["momentum"])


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
