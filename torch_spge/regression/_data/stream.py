"""A dense matrix that stays where it lies, and passes through another device a tile at a time."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from .._costs import costs_on
from .dense import DenseMatrix, copied_into

_LEAST_TILE = 2**12  # In entries. A device that has no room for this has none for a search.
_BYTES_PER_ENTRY = 24  # At most: two buffers in A's dtype, and one that it is widened into.


class StreamedMatrix(DenseMatrix):
    """Tiles and gathered columns cross over in A's own dtype. The tiles' buffers take at most `room` bytes there."""

    def __init__(self, matrix: DenseMatrix, device: torch.device, room: float) -> None:
        super().__init__(matrix._source)
        self._is_overlapped = (self.device.type, device.type) == ("cpu", "cuda") and torch.cuda.is_available()
        self.device, self._room, self._is_readable = device, room, False

    def columns(self, index: Tensor) -> Tensor:
        return super().columns(index).to(self.device)

    @property
    def _tile_entries(self) -> int:
        return int(min(costs_on(self.device).tile_entries, max(self._room / _BYTES_PER_ENTRY, _LEAST_TILE)))

    def _on_device(self, parts: Iterable[Tensor]) -> Iterable[Tensor]:
        if not self._is_overlapped:
            return (part.to(self.device) for part in parts)
        return _overlapped(parts, min(self._tile_entries, self.entries), self.stored_dtype, self.device)


def _overlapped(parts: Iterable[Tensor], entries: int, dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
    """Yield each part on a GPU. The next is on its way while the caller's kernels read this one.

    A copy overlaps with kernels only from pinned memory and on a stream of its own. Two sets of buffers take turns.
    """
    cuda: Any = torch.cuda
    kernels, copies = cuda.current_stream(device), cuda.Stream(device)
    pinned = [torch.empty(entries, dtype=dtype, device="cpu", pin_memory=True) for _ in range(2)]
    targets = [torch.empty(entries, dtype=dtype, device=device) for _ in range(2)]
    arrived: list[Any] = [None, None]
    used = [kernels.record_event()] * 2  # Earlier kernels may still read the memory that the targets were given.
    for part, turn in zip(parts, cycle(range(2))):
        if arrived[turn] is not None:
            arrived[turn].synchronize()
        staged = copied_into(pinned[turn], part)
        copies.wait_event(used[turn])
        with cuda.stream(copies):
            sent = copied_into(targets[turn], staged, non_blocking=True)
        arrived[turn] = copies.record_event()
        kernels.wait_event(arrived[turn])
        yield sent
        used[turn] = kernels.record_event()
