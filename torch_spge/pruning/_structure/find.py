"""A model's heads and tied parameters, by the names of its weights."""

import weakref
from collections.abc import Callable
from functools import cache

from torch import Tensor, nn

from ..._core.row_structure import RowStructure
from .._layers.adapter import LayerAdapter
from .._layers.find import Layer, take_inventory
from .._operations import unwrapped
from .dataflow import Dataflow, read_dataflow
from .heads import find_heads
from .norms import Norms, find_norms
from .outline import Outline
from .tracing import trace

_MOST_NAMED = 4  # The most norms that one doubt names.


def structure_finder(model: nn.Module, layers: list[Layer]) -> Callable[[], RowStructure]:
    """Return a function that traces the model when it is first called. It keeps no module or weight alive."""
    untraced = _structure(model, layers, Outline(model), Dataflow())
    # A wrapper is often made just for one call, so the reference is to the model inside it.
    inner = unwrapped(model)
    prefix = next(f"{name}.".lstrip(".") for name, module in model.named_modules() if module is inner)
    reference, names = weakref.ref(inner), set(untraced.tied_parameters)

    @cache
    def find() -> RowStructure:
        if (model := reference()) is None:
            return untraced
        layers = [layer for layer in take_inventory(model).layers if prefix + layer.name in names]
        if len(layers) < len(names):  # The model has been rebuilt since.
            return untraced
        outline = Outline(model)
        return _structure(model, layers, outline, traced_dataflow(model, outline), prefix)

    return find


def traced_dataflow(model: nn.Module, outline: Outline) -> Dataflow:
    """Trace the model, and return what that shows."""
    return read_dataflow(model, outline, *trace(model, outline))


def tied_parameters(layer: Layer, norms: Norms) -> list[Tensor]:
    """Return the biases, scales and shifts that must be zero with a layer's row, for its unit to put out nothing."""
    shape, adapter = layer.weight.shape, layer.adapter
    rows = (*shape[: adapter.stacked], shape[adapter.stacked + adapter.transposed])
    params = [each.bias for each in layer.adapters]
    if len(adapter.weight_names(adapter.module)) == 1:  # Among several weights, no one row decides a unit.
        own = (norm for each in layer.adapters for norm in norms.tied.get(each.module, ()))
        params += [param for norm in own for param in norm.parameters(recurse=False)]
    return [param for param in dict.fromkeys(params) if param is not None and param.shape == rows]


def norm_doubt(name: str, norms: list[nn.Module], outline: Outline, prefix: str = "") -> str:
    """Return the sentence for a weight whose norm is not known."""
    names = [prefix + outline.places[norm].name for norm in norms[:_MOST_NAMED]] + ["..."] * (len(norms) > _MOST_NAMED)
    return (
        f"{name} may feed a norm ({', '.join(names)}), but that cannot be traced, so the norm is not tied to its rows; "
        "if it does, put the layer and its norm in one nn.Sequential"
    )


def _structure(
    model: nn.Module, layers: list[Layer], outline: Outline, flow: Dataflow, prefix: str = ""
) -> RowStructure:
    names = {id(param): prefix + name for name, param in model.named_parameters()}
    norms = find_norms(outline, flow)
    heads, possible_heads = find_heads(outline, flow, normed=norms.tied)
    structure = RowStructure(set(), {}, {}, flow.failure)
    for layer in layers:
        name, doubts = prefix + layer.name, []
        structure.tied_parameters[name] = [names[id(param)] for param in tied_parameters(layer, norms)]
        makers = {adapter.module for adapter in layer.adapters if _makes_outputs(adapter)}
        if makers & heads:
            structure.output_layers.add(name)
            continue
        if makers & possible_heads:
            doubts.append(f"{name} may be a head, whose rows are outputs of the model; if it is, pass it in exclude")
        if possible := norms.possible.get(layer.adapter.module):
            doubts.append(norm_doubt(name, possible, outline, prefix))
        if doubts:
            structure.warnings[name] = ". ".join(doubts)
    return structure


def _makes_outputs(adapter: LayerAdapter) -> bool:
    """Whether the weight's rows are its module's outputs, and do not go into another of that module's weights."""
    module = adapter.module
    if isinstance(module, nn.MultiheadAttention):
        return False
    if isinstance(module, nn.RNNBase):
        return adapter.name.removesuffix("_reverse").endswith(f"_l{module.num_layers - 1}")
    return not adapter.holds_experts or adapter.name == adapter.weight_names(module)[-1]
