"""What an optimizer and its scheduler show of themselves, so that a logger needs to know neither."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._core.wrappers import unwrap
from ._groups import Group, has_joined, is_pruned, named
from .mu_scheduler import MuScheduler
from .sparsity_scheduler import SparsityScheduler

_OPTIONS = ("lr", "lam", "v", "bounds", "momentum", "restart", "betas", "weight_decay", "cap", "damping", "pattern")
_SCHEDULE = ("mu0", "sigma", "alpha", "kappa", "mu_min", "target", "total_steps", "start", "end", "scope")
_PROGRESS = ("beta", "restarts", "threshold", "lr", "mu")


@dataclass(frozen=True)
class Snapshot:
    """A training run after a step.

    Attributes:
        settings: The options of the first sparse group, and of the scheduler.
        scalars: Values by tag, with None for those that this run lacks.
        weights: The parameters that can become zero, by name; or all, if none can.
    """

    settings: dict[str, Any]
    scalars: dict[str, Any]
    weights: dict[str, Tensor]


def snapshot(optimizer: Any, scheduler: Any) -> Snapshot:
    """Return the state of a run. Any torch optimizer will do, with any scheduler or None."""
    optimizer, scheduler = unwrap(optimizer), next(_ours(scheduler), scheduler)
    groups = dict(enumerate(optimizer.param_groups))
    shown = {position: group for position, group in groups.items() if _is_sparse(group)} or groups
    first = next(iter(shown.values()))

    settings = {"optimizer": type(optimizer).__name__}
    settings |= {key: first[key] for key in _OPTIONS if key in first}
    for key in ("initial_lr", "max_lr"):  # What the user set, of which a warm-up has left only a part in "lr".
        if key in first:
            settings["lr"] = first[key]
    settings |= {key: getattr(scheduler, key) for key in _SCHEDULE if hasattr(scheduler, key)}

    scalars = {f"spge/{key}": first.get(key) for key in _PROGRESS}
    scalars["spge/merit"] = getattr(scheduler, "merit", None)
    scalars["sparsity/target"] = getattr(scheduler, "sparsity", None)
    if isinstance(scheduler, MuScheduler):
        scalars["loss"] = scheduler.state_dict()["value"]

    weights = {name: param for position, group in shown.items() for name, param in named(group, position)}
    weights = {name: param for name, param in weights.items() if param.numel()}
    joined = {name: param for name, param in weights.items() if has_joined(param, optimizer)}
    return Snapshot(settings, scalars, joined or weights)


def _ours(scheduler: Any) -> Iterator[Any]:
    """Yield the schedulers of this package inside torch's chains and accelerate's wrapper."""
    if isinstance(scheduler, MuScheduler | SparsityScheduler):
        yield scheduler
    elif hasattr(scheduler, "scheduler"):
        yield from _ours(scheduler.scheduler)
    for inner in getattr(scheduler, "_schedulers", ()):
        yield from _ours(inner)


def _is_sparse(group: Group) -> bool:
    """Whether an AdaSPGE thresholds the group, or an SPGE penalises it."""
    return is_pruned(group) if "cap" in group else bool(group.get("lam"))
