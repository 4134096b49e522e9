"""Reading an optimizer's parameter groups."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .. import step
from .._core import sharding
from .._core.box import checked_box, require_zero

Group = dict[str, Any]


def is_penalised(group: Group) -> bool:
    """Whether SPGE's penalty acts on the group."""
    return bool(group.get("lam") and group.get("sparse", True))


def threshold_and_v(group: Group, length: float) -> tuple[float, float | None]:
    """Return the soft threshold of an SPGE step of this length, and v. Without a penalty they are 0 and None."""
    return (group["lam"] * length / group["v"], group["v"]) if is_penalised(group) else (0.0, None)


def next_extrapolation(group: Group, mu: float) -> tuple[float, float]:
    """Return beta and t for an SPGE group's coming step, were it taken with `mu`."""
    last_mu = group["last_mu"] if group["steps"] else mu  # The paper starts from mu_{-1} = mu_0.
    return step.extrapolation(group["t"], mu / last_mu, group["momentum"])


def trainable(group: Group) -> list[Tensor]:
    """Return the group's parameters that are neither frozen nor empty."""
    return [param for param in group["params"] if param.requires_grad and param.numel()]


def has_joined(param: Tensor, optimizer: torch.optim.Optimizer) -> bool:
    """Whether the parameter trains, or has. One that has been frozen from the start is not on the schedule yet."""
    return param.requires_grad or param in optimizer.state


def with_gradient(group: Group) -> list[Tensor]:
    """Return the group's parameters that a step moves."""
    return [param for param in trainable(group) if param.grad is not None]


def gradients(params: Iterable[Tensor]) -> list[Tensor]:
    """Return the gradients of the parameters that have one: dense, and sharded as they are."""
    found = (sharding.redistributed(param.grad, param) for param in params if param.grad is not None)
    return [grad if grad.layout == torch.strided else grad.to_dense() for grad in found]


def named(group: Group, position: int) -> list[tuple[str, Tensor]]:
    """Return the parameters of the group at `position` with their names, or with numbers if they have none."""
    names = group.get("param_names") or group.get("layer_names")
    if not names:
        names = [f"group{position}.{index}" for index in range(len(group["params"]))]
    return list(zip(names, group["params"], strict=True))


def check_bounds(group: Group, *, hold_zero: bool) -> None:
    """Check a group's box against its parameters, and replace it with our own copy."""
    box = group["bounds"] = checked_box(group["bounds"])
    if hold_zero:
        require_zero(box)
    for bound in box or ():
        for param in group["params"]:
            if isinstance(bound, Tensor) and not _broadcasts(bound.shape, param.shape):
                raise ValueError(
                    f"bounds of shape {tuple(bound.shape)} do not broadcast to a parameter of shape "
                    f"{tuple(param.shape)}; give that parameter a group of its own"
                )


def _broadcasts(shape: torch.Size, onto: torch.Size) -> bool:
    sizes = zip(reversed(shape), reversed(onto), strict=False)
    return len(shape) <= len(onto) and all(size in (1, wanted) for size, wanted in sizes)
