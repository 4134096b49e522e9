"""Convolutions. Each group has a matrix, and its rows are the windows that the kernel sees."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor, nn
from torch.nn import functional

from .adapter import Inputs, LayerAdapter, register

CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d

_PORTION = 2**25  # Entries of windows held at a time.


@register
class Convolution(LayerAdapter):
    """A convolution in one to three dimensions."""

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        return ["weight"] if isinstance(module, CONVOLUTIONS) else []

    @property
    def count(self) -> int:
        return self.module.groups

    def rows(self, inputs: Inputs) -> Iterator[Sequence[Tensor]]:
        samples, kernel = inputs.first, self.module.kernel_size
        if samples.ndim == len(kernel) + 1:
            samples = samples[None]
        per_sample = math.prod(samples.shape[1:]) * self._copies()
        for portion in samples.split(max(_PORTION // max(per_sample, 1), 1)):
            # (batch, groups * channels, *places, *kernel) to (groups, batch, *places, *kernel, channels)
            windows = self._windows(portion).unflatten(1, (self.count, -1)).movedim(2, -1).transpose(0, 1)
            yield [windows.reshape(self.count, -1, math.prod(kernel) * windows.shape[-1])]

    def _copies(self) -> int:
        """Return about how many entries of the windows one entry of the input gives."""
        return math.prod(self.module.kernel_size)

    def _windows(self, samples: Tensor) -> Tensor:
        """Return the windows of (batch, channels, *places) samples, as (batch, channels, *places, *kernel)."""
        mode = "constant" if self.module.padding_mode == "zeros" else self.module.padding_mode
        padded = functional.pad(samples, self.module._reversed_padding_repeated_twice, mode)
        return self._unfolded(padded, self.module.stride)

    def _unfolded(self, padded: Tensor, strides: Sequence[int]) -> Tensor:
        for axis, (span, stride, dilation) in enumerate(zip(self._spans(), strides, self.module.dilation, strict=True)):
            padded = padded.unfold(2 + axis, span, stride)[..., ::dilation]
        return padded

    def _spans(self) -> list[int]:
        """Return the dilated kernel's length along each axis."""
        pairs = zip(self.module.dilation, self.module.kernel_size, strict=True)
        return [dilation * (size - 1) + 1 for dilation, size in pairs]


@register
class TransposedConvolution(Convolution):
    """It is a convolution, with the kernel reversed, of the input spread out by zeros."""

    transposed = True

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        return ["weight"] if isinstance(module, nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d) else []

    def _copies(self) -> int:
        return super()._copies() * math.prod(self.module.stride)

    def _windows(self, samples: Tensor) -> Tensor:
        module, dims = self.module, len(self.module.kernel_size)
        sizes = [(size - 1) * stride + 1 for size, stride in zip(samples.shape[2:], module.stride, strict=True)]
        spread = samples.new_zeros(*samples.shape[:2], *sizes)
        steps = [slice(None, None, stride) for stride in (1, 1, *module.stride)]
        spread[tuple(steps)] = samples
        pads: list[int] = []  # The last axis first, as `pad` wants them.
        for span, cut, extra in zip(self._spans(), module.padding, module.output_padding, strict=True):
            pads = [span - 1 - cut, span - 1 - cut + extra, *pads]
        return self._unfolded(functional.pad(spread, pads), [1] * dims).flip(list(range(-dims, 0)))
