"""The share of zeros that each layer is to have: one for all, or a mapping from names."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NoReturn

from torch import nn

from .._thresholds.patterns import Pattern, as_pattern, as_share
from ._layer_solver import check_request
from ._layers.find import Inventory, Layer, parameters_named
from ._layers.skipping import EXCLUDED, Skipped

Sparsity = float | Mapping[str, float]


def checked_sparsity(sparsity: Sparsity, pattern: str | None) -> tuple[Sparsity, Pattern]:
    """Return the shares as floats, and the pattern. In a mapping, a share of 0 goes with any pattern."""
    if isinstance(sparsity, list | tuple):
        raise ValueError(f"sparsity must be a share or a mapping from names to shares, got {sparsity!r}; pass a dict")
    if not isinstance(sparsity, Mapping):
        return check_request(sparsity, pattern)
    if not sparsity:
        raise ValueError("sparsity is an empty mapping; map names or patterns to shares, as in {'*.mlp.*': 0.7}")
    shares = {key: as_share(f"sparsity[{key!r}]", share) for key, share in sparsity.items()}
    for key in filter(shares.__getitem__, shares):
        check_request(shares[key], pattern, f"sparsity[{key!r}]")
    return shares, as_pattern(pattern)


def assign_shares(model: nn.Module, inventory: Inventory, sparsity: Sparsity) -> tuple[Inventory, dict[Layer, float]]:
    """Return the inventory, in which all without a share counts as excluded, and the share of each other layer."""
    if not isinstance(sparsity, Mapping):
        return inventory, dict.fromkeys(inventory.layers, sparsity)
    named = parameters_named(model, "sparsity", sparsity)
    weights = {id(layer.weight) for layer in inventory.layers}
    keys = defaultdict(list)  # Those that name each weight.
    for key in sparsity:
        if sparsity[key] and not named[key] & weights:
            _refuse_key(key, named[key], inventory)
        for weight in named[key] & weights:
            keys[weight].append(key)
    shares = {layer: _share(layer, keys[id(layer.weight)], sparsity, named) for layer in inventory.layers}
    shares = {layer: share for layer, share in shares.items() if share}
    if not shares:
        raise ValueError(f"sparsity gives no layer a share above 0, got {sparsity!r}; give one to the layers to prune")
    dense = [Skipped(layer.name, layer.storage, EXCLUDED) for layer in inventory.layers if layer not in shares]
    spared = inventory.excluded | _without_a_share(model, shares, sparsity, named)
    return replace(inventory, layers=list(shares), skipped=inventory.skipped + dense, excluded=spared), shares


def _without_a_share(
    model: nn.Module, layers: Iterable[Layer], sparsity: Mapping[str, float], named: dict[str, set[int]]
) -> set[int]:
    """Return the ids of the parameters that no key names or a share of 0 does, but for the pruned modules' own."""
    chosen = set[int]().union(*(named[key] for key in sparsity if sparsity[key]))
    chosen = chosen.difference(*(named[key] for key in sparsity if not sparsity[key]))
    chosen |= {id(param) for layer in layers for param in layer.adapter.module.parameters(recurse=False)}
    return set(map(id, model.parameters())) - chosen


def _refuse_key(key: str, params: set[int], inventory: Inventory) -> NoReturn:
    reasons = (matrix.reason for matrix in inventory.skipped if id(matrix.storage.parameter) in params)
    reason = next(reasons, "it holds no matrix")
    raise ValueError(f"sparsity has {key!r}, which names no layer that can be pruned: {reason}. Leave that key out")


def _share(layer: Layer, keys: list[str], sparsity: Mapping[str, float], named: dict[str, set[int]]) -> float:
    """Of the keys that name a layer, the narrowest counts: the one that names only a part of what the others do."""
    narrowest = {key: sparsity[key] for key in keys if not any(named[other] < named[key] for other in keys)}
    if len(set(narrowest.values())) > 1:
        raise ValueError(
            f"sparsity gives {layer.name} several shares, {narrowest}, and no key is narrower than the others; "
            f"add a key for what they have in common, such as {layer.name!r}"
        )
    return next(iter(narrowest.values()), 0.0)
