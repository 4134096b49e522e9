"""Sending the parts of a matrix to another device."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from typing import Any

import torch
from torch import Tensor


def copied_into(buffer: Tensor, values: Tensor, non_blocking: bool = False) -> Tensor:
    """Return a copy of `values` that lies at the start of a flat buffer."""
    return buffer[: values.numel()].view(values.shape).copy_(values, non_blocking=non_blocking)


def sent_in_turn(parts: Iterable[Tensor], like: Tensor, entries: int, device: torch.device) -> Iterator[Tensor]:
    """Yield each part on a device, until the next is taken. They have at most so many entries, and are `like` this."""
    if like.is_cpu and device.type == "cuda" and torch.cuda.is_available():
        return _overlapped(parts, entries, like.dtype, device)
    return (part.to(device) for part in parts)


def _overlapped(parts: Iterable[Tensor], entries: int, dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
    """Yield each part on a GPU. The next is on its way while the caller's kernels read this one.

    A copy has the full speed of the bus only from pinned memory, and overlaps with kernels only on a stream of its
    own. Two sets of buffers take turns.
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
