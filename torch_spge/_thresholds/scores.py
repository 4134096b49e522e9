"""The numbers by which weights compete. They may lie on several devices and ranks, and are counted where they lie."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from .._core import sharding
from .._core.devices import to_device
from . import select


class Scores:
    """A flat tensor of scores for each of some batches. It costs 4 bytes a weight, and finding a quantile 6 more.

    Args:
        parts: This rank's scores. They are copied or taken over, so pass a generator.
        likes: For each, a tensor that is sharded as its weights are.

    Attributes:
        parts: The scores, which may be written to.
    """

    def __init__(self, parts: Iterable[Tensor], likes: Sequence[Tensor]) -> None:
        self.parts, self._likes = list(parts), likes
        dtype = reduce(torch.promote_types, (part.dtype for part in self.parts))
        alike = defaultdict(list)
        for place, like in enumerate(likes):
            alike[self.parts[place].device, sharding.layout(like)].append(place)
        self._joined = []
        for places in alike.values():
            joined = select.join([self.parts[place] for place in places]).to(dtype)
            views = select.split(joined, [len(self.parts[place]) for place in places])
            for place, view in zip(places, views, strict=True):
                self.parts[place] = view
            self._joined.append((joined, likes[places[0]]))

    @property
    def whole(self) -> Tensor | None:
        """All the scores, if one device has them."""
        (joined, like), *others = self._joined
        return None if others or sharding.is_sharded(like) else joined

    def kth_smallest(self, k: int) -> Tensor:
        """Return the k-th smallest score, counting from 1."""
        if (whole := self.whole) is not None:
            return select.kth_smallest(whole, k)
        return select.least_reaching(lambda bound: self.count(torch.le, bound), k, self.parts[0])

    def count(self, compare: Callable[[Tensor, Tensor], Tensor], bound: Tensor) -> Tensor:
        """Return the number of scores for which `compare(score, bound)` holds."""
        counts = [
            sharding.all_reduce_(select.count(compare(joined, to_device(bound, joined.device))), like)
            for joined, like in self._joined
        ]
        return reduce(torch.add, (to_device(count, bound.device) for count in counts))

    def survivors(self, threshold: Tensor, zeros: int) -> Iterator[Tensor]:
        """Yield the mask of each part that leaves out `zeros` scores: those below `threshold`, and the first at it."""
        spare = zeros - self.count(torch.lt, threshold)
        for part, like in zip(self.parts, self._likes, strict=True):
            bound, spare = to_device(threshold, part.device), to_device(spare, part.device)
            counts, place = sharding.gather_scalars(select.count(part == bound), like)
            yield select.survivors(part, bound, (spare - counts[:place].sum()).clamp(0, len(part)))
            spare = spare - counts.sum()
