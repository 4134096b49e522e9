"""Recurrent layers."""

from collections.abc import Sequence

from torch import nn

from .adapter import LayerAdapter, register


@register
class Recurrent(LayerAdapter):
    """A weight of an `nn.RNN`, `LSTM` or `GRU`, or of one of their cells. Its gates all multiply the same rows."""

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        if isinstance(module, nn.RNNCellBase):
            return ["weight_ih", "weight_hh"]
        names = module._flat_weights_names if isinstance(module, nn.RNNBase) else []
        return [name for name in names if name.startswith("weight")]
