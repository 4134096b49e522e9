"""The input projections of `nn.MultiheadAttention`. Its output projection is an ordinary linear layer."""

from collections.abc import Sequence

from torch import nn

from .adapter import LayerAdapter, register

_PACKED = "in_proj_weight"


@register
class Attention(LayerAdapter):
    """The projections of queries, keys and values: packed in one weight, or each alone."""

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        is_attention = isinstance(module, nn.MultiheadAttention)
        return [_PACKED, "q_proj_weight", "k_proj_weight", "v_proj_weight"] if is_attention else []

    @property
    def count(self) -> int:
        return 3 if self.name == _PACKED else 1
