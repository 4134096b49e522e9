"""Under `pattern="rows"`, a unit's bias and norm follow its row to zero, so that the unit puts out nothing.

A follower holds `gate * value`, where the gate is the share of the row's latent that the threshold lets through. The
value takes the optimizer's steps, so a unit that returns comes back whole. A follower's state holds it as "ungated",
and under "gated" what was last written to the parameter.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor

from .._core import sharding
from .._core.devices import sent
from .._core.precision import forget_casts
from .._core.private import eager
from .._thresholds.patterns import Lines
from ._groups import Group, is_pruned
from ._latents import State, group_pattern


@contextmanager
def ungated(state: State, groups: list[Group]) -> Iterator[None]:
    """Give the followers their own values for a while, and then gate them by their rows as these have become."""
    _ungate(state, groups)
    try:
        yield
    finally:
        _regate(state, groups)


@eager
def _ungate(state: State, groups: list[Group]) -> None:
    for follower in (follower for _, _, followers in _leaders(groups) for follower in followers):
        if "ungated" in (own := state.get(follower, {})):
            follower.copy_(own["ungated"].where(follower == own["gated"], follower))  # An edit from outside stands.


@eager
def _regate(state: State, groups: list[Group]) -> None:
    for group, weight, followers in _leaders(groups):
        if "latent" in state.get(weight, {}):
            gate = _gate(group, weight, state[weight]["latent"])
            for follower in followers:
                state[follower]["ungated"] = follower.detach().clone()
                sharding.local(follower).mul_(_part_for(follower, gate, group, weight))
                state[follower]["gated"] = follower.detach().clone()
    forget_casts()  # Also for a compiled update, which cannot do so itself.


def _leaders(groups: list[Group]) -> Iterator[tuple[Group, Tensor, list[Tensor]]]:
    """Yield each weight whose rows are pruned, with its group and those of its followers that are being trained."""
    leading = [group for group in groups if "followers" in group and is_pruned(group) and group["pattern"] == "rows"]
    if not leading:
        return
    params = {
        name: p for group in groups for name, p in zip(group.get("layer_names", ()), group["params"], strict=False)
    }
    trained = {name for name, param in params.items() if param.requires_grad}
    for group in leading:
        for name, names in group["followers"].items():
            if name in params and (followers := [params[other] for other in names if other in trained]):
                yield group, params[name], followers


def _gate(group: Group, weight: Tensor, latent: Tensor) -> Tensor:
    """Return the norm of each of this rank's rows over its latent's. One that is zero with its latent is not cut."""
    pattern, dtype = group_pattern(group), latent.dtype
    kept, whole = (pattern.magnitudes(sharding.local(x).to(weight.dtype).to(dtype), weight) for x in (weight, latent))
    return torch.where(kept < whole, kept / whole, 1)


def _part_for(follower: Tensor, gate: Tensor, group: Group, weight: Tensor) -> Tensor:
    """Return the gates of this rank's part of a follower. As a rule it has the same rows as the weight's."""
    if sharding.layout(follower) == sharding.layout(weight) and not group["transposed"]:
        return sent(gate.view(sharding.local(follower).shape), follower.device)
    gates = sharding.assemble(gate, weight, cast(Lines, group_pattern(group)).summed_axes(weight))
    return sharding.share(sent(gates.view(follower.shape), follower.device), follower)
