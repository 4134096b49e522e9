"""A model's parameters, grouped for our optimizers."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torch import nn

from .._core import sharding
from .._core.row_structure import register
from ._layers.find import Layer, take_inventory
from ._layers.skipping import Skipped, skipped_message
from ._topology.find import structure_finder


def param_groups(model: nn.Module, exclude: Iterable[str] = ()) -> list[dict[str, Any]]:
    """Return groups for `SPGE` or `AdaSPGE`: the layers' weights sparse, all else dense and without decay.

    The layers are the linear, convolution, attention, recurrent and expert ones. A frozen one joins the schedule once
    it is unfrozen. Biases, norms, embeddings, weights tied to an embedding, routers and LoRA adapters stay dense. It
    warns if a layer, or a real share of the weights, cannot be made sparse.

    Args:
        model: Any module.
        exclude: Names of modules or parameters to keep dense, in full or as patterns such as "*.attn.*". A module's
            name covers all in it.

    Experts:
        - They are a `ModuleList` or `ModuleDict` with "expert" in its name, or beside a router with an output for each.
          The router is the sibling named `gate`, `gating`, `switch` or `router`, or else a linear one of that width.
        - A parameter of three dimensions holds fused experts if its name or its module's class says "expert", the class
          says "MoE" or "mixture", or the module has `num_experts`. For a pattern in training, give your own module
          `is_transposed = True` if they are (experts, in, out).

    Training by rows:
        - Output layers stay whole, and the target is a share of the others' weights. A unit's bias, and the batch or
          instance norm that its layer alone feeds, go to zero with it. Both are found by tracing a copy of the model
          symbolically, in training mode, with optional arguments at their defaults.
        - A layer is an output layer if no layer is downstream, or its output is returned without passing a layer, a
          matrix product or a sum with another activation. One that the trace never calls is pruned, with a warning.
        - The trace has no shapes, so a `BatchNorm1d` over tokens is tied by mistake if they are as many as the layer's
          outputs. Exclude that layer.
        - Where a `forward` needs a real tensor, as `len` and a loop do, widths, names and order decide, and a guess
          gets a warning. That can miss an output layer with an ordinary name and a norm: exclude it. It also misreads a
          module of one layer and one norm that uses the norm first but registers it last.

    Example:
        >>> [group["layer_names"] for group in param_groups(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 1)))]
        [['0.weight'], ['1.weight'], ['0.bias', '1.bias']]
    """
    sharding.reshard(model)
    inventory = take_inventory(model, exclude)
    layers = [layer for layer in inventory.layers if not layer.storage.unsupported_reason]
    failed = [
        Skipped(layer.name, layer.storage, why)
        for layer in inventory.layers
        if (why := layer.storage.unsupported_reason)
    ]
    size = sum(layer.weight.numel() for layer in layers)
    if message := skipped_message("param_groups", size, inventory.skipped, failed):
        warnings.warn(message, stacklevel=2)

    register([layer.weight for layer in layers], structure_finder(model, layers))
    alike: dict[tuple[bool, bool, bool], list[Layer]] = defaultdict(list)
    for layer in layers:
        alike[layer.adapter.transposed, layer.adapter.stacked, layer.last].append(layer)
    groups = []
    for (transposed, stacked, last), members in alike.items():
        group = _group({layer.name: layer.weight for layer in members}, sparse=True, transposed=transposed, last=last)
        if stacked:  # Saved states of format 1 have no such key, so only the groups that need it get it.
            group["stacked"] = True
        groups.append(group)
    taken = {id(layer.weight) for layer in layers}
    if dense := {name: param for name, param in model.named_parameters() if id(param) not in taken}:
        groups.append(_group(dense, sparse=False, weight_decay=0.0))
    return groups


def _group(params: dict[str, Any], **options: Any) -> dict[str, Any]:
    # The names are not under torch's "param_names", which would force names on every group added later.
    return {"params": list(params.values()), "layer_names": list(params), **options}
