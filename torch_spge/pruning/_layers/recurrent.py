"""Recurrent layers."""

from collections.abc import Sequence

from torch import nn

from .adapter import LayerAdapter, register


@register
class Recurrent(LayerAdapter):
    """A weight of an `nn.RNN`, `LSTM` or `GRU`, or of one of their cells. Its gates all have the same inputs."""

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        if isinstance(module, nn.RNNCellBase):
            return ["weight_ih", "weight_hh"]
        if not isinstance(module, nn.RNNBase):
            return []
        kinds = ["ih", "hh", "hr"] if module.proj_size else ["ih", "hh"]
        directions = ["", "_reverse"] if module.bidirectional else [""]
        return [
            f"weight_{kind}_l{i}{direction}"
            for i in range(module.num_layers)
            for direction in directions
            for kind in kinds
        ]
