"""The windows that a convolution's kernel sees, as the rows of a product."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import functional

_PORTION = 2**25  # Entries of windows held at a time.


@dataclass(frozen=True)
class Kernel:
    """The shape of a convolution. Each option is a number or has one for each axis, as torch takes it."""

    size: Sequence[int]
    stride: Any
    padding: Any
    dilation: Any
    groups: int

    def rows(self, samples: Tensor) -> Iterator[Tensor]:
        """Yield portions of a convolution's windows, as (groups, windows, kernel * channels)."""
        return self._portions(samples, self._windows, math.prod(self.size))

    def transposed_rows(self, samples: Tensor, output_padding: Any) -> Iterator[Tensor]:
        """The same for a transposed one: a convolution, with the kernel reversed, of the input spread out by zeros."""
        copies = math.prod(self.size) * math.prod(self._each(self.stride))
        return self._portions(samples, lambda portion: self._spread_windows(portion, output_padding), copies)

    def _portions(self, samples: Tensor, windows_of: Callable[[Tensor], Tensor], copies: int) -> Iterator[Tensor]:
        """One entry of the samples gives about `copies` entries of the windows."""
        if samples.ndim == len(self.size) + 1:
            samples = samples[None]
        for portion in samples.split(max(_PORTION // max(math.prod(samples.shape[1:]) * copies, 1), 1)):
            # (batch, groups * channels, *places, *kernel) to (groups, batch, *places, *kernel, channels)
            windows = windows_of(portion).unflatten(1, (self.groups, -1)).movedim(2, -1).transpose(0, 1)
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
        """Return the windows of (batch, channels, *places) samples, as (batch, channels, *places, *kernel)."""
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
