"""Which of a model's matrices can be pruned, and why the others cannot."""

import difflib
import re
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from ..._core.wrappers import bare_name
from . import skipping
from .adapter import LayerAdapter, adapter_for
from .mixtures import CONTAINERS, Mixture, find_mixtures
from .skipping import Skipped
from .storage import Storage, named_matrices, nonzeros_of

_LORA = re.compile(r"lora_?(a|b|up|down|embedding_[ab])(\.|$)", re.IGNORECASE)
_WILDCARD = re.compile(r"[*?[]")


@dataclass(eq=False)
class Layer:
    """A weight that can be pruned.

    Attributes:
        adapters: One for each module that uses the weight, so more than one if it is tied.
        expert_key: A key that the corresponding weights of one mixture's experts share, such as all their up
            projections. It is None outside experts.
        last: Whether the weight belongs to the last registered layer.
    """

    name: str
    adapters: list[LayerAdapter]
    expert_key: Hashable | None = None
    last: bool = False

    @property
    def adapter(self) -> LayerAdapter:
        """The adapter that decides how the weight is read and written."""
        return self.adapters[0]

    @property
    def storage(self) -> Storage:
        return self.adapter.storage

    @property
    def weight(self) -> Tensor:
        return self.adapter.weight

    @property
    def is_replaceable(self) -> bool:
        """Whether it is one module's own dense parameter, so that an export may put another in its place."""
        is_own = len(self.adapters) == 1 and not self.storage.unsupported_reason
        return is_own and self.weight.layout == torch.strided

    def dead_rows(self) -> Tensor:
        """Return whether each of the weight's rows is all zero, in the shape of a bias."""
        return ~self.adapter.live_rows(nonzeros_of(self.name, self.storage))


@dataclass
class Inventory:
    """Each of a model's matrices once, in the order of registration.

    Attributes:
        layers: The matrices that can be pruned.
        skipped: The other matrices, each with the reason.
        mixtures: The model's mixtures of experts.
        excluded: The ids of the parameters, of any shape, that `exclude` names.
    """

    layers: list[Layer]
    skipped: list[Skipped]
    mixtures: list[Mixture]
    excluded: set[int]


def take_inventory(model: nn.Module, exclude: Iterable[str] | str = ()) -> Inventory:
    """Divide a model's matrices into those that can be pruned and those that are skipped."""
    matrices, mixtures = list(named_matrices(model)), find_mixtures(model)
    # Where a matrix has several reasons to be skipped, a later one overrides an earlier one.
    reasons = {id(router): skipping.ROUTER for mixture in mixtures for router in mixture.routers}
    reasons |= dict.fromkeys(_low_rank_adapters(model), skipping.ADAPTER)
    named = parameters_named(model, "exclude", [exclude] if isinstance(exclude, str) else exclude)
    excluded = set[int]().union(*named.values())
    reasons |= dict.fromkeys(excluded, skipping.EXCLUDED)
    reasons |= {id(storage.parameter): skipping.EMBEDDING for _, storage in matrices if _is_embedding(storage)}

    expert_keys = _expert_keys(mixtures)
    layers: dict[int, Layer] = {}
    skipped: dict[int, Skipped] = {}
    last = None
    for name, storage in matrices:
        key, adapter = id(storage.parameter), adapter_for(storage.module, storage.name)
        if adapter is not None and reasons.get(key) not in (skipping.ADAPTER, skipping.ROUTER):
            last = key
        if adapter is None or key in reasons:
            reason = reasons.get(key) or storage.unsupported_reason or skipping.unknown_kind(storage)
            skipped.setdefault(key, Skipped(name, storage, reason))
        else:
            expert_key = key if adapter.holds_experts else expert_keys.get(key)
            layers.setdefault(key, Layer(name, [], expert_key)).adapters.append(adapter)
    if last in layers:
        layers[last].last = True
    rest = [matrix for key, matrix in skipped.items() if key not in layers]
    return Inventory(list(layers.values()), rest, mixtures, excluded)


def _is_embedding(storage: Storage) -> bool:
    return isinstance(storage.module, nn.Embedding | nn.EmbeddingBag) and storage.name == "weight"


def _low_rank_adapters(model: nn.Module) -> set[int]:
    """Return the ids of the parameters that peft has added, and of those that have LoRA's usual names."""
    found = {id(param) for name, param in model.named_parameters() if _LORA.search(name)}
    for module in model.modules():
        prefixes = tuple(f"{name}." for name in getattr(type(module), "adapter_layer_names", ()))
        if prefixes:
            found |= {id(param) for name, param in module.named_parameters() if name.startswith(prefixes)}
    return found


def _expert_keys(mixtures: list[Mixture]) -> dict[int, Hashable]:
    """Return `Layer.expert_key` by the id of each parameter of the experts that are separate modules."""
    containers = [experts for mixture in mixtures for experts in mixture.experts if isinstance(experts, CONTAINERS)]
    return {
        id(param): (container, name)
        for container in containers
        for expert in container.children()
        for name, param in expert.named_parameters()
    }


def parameters_named(model: nn.Module, argument: str, patterns: Iterable[str]) -> dict[str, set[int]]:
    """Return the ids of the parameters that each name or pattern matches. An error calls the patterns `argument`."""
    params: dict[str, Tensor] = dict(model.named_parameters(remove_duplicate=False))
    params |= {name: storage.parameter for name, storage in named_matrices(model)}
    params = {bare_name(name): param for name, param in params.items()} | params
    names, matches = sorted(params), {}
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise ValueError(f"{argument} must list names, got {pattern!r}; take them from model.named_modules()")
        matches[pattern] = {id(params[name]) for name in _matching(names, pattern)}
        if not matches[pattern]:
            near = difflib.get_close_matches(pattern, [name for name, _ in model.named_modules() if name], cutoff=0)
            raise ValueError(
                f"{argument} has {pattern!r}, which matches no module or parameter; the nearest are {near}"
            )
    return matches


def _matching(names: list[str], pattern: str) -> list[str]:
    """Return those of the sorted names that a pattern matches. Only names with its literal prefix are tested."""
    start = _WILDCARD.split(pattern)[0]
    if start == pattern:
        return _with_prefix(names, pattern, None) + _with_prefix(names, f"{pattern}.", len(pattern) + 1)
    near = _with_prefix(names, start, len(start))
    return [name for name in near if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")]


def _with_prefix(names: list[str], start: str, length: int | None) -> list[str]:
    """Return those of the sorted names for which `name[:length] == start`, by bisection."""
    return names[bisect_left(names, start) : bisect_right(names, start, key=lambda name: name[:length])]
