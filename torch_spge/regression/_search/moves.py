"""Local search in the quadratic model. Nothing here touches A or the loss.

A move counts only if it gains more than `least_gain`.
"""

import heapq
from collections.abc import Collection, Iterator
from random import Random

from .model import Support

Members = tuple[int, ...]


def cut(support: Support, k: int) -> Support:
    """Drop the cheapest members until k are left: a third of the excess at a time, so the last go one by one."""
    while (excess := len(support.members) - k) > 0:
        size = len(support.members) - max(excess // 3, 1)
        kept = support.costs.topk(size, sorted=False).indices.tolist()
        support = support.pool.support(support.members[place] for place in kept)
    return support


def grow(support: Support, k: int, least_gain: float, banned: Collection[int] = ()) -> Support:
    """Add the best term until there are k members, or none gains."""
    pool = support.pool
    while len(support.members) < min(k, len(pool.terms)):
        gains = support.gains.index_fill(0, pool.as_index(list(banned)), 0) if banned else support.gains
        gain, member = gains.max(0)
        if not float(gain) > least_gain:
            break
        support = pool.support((*support.members, int(member)))
    return support


def descend(support: Support, k: int, least_gain: float, known: Collection[Members] = ()) -> Support:
    """Bring the support to size k, then take the best swap while the value falls. Stop early at a `known` optimum."""
    support = grow(cut(support, k), k, least_gain)
    while support.members not in known:
        gain, members = next(_best_swaps(support, 1), (0.0, ()))
        if not gain > least_gain:
            break
        swapped = support.pool.support(members)
        if not swapped.value < support.value:  # In a box, and near dependence, a gain is only an estimate.
            break
        support = swapped
    return support


def around(optima: list[Support], count: int, ceiling: float, seen: Collection[tuple[int, ...]]) -> list[Support]:
    """Return up to `count` supports with a value below `ceiling` and terms not in `seen`: best first, swap by swap."""
    pool = optima[0].pool
    found: list[Support] = []
    heap = sorted({(support.value, support.members) for support in optima})
    queued = {members for _, members in heap}
    while heap and len(found) < count:
        value, members = heapq.heappop(heap)
        if not value <= ceiling:
            break
        support = pool.support(members)
        if support.terms not in seen:
            found.append(support)
        for gain, neighbour in _best_swaps(support, count):
            if neighbour not in queued:
                queued.add(neighbour)
                heapq.heappush(heap, (support.value - gain, neighbour))
    return found


def explore(best: Support, k: int, least_gain: float, kicks: int, generator: Random) -> list[Support]:
    """Return `best` and the other local optima that `kicks` jumps reach, the lowest first."""
    found = {best.members: best}
    if len(best.members) == len(best.pool.terms):
        return [best]
    for turn in range(kicks):
        kick = _KICKS[turn % len(_KICKS)] if turn else _start_afresh
        optimum = descend(kick(best, k, least_gain, generator), k, least_gain, found)
        found.setdefault(optimum.members, optimum)
        if optimum.value < best.value:
            best = optimum
    return sorted(found.values(), key=lambda support: support.value)


def _start_afresh(support: Support, k: int, least_gain: float, generator: Random) -> Support:
    """Drop everything, so that the descent is forward selection."""
    return support.pool.support(())


def _overgrow(support: Support, k: int, least_gain: float, generator: Random) -> Support:
    """Grow past k, so that columns which only help together can enter."""
    return grow(support, k + generator.randint(2, max(k, 3)), least_gain)


def _bring_strangers(support: Support, k: int, least_gain: float, generator: Random) -> Support:
    """Keep half of the members and add random terms, to which the rest then adapts."""
    candidates = range(len(support.pool.terms))
    strangers = generator.sample(candidates, min(generator.randint(1, 2 * k + 2), len(candidates)))
    kept = generator.sample(support.members, len(support.members) // 2)
    return support.pool.support({*kept, *strangers}).independent()


def _do_without(support: Support, k: int, least_gain: float, generator: Random) -> Support:
    """Ban some members, and fill their places with the best of the rest."""
    banned = generator.sample(support.members, min(generator.randint(2, max(k, 2)), len(support.members)))
    return grow(support.pool.support(set(support.members) - set(banned)), k, least_gain, banned)


_KICKS = _do_without, _overgrow, _bring_strangers, _do_without  # They take turns, after one fresh start.


def _best_swaps(support: Support, count: int) -> Iterator[tuple[float, Members]]:
    """Yield the gain and the members of up to `count` supports that are one swap away, the best first."""
    members, width = support.members, len(support.pool.terms)
    if not 0 < len(members) < width:
        return
    gains, places = support.swaps.flatten().topk(min(count, len(members) * width))
    for gain, place in zip(gains.tolist(), places.tolist(), strict=True):
        leaving, entering = divmod(place, width)
        if entering not in members:
            yield gain, tuple(sorted((*members[:leaving], *members[leaving + 1 :], entering)))
