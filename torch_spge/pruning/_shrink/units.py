"""A model's units: which must go together, which must stay, and the modules that have entries for them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import private
from .._layers.adapter import LayerAdapter
from .._layers.convolution import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS
from .._layers.find import Layer
from .._layers.storage import own_parameters


class Units:
    """Numbers for units, with the ties between them. All its tensors are on the CPU.

    Attributes:
        pins: Units that must stay, with the obstacle if a user would want to know of it.
        heads: Units that are split into heads, with the obstacle for a dead one in a live head.
        groups: The (groups, heads in each) queries of an attention, and the head of keys or values for each group.
    """

    def __init__(self) -> None:
        self.pins: list[tuple[Tensor, str | None]] = []
        self.heads: list[tuple[Tensor, str]] = []
        self.groups: list[tuple[Tensor, Tensor]] = []
        self._count = 0
        self._ties = [self.new(0).view(2, 0)]

    def new(self, count: int) -> Tensor:
        self._count += count
        return torch.arange(self._count - count, self._count, device="cpu")

    def tie(self, first: Tensor, second: Tensor) -> None:
        """Make each unit go or stay with its counterpart."""
        self._ties.append(torch.stack([first, second]))

    def pin(self, units: Tensor, obstacle: str | None = None) -> None:
        self.pins.append((units, obstacle))

    def bundles(self, together: Iterable[Tensor] = ()) -> Tensor:
        """Return for each unit the lowest number among all that it is tied to, however indirectly.

        All the units of each tensor in `together` count as tied too.
        """
        more = [torch.stack([units, units[:1].expand_as(units)]) for units in together]
        ties, lowest = torch.cat(self._ties + more, 1), torch.arange(self._count, device="cpu")
        while not torch.equal(lowest[ties[0]], lowest[ties[1]]):
            ends = lowest[ties]
            lowest.scatter_reduce_(0, ends.flatten(), ends.amin(0).repeat(2), "amin")
            while not torch.equal(lowest, lowest[lowest]):
                lowest = lowest[lowest]
        return lowest


@dataclass(eq=False)
class Part:
    """A module that can be resized, or one vector of a module.

    Attributes:
        adapter: That of a layer which mixes its inputs. Norms and depthwise convolutions treat each alone.
        constants: The value of each input that is the same for any batch and place, and NaN for the others.
        is_padded: Whether a constant input has another effect at the edges, so that no bias can replace it.
        vector: The name of that vector, such as the scale of a norm that was written by hand.
        axis: Where the units lie in the tensors of a part that has no adapter. A vector's is counted from the end.
    """

    name: str
    module: nn.Module
    outputs: Tensor
    inputs: Tensor
    adapter: LayerAdapter | None = None
    constants: Tensor | None = None
    is_padded: bool = False
    vector: str | None = None
    axis: int = 0

    def tensors(self) -> dict[str, Tensor]:
        """Return the module's own parameters and buffers that have an entry for each unit."""
        names = [self.vector] if self.vector else ["weight", "bias", "running_mean", "running_var"]
        return {name: tensor for name in names if (tensor := getattr(self.module, name, None)) is not None}

    def weight(self) -> Tensor:
        """Return the weight of a layer that mixes its inputs, as (out, kernel, in)."""
        assert self.adapter is not None
        return self.adapter.matrices().reshape(len(self.outputs), -1, len(self.inputs))


def find_parts(model: nn.Module, layers: list[Layer], units: Units) -> list[Part]:
    """Return what can be resized, with new units."""
    adapters = {layer.adapter.module: layer.adapter for layer in layers if _is_resizable(layer)}
    parts = []
    for name, module in model.named_modules():
        if (count := _own_units(module, module in adapters)) is not None:
            own = units.new(count)
            parts.append(Part(name, module, own, own))
        elif module in adapters and adapters[module].count == 1:
            shape = adapters[module].weight.shape
            outputs, inputs = shape[1::-1] if adapters[module].transposed else shape[:2]
            parts.append(Part(name, module, units.new(outputs), units.new(inputs), adapters[module]))
    parts = [part for part in parts if part.tensors()]  # A call is known by its tensors, and a norm may have none.
    return parts + _vectors(model, {id(tensor) for part in parts for tensor in part.tensors().values()}, units)


def _vectors(model: nn.Module, taken: set[int], units: Units) -> list[Part]:
    """Return a part for each other parameter or buffer that has one long axis, is saved, and is one module's own."""
    tensors = [
        (name, module, key, tensor)
        for name, module in model.named_modules()
        for key, tensor in (*own_parameters(module).items(), *module.named_buffers(recurse=False))
    ]
    holders, parts = Counter(id(tensor) for *_, tensor in tensors), []
    free = set(map(id, model.state_dict(keep_vars=True).values())) - taken
    for name, module, key, tensor in tensors:
        is_free = id(tensor) in free and holders[id(tensor)] == 1 and tensor.layout == torch.strided
        if is_free and tensor.is_floating_point() and tensor.squeeze().ndim == 1 and tensor.numel():
            own, axis = units.new(tensor.numel()), tensor.shape.index(tensor.numel()) - tensor.ndim
            parts.append(Part(name, module, own, own, vector=key, axis=axis))
    return parts


def _is_resizable(layer: Layer) -> bool:
    is_known = isinstance(layer.adapter.module, (nn.Linear, *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS))
    return layer.is_replaceable and (is_known or layer.adapter.is_plain_product)


def _own_units(module: Any, is_layer: bool) -> int | None:
    """Return the number of units of a module that treats each alone."""
    if private.is_batch_or_instance_norm(module):
        return module.num_features
    if isinstance(module, nn.PReLU) and module.num_parameters > 1:
        return module.num_parameters
    if is_layer and isinstance(module, CONVOLUTIONS) and 1 < module.groups == module.in_channels == module.out_channels:
        return module.groups
    return None
