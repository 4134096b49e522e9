"""The `sparsity` argument as a share for each layer or group of units: one number for all, or a mapping from names."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NoReturn

from torch import nn

from .._thresholds.patterns import as_share
from ._layer_solver import check_request
from ._layers.find import Inventory, Layer, parameters_named
from ._layers.skipping import EXCLUDED, Skipped

Sparsity = float | Mapping[str, float]

UNIT_PATTERNS = "rows", "heads"


def checked_sparsity(sparsity: Sparsity, pattern: str | None) -> Sparsity:
    """Return the shares as floats, if they suit the pattern. In a mapping, a share of 0 goes with any."""
    if isinstance(sparsity, list | tuple):
        raise ValueError(f"sparsity must be a share or a mapping from names to shares, got {sparsity!r}; pass a dict")
    is_known = pattern is None or (
        isinstance(pattern, str) and (pattern in (*UNIT_PATTERNS, "columns") or ":" in pattern)
    )
    if not is_known:
        raise ValueError(f"pattern must be None, 'rows', 'heads' or 'N:M' such as '2:4', got {pattern!r}")
    of_weights = None if pattern in UNIT_PATTERNS else pattern
    if not isinstance(sparsity, Mapping):
        return check_request(sparsity, of_weights)[0]
    if not sparsity:
        raise ValueError("sparsity is an empty mapping; map names or patterns to shares, as in {'*.mlp.*': 0.7}")
    shares = {key: as_share(f"sparsity[{key!r}]", share) for key, share in sparsity.items()}
    for key in filter(shares.__getitem__, shares):
        check_request(shares[key], of_weights, f"sparsity[{key!r}]")
    return shares


def assign_shares(model: nn.Module, inventory: Inventory, sparsity: Sparsity) -> tuple[Inventory, dict[Layer, float]]:
    """Return the inventory, with each layer that has no share excluded, and the share of each remaining layer."""
    if not isinstance(sparsity, Mapping):
        return inventory, dict.fromkeys(inventory.layers, sparsity)
    named = parameters_named(model, "sparsity", sparsity)
    weights = {id(layer.weight) for layer in inventory.layers}
    keys = defaultdict(list)  # Each weight's id maps to the keys that name it.
    for key in sparsity:
        if sparsity[key] and not named[key] & weights:
            _refuse_key(key, named[key], inventory)
        for weight in named[key] & weights:
            keys[weight].append(key)
    shares = {
        layer: _only_share(layer.name, _narrowest(keys[id(layer.weight)], sparsity, named))
        for layer in inventory.layers
    }
    shares = {layer: share for layer, share in shares.items() if share}
    if not shares:
        raise ValueError(f"sparsity gives no layer a share above 0, got {sparsity!r}; give one to the layers to prune")
    dense = [Skipped(layer.name, layer.storage, EXCLUDED) for layer in inventory.layers if layer not in shares]
    excluded_ids = inventory.excluded | _without_a_share(model, shares, sparsity, named)
    return replace(inventory, layers=list(shares), skipped=inventory.skipped + dense, excluded=excluded_ids), shares


def _without_a_share(
    model: nn.Module, layers: Iterable[Layer], sparsity: Mapping[str, float], named: dict[str, set[int]]
) -> set[int]:
    """Return the ids of the parameters that no key names, or that a key with a share of 0 names.

    The parameters of the pruned layers' own modules are never among them.
    """
    chosen = set[int]().union(*(named[key] for key in sparsity if sparsity[key]))
    chosen = chosen.difference(*(named[key] for key in sparsity if not sparsity[key]))
    chosen |= {id(param) for layer in layers for param in layer.adapter.module.parameters(recurse=False)}
    return set(map(id, model.parameters())) - chosen


def _refuse_key(key: str, params: set[int], inventory: Inventory) -> NoReturn:
    reasons = (matrix.reason for matrix in inventory.skipped if id(matrix.storage.parameter) in params)
    reason = next(reasons, "it holds no matrix")
    raise ValueError(f"sparsity has {key!r}, which names no layer that can be pruned: {reason}. Leave that key out")


def _narrowest(keys: list[str], sparsity: Mapping[str, float], named: dict[str, set[int]]) -> dict[str, float]:
    """Return the most specific keys, with their shares. A key overrides any that names a strict superset of it."""
    return {key: sparsity[key] for key in keys if not any(named[other] < named[key] for other in keys)}


def _only_share(name: str, shares: dict[str, float]) -> float:
    if len(set(shares.values())) > 1:
        raise ValueError(
            f"sparsity gives {name} several shares, {shares}, and no key is narrower than the others; "
            f"add a key for what they have in common, such as {name!r}"
        )
    return next(iter(shares.values()), 0.0)


class UnitShares:
    """The share of each group of units to remove. The name of a producer or of a consumer of the units sets it."""

    def __init__(self, model: nn.Module, sparsity: Sparsity, excluded: set[int]) -> None:
        self._model, self._sparsity, self._excluded = model, sparsity, excluded
        self._named = parameters_named(model, "sparsity", sparsity) if isinstance(sparsity, Mapping) else {}
        self._used: set[str] = set()

    def of(self, producers: Collection[Layer], consumers: Collection[Layer], all_producers: Collection[Layer]) -> float:
        """Return the share of the units between these producers and consumers.

        A consumer may also be in `all_producers`. Where keys disagree, the key of such a layer is taken to mean the
        units that it produces, and not these.
        """
        layers = [*producers, *consumers]
        if any(id(layer.weight) in self._excluded for layer in layers):
            return 0.0
        if not isinstance(self._sparsity, Mapping):
            return self._sparsity
        keys = self._keys(layers)
        shares = _narrowest(keys, self._sparsity, self._named)
        if not all(shares.values()):
            self._used.update(key for key in keys if key not in shares)
            return 0.0
        self._used.update(keys)
        own = self._keys([*producers, *(consumer for consumer in consumers if consumer not in all_producers)])
        shares = {key: share for key, share in shares.items() if key in own} or shares
        if len(set(shares.values())) > 1 and not set.intersection(*(self._named[key] for key in shares)):
            raise ValueError(
                f"sparsity gives the units of {layers[0].name} several shares, {shares}; the layers that make and "
                "read the same units take one share, so name only one of them"
            )
        return _only_share(layers[0].name, shares)

    def refuse_unused_keys(self, noun: str) -> None:
        """Refuse a key whose share is above 0 and has been given to no units."""
        for key, share in self._sparsity.items() if isinstance(self._sparsity, Mapping) else ():
            if share and key not in self._used:
                raise ValueError(
                    f"sparsity has {key!r}, which names no layer with {noun} that can go, or only excluded ones. "
                    "Leave that key out"
                )

    def excluded_ids(self, layers: list[Layer]) -> set[int]:
        """Return the ids of the parameters that must stay as they are, when these layers are pruned."""
        if not isinstance(self._sparsity, Mapping):
            return self._excluded
        return self._excluded | _without_a_share(self._model, layers, self._sparsity, self._named)

    def _keys(self, layers: list[Layer]) -> list[str]:
        return [key for key, params in self._named.items() if any(id(layer.weight) in params for layer in layers)]
