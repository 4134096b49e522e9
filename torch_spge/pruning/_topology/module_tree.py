"""What can be seen of a model without running it: its layers and norms, with their names and widths."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from ..._core import private
from .._layers.adapter import LayerAdapter, adapter_for
from .._layers.convolution import Convolution
from .._layers.mixtures import CONTAINERS
from .._layers.storage import named_matrices


@dataclass(frozen=True)
class Location:
    """Where a module was registered.

    Attributes:
        name: Its full name.
        index: Its position among all the model's modules.
        parent: The module that holds it.
        owner: The nearest module around it that is not a `ModuleList` or a `ModuleDict`, or else the model.
        local_name: Its name within the owner.
    """

    name: str
    index: int
    parent: nn.Module | None
    owner: nn.Module | None
    local_name: str


class ModuleTree:
    """A model's modules, each in the order of registration.

    Attributes:
        locations: Where each module was registered.
        widths: The numbers of inputs and of outputs of each module that is a layer, pruned or not.
        norms: The number of units of each batch or instance norm that has a scale or a shift.
        with_layers: The layers, and the modules that have one inside.
    """

    def __init__(self, model: nn.Module) -> None:
        self.locations = {model: Location("", 0, None, None, "")}
        self._add_children(model)
        self.widths: dict[nn.Module, tuple[int, int]] = {}
        for _, storage in named_matrices(model):
            if (adapter := adapter_for(storage.module, storage.name)) is not None:
                inputs, outputs = _widths(adapter)
                # A module with several weights takes the first one's inputs, and gives the last one's outputs.
                self.widths[storage.module] = self.widths.get(storage.module, (inputs,))[0], outputs
        self.norms = {module: units for module in self.locations if (units := _norm_units(module))}
        self.with_layers: set[nn.Module] = set(self.widths)
        for module, location in reversed(self.locations.items()):
            if module in self.with_layers and location.parent is not None:
                self.with_layers.add(location.parent)

    def _add_children(self, parent: nn.Module) -> None:
        above = self.locations[parent]
        for name, child in parent.named_children():
            if child not in self.locations:
                is_listed = isinstance(parent, CONTAINERS) and above.owner is not None
                owner, local_name = (above.owner, f"{above.local_name}.{name}") if is_listed else (parent, name)
                full_name = f"{above.name}.{name}".lstrip(".")
                self.locations[child] = Location(full_name, len(self.locations), parent, owner, local_name)
                self._add_children(child)


def is_sequential(module: nn.Module | None) -> bool:
    """Whether the module calls its children in the order of their registration."""
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def _widths(adapter: LayerAdapter) -> tuple[int, int]:
    module = adapter.module
    if isinstance(module, nn.RNNBase):
        return module.input_size, (module.proj_size or module.hidden_size) * (1 + module.bidirectional)
    if isinstance(module, nn.RNNCellBase):
        return module.input_size, module.hidden_size
    if isinstance(adapter, Convolution):
        return module.in_channels, module.out_channels
    outputs, inputs = adapter.out_and_in(adapter.weight.shape[adapter.stacked :])
    return inputs, outputs


def _norm_units(module: Any) -> int:
    return module.num_features if private.is_batch_or_instance_norm(module) and module.affine else 0
