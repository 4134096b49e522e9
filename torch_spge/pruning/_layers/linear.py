"""Linear layers."""

from collections.abc import Sequence

from torch import nn

from .._operations import inherits_from
from .adapter import LayerAdapter, register


@register
class Linear(LayerAdapter):
    """`nn.Linear` and its subclasses."""

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        return ["weight"] if isinstance(module, nn.Linear) else []

    @property
    def is_plain_product(self) -> bool:
        return type(self.module).forward is nn.Linear.forward


@register
class TransposedLinear(Linear):
    """Hugging Face's Conv1D: a linear layer whose weight is (in, out). It is known by name, without an import."""

    transposed = True

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        is_conv1d = inherits_from(module, "Conv1D") and hasattr(module, "nf")
        return ["weight"] if is_conv1d else []

    @property
    def is_plain_product(self) -> bool:
        return True
