"""Local search in the quadratic model, from many starts side by side. Nothing here touches A or the loss.

Supports are (batch, slots) members. A move counts only if it gains more than `least_gain`. The first rank chooses
every move, since a wide pool sums a part of its Gram over the ranks for each.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .pool import Pool
from .supports import Supports, supports_of

MOST_SWAPS = 48  # In one descent. Only a large support that fits noise takes so many.
_LEAST_LOST = 0.3  # A member's least chance to be lost in a kick. With less, most starts slide straight back.
_SWAPS_PER_LOOK = 3  # Between fresh factorisations, which restore the digits, and looks at who is done, which wait.


class Valued(NamedTuple):
    """Some supports, and the model's value on each."""

    members: Tensor
    values: Tensor


def cut(pool: Pool, members: Tensor, k: int) -> Tensor:
    """Drop the cheapest members until k slots are left: a third of the excess at a time, so the last go one by one."""
    while (excess := members.shape[1] - k) > 0:
        costs = supports_of(pool, members).costs().masked_fill(members == pool.empty, -torch.inf)
        kept = costs.topk(members.shape[1] - max(excess // 3, 1), sorted=False).indices
        members = members.gather(1, pool.ranks.from_first(kept))
    return members


def grow(supports: Supports, least_gain: float, allowed: Tensor | None = None) -> None:
    """Add the best term to each support that has an empty slot. `allowed` scales the gains, so 0 bars a term."""
    gains = supports.gains() if allowed is None else supports.gains() * allowed
    gain, best = gains.max(1, keepdim=True)
    last, slots = supports.members.max(1, keepdim=True)
    empty = supports.pool.empty
    entering = torch.where((gain > least_gain) & (last == empty), best, empty)
    supports.add(*supports.pool.ranks.from_first((slots, entering)))


def filled(supports: Supports, missing: int, least_gain: float, allowed: Tensor | None = None) -> Supports:
    """Fill up to `missing` empty slots of each support by forward selection, and return them."""
    for _ in range(missing):
        grow(supports, least_gain, allowed)
    return supports


def swap(supports: Supports, slots: int, least_gain: float) -> Tensor:
    """Make the best swap in the first slots of each support, and return which had one. The others swap in place."""
    swaps = supports.swaps(slots)
    gain, slot = swaps.amax(2).max(1, keepdim=True)
    best = swaps.gather(1, slot.unsqueeze(2).expand(-1, 1, swaps.shape[2])).argmax(2)
    moves = gain > least_gain
    entering = torch.where(moves, best, supports.members.gather(1, slot))
    slot, entering, moves = supports.pool.ranks.from_first((slot, entering, moves))
    supports.drop(slot)
    supports.add(slot, entering)
    return moves[:, 0]


def descend(supports: Supports, least_gain: float) -> Valued:
    """Let every support take its best swap while its value falls. Those that are done leave the batch.

    It uses `supports` up.
    """
    pool, members, values, k = supports.pool, supports.members.clone(), supports.values(), supports.members.shape[1]
    going = torch.arange(len(members), device=members.device)
    # In a box a gain is only an estimate, so each swap is checked. A large support's factorisation is dear.
    per_look = 1 if pool.box is not None else max(_SWAPS_PER_LOOK, k // 8)
    for _ in range(0, MOST_SWAPS, per_look):
        for _ in range(per_look):
            moved = swap(supports, k, least_gain)
        fresh = supports_of(pool, supports.members)
        fresh_values, before = fresh.values(), values[going]
        fell = pool.ranks.from_first(fresh_values < before - least_gain)
        values[going] = torch.where(fell, fresh_values, before)
        members[going] = torch.where(fell[:, None], fresh.members, members[going])
        still = going[(fell & moved).nonzero()[:, 0]]
        if not len(still):
            break
        going, supports = still, fresh if len(still) == len(going) else supports_of(pool, members[still])
    return Valued(members, values)


def neighbours(supports: Supports, count: int) -> Valued:
    """Return up to `count` supports that are one swap away from each, the best first, with a batch axis in front."""
    swaps = supports.swaps(supports.members.shape[1])
    in_use = torch.zeros_like(swaps[:, 0], dtype=torch.bool).scatter_(1, supports.members, True)
    in_use[:, -1] = True
    gains, places = swaps.masked_fill(in_use.unsqueeze(1), -torch.inf).flatten(1).topk(min(count, swaps[0].numel()))
    slots, entering = places.unsqueeze(2) // swaps.shape[2], places.unsqueeze(2) % swaps.shape[2]
    members = supports.members.unsqueeze(1).expand(-1, places.shape[1], -1).scatter(2, slots, entering)
    return Valued(members, supports.values()[:, None] - gains)


def kick(
    pool: Pool, support: Tensor, count: int, least_gain: float, generator: torch.Generator, afresh: bool
) -> Tensor:
    """Return `count` supports that are some way from a (1, slots) one. With `afresh`, the first starts from nothing.

    Each loses some members at random, which may not return yet. It takes in some strangers, to which the rest then
    adapts, and grows to twice its size, so that columns which only help together can enter. Then it is cut back.
    """
    k, empty = support.shape[1], pool.empty
    extra = min(max(k, 2), empty)

    def uniform(*shape: int) -> Tensor:  # Drawn on the host, so that all devices and ranks agree.
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(support.device)

    is_lost = uniform(count, k) < _LEAST_LOST + (1 - _LEAST_LOST) * uniform(count, 1)
    is_invited = uniform(count, extra) < uniform(count, 1)
    appeal = uniform(count, empty + 1).scatter_(1, support.expand(count, k), -1.0)
    luck, strangers = appeal.topk(extra)
    strangers.masked_fill_(~is_invited | (luck < 0), empty)
    members = torch.cat([support.masked_fill(is_lost, empty), strangers], dim=1)
    allowed = torch.ones_like(appeal).scatter_(1, support.masked_fill(~is_lost, empty), 0.0)
    if afresh:
        members[0], allowed[0] = empty, 1.0
    supports = supports_of(pool, supports_of(pool, pool.ranks.from_first(members)).independent())
    return cut(pool, filled(supports, k + extra // 2, least_gain, allowed).members, k)
