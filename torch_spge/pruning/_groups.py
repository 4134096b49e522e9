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
        exclude: Names of modules or parameters to keep dense, in full or as patterns such as "*.attn.*".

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
