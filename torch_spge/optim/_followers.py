"""Under `pattern="rows"`, a unit's bias and norm follow its row to zero, so that the unit puts out nothing.

A follower holds `gate * value`, where the gate is the share of the row's latent that the threshold lets through. The
value takes the optimizer's steps, so a unit that returns comes back whole. A follower's state holds it as "ungated",
and under "gated" what was last written to the parameter.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._core import sharding
from ._groups import Group
from ._latents import State, group_pattern, is_pruned


@contextmanager
def ungated(state: State, groups: list[Group]) -> Iterator[None]:
    """Give the followers their own values for a while, and then gate them by their rows as these have become."""
    leaders = list(_leaders(groups))
    for follower in (follower for _, _, followers in leaders for follower in followers):
        if "ungated" in (own := state.get(follower, {})):
            follower.copy_(own["ungated"].where(follower == own["gated"], follower))  # An edit from outside stands.
    try:
        yield
    finally:
        for group, weight, followers in leaders:
            if "latent" in state.get(weight, {}):
                gate = _gate(group, weight, state[weight]["latent"])
                for follower in followers:
                    state[follower]["ungated"] = follower.detach().clone()
                    sharding.local(follower).mul_(sharding.share(gate.view(follower.shape), follower))
                    state[follower]["gated"] = follower.detach().clone()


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
    """Return each row's norm over its latent's. A row that is zero with its latent has not been cut."""
    pattern, dtype = group_pattern(group), latent.dtype
    kept, whole = (pattern.magnitudes(sharding.whole(x.to(weight.dtype)).to(dtype)) for x in (weight, latent))
    return torch.where(kept < whole, kept / whole, 1)
