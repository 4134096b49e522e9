"""Convolutions. Each group has one matrix, whose inputs are the sliding windows that the kernel sees."""

from collections.abc import Sequence

from torch import nn

from .adapter import LayerAdapter, register

CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
TRANSPOSED_CONVOLUTIONS = nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d


@register
class Convolution(LayerAdapter):
    """A convolution in one to three dimensions."""

    splits_inputs = True

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        return ["weight"] if isinstance(module, CONVOLUTIONS) else []

    @property
    def count(self) -> int:
        return self.module.groups


@register
class TransposedConvolution(Convolution):
    """A transposed convolution, whose weight has its input channels first."""

    transposed = True

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        return ["weight"] if isinstance(module, TRANSPOSED_CONVOLUTIONS) else []
