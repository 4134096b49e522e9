"""What the scheduler reads back from the weights: on the CPU at any step, and elsewhere seldom, since that waits."""

import math

import torch
from torch import Tensor

from ..._core import sharding
from ..._core.messages import listed
from ..._thresholds import select
from .._groups import Group, named
from . import columns
from .groups import trained_pruned
from .state import State

Named = list[tuple[str, Tensor]]

READ_INTERVAL = 100  # Steps between reads off the CPU.
_NEARLY_EMPTY = 0.1  # Of the average share of nonzeros. A layer that merely matters less keeps more than this.


def readable(weights: Named, steps: int) -> Named:
    """Return the weights that this step may read."""
    return [(name, x) for name, x in weights if x.is_cpu or (steps % READ_INTERVAL == 0 and not x.is_meta)]


def refuse_nan(name: str, weight: Tensor) -> None:
    """Refuse a weight that has diverged."""
    if math.isnan(sharding.all_reduce_(sharding.local(weight).sum(dtype=torch.float32), weight).item()):
        raise ValueError(f"training has diverged: {name} holds NaN; lower lr, or clip the gradients")


def nonzeros(weight: Tensor) -> int:
    """Return the number of a weight's nonzeros, over all ranks."""
    return int(sharding.all_reduce_(select.count(sharding.local(weight).bool()), weight))


def doubts(state: State, groups: list[Group], weights: Named, target: float, dense_steps: int) -> list[str]:
    """Return what the user should hear of weights that have reached the target, on a ramp from `dense_steps` on."""
    shares = {name: nonzeros(weight) / weight.numel() for name, weight in weights}
    emptied = [f"{name} (keeps {kept:.2%})" for name, kept in shares.items() if kept <= _NEARLY_EMPTY * (1 - target)]
    states = {name: state.get(x, {}) for place, group in enumerate(groups) for name, x in named(group, place)}
    unequal = [
        name for name, _ in weights if columns.is_unfair(states[name], states.get(name.replace("weight", "bias"), {}))
    ]
    rushed = _rushed(state, groups, weights) if dense_steps < columns.CATCH_UP_STEPS else []
    found = []
    if emptied:
        found.append(
            f"at a target of {target:.1%} zeros, training has nearly emptied {listed(emptied)}, since layers "
            "compete for the nonzeros; pass scope='layer', or name these in exclude"
        )
    if unequal:
        found.append(
            f"some inputs of {listed(unequal)} are in large units, which favours them in the choice "
            "of columns; standardise the inputs"
        )
    elif rushed:
        found.append(
            f"some inputs of {listed(rushed)} are in small units, and may have been pruned before they could compete; "
            f"standardise the inputs, or start the ramp after {columns.CATCH_UP_STEPS} steps, not {dense_steps}"
        )
    return found


def _rushed(state: State, groups: list[Group], weights: Named) -> list[str]:
    """Name the one layer that is pruned by columns, and the inputs in small units that it has lost.

    Where there are more such layers, their inputs are mostly hidden units, which the user cannot standardise.
    """
    homes = {x: group for group in groups if group["pattern"] == "columns" for x in trained_pruned(group)}
    alone = [(name, x) for name, x in weights if len(homes) == 1 and x in homes]
    cut = ((name, columns.cut_in_small_units(state.get(x, {}), homes[x], x)) for name, x in alone)
    return [f"{name} (at {listed(list(map(str, places)))})" for name, places in cut if places]
