"""Local search in the quadratic model. Nothing here touches A or the loss."""

import heapq
import random
from collections.abc import Collection, Iterator

from ._model import Support


def cut(support: Support, k: int) -> Support:
    """Drop the cheapest members until k are left: a third of the excess at a time, so the last go one by one."""
    while (excess := len(support.members) - k) > 0:
        kept = support.costs.topk(len(support.members) - max(excess // 3, 1), sorted=False).indices.tolist()
        support = support.pool.support(support.members[place] for place in kept)
    return support


def grow(support: Support, k: int, least: float, banned: Collection[int] = ()) -> Support:
    """Add the best unit until there are k members, or none gains more than `least`."""
    while len(support.members) < min(k, len(support.pool.units)):
        gains = support.gains.index_fill(0, support.pool.problem.tensor(list(banned)), 0) if banned else support.gains
        gain, member = gains.max(0)
        if not float(gain) > least:
            break
        support = support.pool.support((*support.members, int(member)))
    return support


def descend(support: Support, k: int, least: float, known: Collection[tuple[int, ...]] = ()) -> Support:
    """Bring the support to size k, then take the best swap while the value falls. Stop early at a `known` optimum."""
    support = grow(cut(support, k), k, least)
    while support.members not in known:
        trial = next((support.pool.support(members) for gain, members in _swaps(support, 1) if gain > least), None)
        if trial is None or not trial.value < support.value:
            break
        support = trial
    return support


def _swaps(support: Support, count: int) -> Iterator[tuple[float, tuple[int, ...]]]:
    """Yield the gain and the members of up to `count` supports that are one swap away, the best first."""
    members, width = support.members, len(support.pool.units)
    if 0 < len(members) < width:
        gains, places = support.swaps.flatten().topk(min(count, len(members) * width))
        for gain, place in zip(gains.tolist(), places.tolist(), strict=True):
            out, entering = divmod(place, width)
            if entering not in members:
                yield gain, tuple(sorted((*members[:out], *members[out + 1 :], entering)))


def around(optima: list[Support], count: int, ceiling: float, seen: Collection[tuple[int, ...]]) -> list[Support]:
    """Return up to `count` supports with a value below `ceiling` that are not in `seen`: best first, swap by swap."""
    pool = optima[0].pool
    found: list[Support] = []
    heap = sorted({(support.value, support.members) for support in optima})
    queued = {members for _, members in heap}
    while heap and heap[0][0] <= ceiling and len(found) < count:
        support = pool.support(heapq.heappop(heap)[1])
        found += [support] * (support.units not in seen)
        for gain, members in _swaps(support, count):
            if members not in queued:
                queued.add(members)
                heapq.heappush(heap, (support.value - gain, members))
    return found


def explore(best: Support, k: int, least: float, kicks: int, generator: random.Random) -> list[Support]:
    """Return `best` and the other local optima that `kicks` jumps reach, the lowest first."""
    pool, found = best.pool, {best.members: best}
    for kick in range(kicks if len(best.members) < len(pool.units) else 0):
        members = best.members
        if kick == 0:  # Forward selection.
            start = pool.support(())
        elif kick % 4 == 1:  # Grow past k, so that columns which only help together can enter.
            start = grow(best, k + generator.randint(2, max(k, 3)), least)
        elif kick % 4 == 2:  # Bring in strangers, and let the rest adapt to them.
            strangers = generator.sample(range(len(pool.units)), min(generator.randint(1, 2 * k + 2), len(pool.units)))
            start = pool.support({*generator.sample(members, len(members) // 2), *strangers}).independent()
        else:  # Do without some members.
            banned = generator.sample(members, min(generator.randint(2, max(k, 2)), len(members)))
            start = grow(pool.support(set(members) - set(banned)), k, least, banned)
        optimum = descend(start, k, least, found)
        found.setdefault(optimum.members, optimum)
        best = min(best, optimum, key=lambda support: support.value)
    return sorted(found.values(), key=lambda support: support.value)
