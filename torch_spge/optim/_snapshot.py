"""What an optimizer and its scheduler show of themselves, so that a logger needs to know neither."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._core import private
from .._core.wrappers import unwrap
from ._groups import Group, has_joined, is_penalised, named, with_gradient
from ._sparse.groups import named_pruned, pruned
from .continuation_scheduler import ContinuationScheduler
from .mu_scheduler import MuScheduler
from .sparsity_scheduler import SparsityScheduler
from .spge import SPGE, nonzero_counts, residual

_OPTIONS = (
    "lr",
    "lam",
    "v",
    "bounds",
    "momentum",
    "restart",
    "betas",
    "weight_decay",
    "cap",
    "damping",
    "pattern",
    "average",
)
_SCHEDULE = ("mu0", "sigma", "alpha", "kappa", "mu_min", "target", "total_steps", "start", "end", "scope", "n_nonzero")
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
    if isinstance(scheduler, ContinuationScheduler):  # Before its first step no group has a penalty.
        shown = {position: groups[position] for position in scheduler._coefficients.places}
    first = next(iter(shown.values()))

    settings = {"optimizer": type(optimizer).__name__}
    settings |= {key: first[key] for key in _OPTIONS if key in first}
    for key in ("initial_lr", "max_lr"):  # What the user set, of which a warm-up has left only a part in "lr".
        if key in first:
            settings["lr"] = first[key]
    settings |= {key: getattr(scheduler, key) for key in _SCHEDULE if hasattr(scheduler, key)}

    scalars = {f"spge/{key}": first.get(key) for key in _PROGRESS}
    if isinstance(optimizer, SPGE):
        scalars |= _of_spge(optimizer, first)
    scalars["sparsity/target"] = getattr(scheduler, "sparsity", None)
    if isinstance(scheduler, MuScheduler):
        scalars |= _of_h_test(scheduler) | {"loss": scheduler._value}
    elif isinstance(scheduler, ContinuationScheduler):
        del settings["lam"], settings["v"]  # They change, so they are scalars.
        if scheduler._state.progress.phase not in ("grow", "shrink"):  # A held support's would swamp their chart.
            scalars |= {"spge/slope": None, "spge/v": None}
        scalars |= _of_h_test(scheduler._last_phase) | {"loss": scheduler._state.now.loss if scheduler._steps else None}

    members = named_pruned if "cap" in first and pruned(first) else named
    weights = {name: param for position, group in shown.items() for name, param in members(group, position)}
    weights = {name: param for name, param in weights.items() if param.numel()}
    joined = {name: param for name, param in weights.items() if has_joined(param, optimizer)}
    return Snapshot(settings, scalars, joined or weights)


def _of_spge(optimizer: SPGE, first: Group) -> dict[str, Any]:
    """Return the penalty, the step and how far the run is from its end. The residual takes the last gradients."""
    scalars: dict[str, Any] = {"spge/step_length": first["last_lr"] * first["last_mu"]}
    if is_penalised(first):
        scalars |= {"spge/slope": first["lam"] / first["v"], "spge/v": first["v"]}
    if (counts := nonzero_counts(optimizer)) is not None:
        scalars |= {"spge/nonzeros": counts[0], "spge/below_v": counts[1]}
    if any(map(with_gradient, optimizer.param_groups)):
        scalars["spge/residual"] = residual(optimizer)
    return scalars


def _of_h_test(scheduler: MuScheduler) -> dict[str, Any]:
    return {} if scheduler._passed is None else {"spge/merit": scheduler.merit, "spge/h_test": int(scheduler._passed)}


def _ours(scheduler: Any) -> Iterator[Any]:
    """Yield the schedulers of this package inside torch's chains and accelerate's wrapper."""
    if isinstance(scheduler, MuScheduler | ContinuationScheduler | SparsityScheduler):
        yield scheduler
    elif hasattr(scheduler, "scheduler"):
        yield from _ours(scheduler.scheduler)
    for inner in private.inner_schedulers(scheduler):
        yield from _ours(inner)


def _is_sparse(group: Group) -> bool:
    """Whether an AdaSPGE thresholds the group, or an SPGE penalises it."""
    return bool(pruned(group)) if "cap" in group else is_penalised(group)
