"""The dependency graph of a model's units: which are coupled, which must stay, and which modules have them."""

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
    """Integer ids for units, and the constraints on removing them. All its tensors are on the CPU.

    Attributes:
        protected: Units that must stay, each with the reason if a user would want to know of it.
        head_splits: Units that are split into heads, each with the reason why a dead one in a live head stays.
        query_groups: For each grouped-query attention, its query heads as (groups, heads in each), and the head of keys
            or values of each group.
    """

    def __init__(self) -> None:
        self.protected: list[tuple[Tensor, str | None]] = []
        self.head_splits: list[tuple[Tensor, str]] = []
        self.query_groups: list[tuple[Tensor, Tensor]] = []
        self._count = 0
        self._couplings = [self.new(0).view(2, 0)]

    def new(self, count: int) -> Tensor:
        """Return the ids of `count` new units."""
        self._count += count
        return torch.arange(self._count - count, self._count, device="cpu")

    def couple(self, first: Tensor, second: Tensor) -> None:
        """Require that `first[i]` and `second[i]` are removed together or not at all, for each i."""
        self._couplings.append(torch.stack([first, second]))

    def protect(self, units: Tensor, reason: str | None = None) -> None:
        """Require that these units stay."""
        self.protected.append((units, reason))

    def components(self, together: Iterable[Tensor] = ()) -> Tensor:
        """Return each unit's connected component, as the lowest id among all the units that are coupled to it.

        All the units of each tensor in `together` count as coupled too.
        """
        more = [torch.stack([units, units[:1].expand_as(units)]) for units in together]
        couplings, lowest = torch.cat(self._couplings + more, 1), torch.arange(self._count, device="cpu")
        while not torch.equal(lowest[couplings[0]], lowest[couplings[1]]):
            ends = lowest[couplings]
            lowest.scatter_reduce_(0, ends.flatten(), ends.amin(0).repeat(2), "amin")
            while not torch.equal(lowest, lowest[lowest]):
                lowest = lowest[lowest]
        return lowest


@dataclass(eq=False)
class ResizablePart:
    """A module that can be resized, or one vector of a module.

    Attributes:
        outputs: The ids of its output units.
        inputs: The ids of its input units. They are the same as `outputs` if it treats each unit alone.
        adapter: The adapter of a layer that mixes its inputs. Norms and depthwise convolutions have None.
        constants: The value of each input that is the same for any batch and position, and NaN for the others.
        is_padded: Whether a constant input has another effect at the edges, so that no bias can replace it.
        vector: The vector's name, if the part is one, such as the scale of a custom norm.
        axis: The axis of the units in the tensors of a part that has no adapter. A vector's is counted from the end.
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


def find_parts(model: nn.Module, layers: list[Layer], units: Units) -> list[ResizablePart]:
    """Return the parts that can be resized, each with new ids from `units`."""
    adapters = {layer.adapter.module: layer.adapter for layer in layers if _is_resizable(layer)}
    parts = []
    for name, module in model.named_modules():
        if (count := _own_units(module, module in adapters)) is not None:
            own = units.new(count)
            parts.append(ResizablePart(name, module, own, own))
        elif module in adapters and adapters[module].count == 1:
            outputs, inputs = adapters[module].out_and_in(adapters[module].weight.shape)
            parts.append(ResizablePart(name, module, units.new(outputs), units.new(inputs), adapters[module]))
    # A part's call is recognised by its tensors, and a norm may have none.
    parts = [part for part in parts if part.tensors()]
    return parts + _vectors(model, {id(tensor) for part in parts for tensor in part.tensors().values()}, units)


def _vectors(model: nn.Module, taken: set[int], units: Units) -> list[ResizablePart]:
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
            parts.append(ResizablePart(name, module, own, own, vector=key, axis=axis))
    return parts


def _is_resizable(layer: Layer) -> bool:
    is_known = isinstance(layer.adapter.module, (nn.Linear, *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS))
    return layer.is_replaceable and (is_known or layer.adapter.is_plain_product)


def _own_units(module: Any, is_layer: bool) -> int | None:
    """Return the number of units of a module that treats each unit alone, and None for any other module."""
    if private.is_batch_or_instance_norm(module):
        return module.num_features
    if isinstance(module, nn.PReLU) and module.num_parameters > 1:
        return module.num_parameters
    if is_layer and isinstance(module, CONVOLUTIONS) and 1 < module.groups == module.in_channels == module.out_channels:
        return module.groups
    return None
