"""Local search in the quadratic model, from many starts side by side.

Supports are (batch, slots) members. A move counts only if it gains more than `least_gain`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .forward import Forward
from .quadratic import Quadratic
from .supports import Supports, supports_of

MOST_SWAPS = 48  # In one descent. Only a large support that fits noise takes so many.
_SWAPS_PER_CHECK = 3  # A check factorises afresh, which restores the digits, and waits to see which supports are done.


class Valued(NamedTuple):
    """Some supports, and the model's value on each."""

    members: Tensor
    values: Tensor


def cut(supports: Supports, k: int) -> Tensor:
    """Drop the cheapest members until k slots are left, two thirds of the excess at a time."""
    members, empty = supports.members, supports.pool.empty
    while (excess := members.shape[1] - k) > 0:
        if members is not supports.members:
            supports = supports_of(supports.quadratic, members)
        costs = supports.costs().masked_fill(members == empty, -torch.inf)
        members = members.gather(1, costs.topk(k + excess // 3, sorted=False).indices)
    return members


def grown(quadratic: Quadratic, members: Tensor, steps: int, least_gain: float) -> Tensor:
    """Fill up to `steps` empty slots of each support by forward selection."""
    pool = quadratic.pool
    if steps <= 0:
        return members
    prices = quadratic.linear.new_full((len(members), pool.empty + 1), least_gain)
    prices.scatter_(1, members, torch.inf)
    spans = None if pool.spans is None else pool.spans.expand(len(members), -1, -1)
    forward = Forward(quadratic.gram, quadratic.linear, pool.positions(members), prices, spans, quadratic.box)
    every = torch.cat([members, *(forward.step() for _ in range(steps))], dim=1)
    return every.gather(1, (every == pool.empty).argsort(dim=1, stable=True)[:, : members.shape[1]])


class Swap(NamedTuple):
    """The best swap in each support: what it gains, its slot, and the member that enters. Each is (batch, 1)."""

    gain: Tensor
    slot: Tensor
    member: Tensor


def best_swap(supports: Supports, slots: int) -> Swap:
    """Return the best swap in the first slots of each support. It may fill an empty one."""
    swaps = supports.swaps(slots)
    gain, slot = swaps.amax(2).max(1, keepdim=True)
    return Swap(gain, slot, swaps.gather(1, slot.unsqueeze(2).expand(-1, 1, swaps.shape[2])).argmax(2))


def make_swap(supports: Supports, swap: Swap, least_gain: float) -> None:
    """Make each swap that gains enough. Where it does not, the member that leaves comes back."""
    entering = torch.where(swap.gain > least_gain, swap.member, supports.members.gather(1, swap.slot))
    supports.drop(swap.slot)
    supports.add(swap.slot, entering)


def descend(supports: Supports, least_gain: float, most_swaps: int = MOST_SWAPS) -> Valued:
    """Let every support take its best swap while its value falls. Those that are done leave the batch.

    It uses `supports` up.
    """
    quadratic, members, values = supports.quadratic, supports.members.clone(), supports.values()
    going, k = torch.arange(len(members), device=members.device), members.shape[1]
    # In a box a gain is only an estimate, so each swap is checked. A large support's factorisation is costly.
    per_check = 1 if quadratic.box is not None else min(max(_SWAPS_PER_CHECK, k // 8, len(members) // 3), most_swaps)
    for _ in range(most_swaps // per_check):
        for _ in range(per_check):
            make_swap(supports, swap := best_swap(supports, k), least_gain)
        fresh = supports_of(supports.quadratic, supports.members)
        fresh_values, before = fresh.values(), values[going]
        fell = fresh_values < before - least_gain
        values[going] = torch.where(fell, fresh_values, before)
        members[going] = torch.where(fell[:, None], fresh.members, members[going])
        still = going[(fell & (swap.gain[:, 0] > least_gain)).nonzero()[:, 0]]
        if not len(still):
            break
        supports = fresh if len(still) == len(going) else supports_of(quadratic.select(still), members[still])
        going = still
    return Valued(members, values)


def neighbours(supports: Supports, count: int) -> Tensor:
    """Return up to `count` supports that are one swap away from each, as (count, batch, slots) with the best first."""
    swaps = supports.swaps(supports.members.shape[1])
    in_use = torch.zeros_like(swaps[:, 0], dtype=torch.bool).scatter_(1, supports.members, True)
    in_use[:, -1] = True
    places = swaps.masked_fill(in_use.unsqueeze(1), -torch.inf).flatten(1).topk(min(count, swaps[0].numel())).indices
    slots, entering = places.T.unsqueeze(2) // swaps.shape[2], places.T.unsqueeze(2) % swaps.shape[2]
    return supports.members.expand(len(slots), -1, -1).scatter(2, slots, entering)
