"""The sliding windows that a convolution's kernel sees, as the rows of a matrix (im2col)."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import functional

_CHUNK_ENTRIES = 2**25  # A chunk of windows has about this many entries, which bounds the memory.


@dataclass(frozen=True)
class Kernel:
    """The shape of a convolution. Each option is a number or has one for each axis, as torch takes it."""

    size: Sequence[int]
    stride: Any
    padding: Any
    dilation: Any
    groups: int

    def rows(self, samples: Tensor) -> Iterator[Tensor]:
        """Yield chunks of a convolution's windows, as (groups, windows, kernel * channels)."""
        return self._chunks(samples, self._windows, math.prod(self.size))

    def transposed_rows(self, samples: Tensor, output_padding: Any) -> Iterator[Tensor]:
        """Yield the same for a transposed convolution.

        That is a convolution with the kernel flipped, over the input with `stride - 1` zeros between its entries.
        """
        copies = math.prod(self.size) * math.prod(self._each(self.stride))
        return self._chunks(samples, lambda chunk: self._spread_windows(chunk, output_padding), copies)

    def _chunks(self, samples: Tensor, windows_of: Callable[[Tensor], Tensor], copies: int) -> Iterator[Tensor]:
        """Yield the windows of a few samples at a time. An entry of a sample appears in about `copies` windows."""
        if samples.ndim == len(self.size) + 1:
            samples = samples[None]
        for chunk in samples.split(max(_CHUNK_ENTRIES // max(math.prod(samples.shape[1:]) * copies, 1), 1)):
            # (batch, groups * channels, *positions, *kernel) becomes (groups, batch, *positions, *kernel, channels).
            windows = windows_of(chunk).unflatten(1, (self.groups, -1)).movedim(2, -1).transpose(0, 1)
            yield windows.reshape(self.groups, -1, math.prod(self.size) * windows.shape[-1])

    def _windows(self, samples: Tensor) -> Tensor:
        if self.padding == "same":
            pads = [((span - 1) // 2, span // 2) for span in self._spans()]
        else:
            pads = [(pad, pad) for pad in self._each(0 if self.padding == "valid" else self.padding)]
        return self._unfolded(samples, pads, self._each(self.stride))

    def _spread_windows(self, samples: Tensor, output_padding: Any) -> Tensor:
        strides, dims = self._each(self.stride), len(self.size)
        sizes = [(size - 1) * stride + 1 for size, stride in zip(samples.shape[2:], strides, strict=True)]
        spread = samples.new_zeros(*samples.shape[:2], *sizes)
        spread[tuple(slice(None, None, stride) for stride in (1, 1, *strides))] = samples
        edges = zip(self._spans(), self._each(self.padding), self._each(output_padding), strict=True)
        pads = [(span - 1 - cut, span - 1 - cut + extra) for span, cut, extra in edges]
        return self._unfolded(spread, pads, [1] * dims).flip(list(range(-dims, 0)))

    def _unfolded(self, samples: Tensor, pads: list[tuple[int, int]], strides: Sequence[int]) -> Tensor:
        """Return the windows of (batch, channels, *positions) samples, as (batch, channels, *positions, *kernel)."""
        windows = functional.pad(samples, [pad for pair in reversed(pads) for pad in pair])
        axes = zip(self._spans(), strides, self._each(self.dilation), strict=True)
        for axis, (span, stride, dilation) in enumerate(axes):
            windows = windows.unfold(2 + axis, span, stride)[..., ::dilation]
        return windows

    def _spans(self) -> list[int]:
        """Return the dilated kernel's length along each axis."""
        return [step * (size - 1) + 1 for step, size in zip(self._each(self.dilation), self.size, strict=True)]

    def _each(self, option: Any) -> list[int]:
        values = list(option) if isinstance(option, Sequence) else [option]
        return values * (len(self.size) // len(values))
