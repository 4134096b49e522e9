"""A model's output layers and tied parameters, by the names of its weights."""

import weakref
from collections.abc import Callable
from functools import cache

from torch import Tensor, nn

from ..._core.row_structure import RowStructure
from .._layers.adapter import LayerAdapter
from .._layers.find import Layer, take_inventory
from .._operations import unwrapped
from .dataflow import Dataflow, read_dataflow
from .module_tree import ModuleTree
from .norms import Norms, find_norms
from .output_layers import find_output_layers
from .tracing import trace

_MAX_NAMED = 4  # One warning names at most this many norms.


def structure_finder(model: nn.Module, layers: list[Layer]) -> Callable[[], RowStructure]:
    """Return a function that traces the model when it is first called. It keeps no module or weight alive."""
    untraced = _row_structure(model, layers, ModuleTree(model), Dataflow())
    # A wrapper is often made just for one call, so the reference is to the model inside it.
    inner = unwrapped(model)
    prefix = next(f"{name}.".lstrip(".") for name, module in model.named_modules() if module is inner)
    reference, names = weakref.ref(inner), set(untraced.tied_parameters)

    @cache
    def find() -> RowStructure:
        if (model := reference()) is None:
            return untraced
        layers = [layer for layer in take_inventory(model).layers if prefix + layer.name in names]
        if len(layers) < len(names):  # The model has lost some of its layers since `param_groups` saw it.
            return untraced
        tree = ModuleTree(model)
        return _row_structure(model, layers, tree, traced_dataflow(model, tree), prefix)

    return find


def traced_dataflow(model: nn.Module, tree: ModuleTree) -> Dataflow:
    """Trace the model, and return what that shows."""
    return read_dataflow(model, tree, *trace(model, tree))


def tied_parameters(layer: Layer, norms: Norms) -> list[Tensor]:
    """Return the biases, scales and shifts that must be zero with a layer's row, for that unit's output to be zero."""
    shape, adapter = layer.weight.shape, layer.adapter
    rows = (*shape[: adapter.stacked], shape[adapter.stacked + adapter.transposed])
    params = [each.bias for each in layer.adapters]
    # In a module with several weights, no single row decides a unit.
    if len(adapter.weight_names(adapter.module)) == 1:
        own = (norm for each in layer.adapters for norm in norms.tied.get(each.module, ()))
        params += [param for norm in own for param in norm.parameters(recurse=False)]
    return [param for param in dict.fromkeys(params) if param is not None and param.shape == rows]


def uncertain_norm_message(name: str, norms: list[nn.Module], tree: ModuleTree, prefix: str = "") -> str:
    """Return the warning for a weight that may feed one of these norms."""
    names = [prefix + tree.locations[norm].name for norm in norms[:_MAX_NAMED]] + ["..."] * (len(norms) > _MAX_NAMED)
    return (
        f"{name} may feed a norm ({', '.join(names)}), but that cannot be traced, so the norm is not tied to its rows; "
        "if it does, put the layer and its norm in one nn.Sequential"
    )


def _row_structure(
    model: nn.Module, layers: list[Layer], tree: ModuleTree, flow: Dataflow, prefix: str = ""
) -> RowStructure:
    names = {id(param): prefix + name for name, param in model.named_parameters()}
    norms = find_norms(tree, flow)
    output_layers, possible_output_layers = find_output_layers(tree, flow, normed=norms.tied)
    structure = RowStructure(set(), {}, {}, flow.failure)
    for layer in layers:
        name, messages = prefix + layer.name, []
        structure.tied_parameters[name] = [names[id(param)] for param in tied_parameters(layer, norms)]
        producers = {adapter.module for adapter in layer.adapters if _produces_outputs(adapter)}
        if producers & output_layers:
            structure.output_layers.add(name)
            continue
        if producers & possible_output_layers:
            messages.append(
                f"{name} may be an output layer, whose rows are outputs of the model; if it is, pass it in exclude"
            )
        if possible := norms.possible.get(layer.adapter.module):
            messages.append(uncertain_norm_message(name, possible, tree, prefix))
        if messages:
            structure.warnings[name] = ". ".join(messages)
    return structure


def _produces_outputs(adapter: LayerAdapter) -> bool:
    """Whether the weight's rows are its module's outputs, and do not go into another of that module's weights."""
    module = adapter.module
    if isinstance(module, nn.MultiheadAttention):
        return False
    if isinstance(module, nn.RNNBase):
        return adapter.name.removesuffix("_reverse").endswith(f"_l{module.num_layers - 1}")
    return not adapter.holds_experts or adapter.name == adapter.weight_names(module)[-1]
