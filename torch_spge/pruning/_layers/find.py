"""Which of a model's weights can be pruned."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from .adapter import LayerAdapter, adapters_of


@dataclass(eq=False)
class Layer:
    """A weight, and an adapter for each module that uses it: more than one if it is tied.

    Attributes:
        last: Whether it belongs to the last registered layer.
    """

    name: str
    weight: nn.Parameter
    adapters: list[LayerAdapter]
    last: bool = False

    @property
    def adapter(self) -> LayerAdapter:
        """The adapter that decides how the weight is read and written."""
        return self.adapters[0]


def find_layers(model: nn.Module, exclude: Iterable[str] | str = ()) -> list[Layer]:
    """Return the prunable weights in the order of registration, each once."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}; pass the model, not its parameters")
    excluded = _excluded(model, [exclude] if isinstance(exclude, str) else list(exclude))
    excluded |= {id(module.weight) for module in model.modules() if isinstance(module, nn.Embedding | nn.EmbeddingBag)}
    layers: dict[int, Layer] = {}
    last = None
    for name, adapter in _named_adapters(model):
        last = layers.setdefault(id(adapter.weight), Layer(name, adapter.weight, []))
        last.adapters.append(adapter)
    if last is not None:
        last.last = True
    return [layer for key, layer in layers.items() if key not in excluded and layer.weight.numel()]


def param_groups(model: nn.Module, exclude: Iterable[str] = ()) -> list[dict[str, Any]]:
    """Return groups for `AdaSPGE`: weights of linear and convolution layers sparse, all else dense and without decay.

    Biases, norms, embeddings, weights tied to an embedding and frozen weights stay dense.

    Args:
        model: Any module.
        exclude: Names of modules or parameters to keep dense, in full or as patterns such as "*.attn.*".

    Example:
        >>> [group["layer_names"] for group in param_groups(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 1)))]
        [['0.weight'], ['1.weight'], ['0.bias', '1.bias']]
    """
    layers = [layer for layer in find_layers(model, exclude) if layer.weight.requires_grad]
    alike: dict[tuple[bool, bool, bool], dict[str, nn.Parameter]] = defaultdict(dict)
    for layer in layers:
        alike[layer.adapter.transposed, layer.adapter.stacked, layer.last][layer.name] = layer.weight
    groups = []
    for (transposed, stacked, last), weights in alike.items():
        groups.append(_group(weights, sparse=True, transposed=transposed, last=last))
        if stacked:  # Format 1 has no such key, so only the groups that need it get it.
            groups[-1]["stacked"] = True
    taken = {id(layer.weight) for layer in layers}
    if dense := {name: param for name, param in model.named_parameters() if id(param) not in taken}:
        groups.append(_group(dense, sparse=False, weight_decay=0.0))
    return groups


def _group(params: dict[str, nn.Parameter], **options: Any) -> dict[str, Any]:
    # The names are not under torch's "param_names", which would force names on every group added later.
    return {"params": list(params.values()), "layer_names": list(params), **options}


def _named_adapters(model: nn.Module) -> Iterator[tuple[str, LayerAdapter]]:
    """Yield each adapter in the model, with its weight's full name."""
    claimed = set()
    for prefix, module in model.named_modules():
        if module in claimed:
            continue
        for adapter in adapters_of(module):
            if isinstance(adapter.weight, nn.UninitializedParameter):
                raise ValueError(f"the lazy layer {prefix!r} has no shape yet; run one batch through the model first")
            holder, _, _ = adapter.name.rpartition(".")
            claimed.add(module.get_submodule(holder))
            yield f"{prefix}.{adapter.name}".lstrip("."), adapter


def _excluded(model: nn.Module, patterns: list[str]) -> set[int]:
    params = dict(model.named_parameters(remove_duplicate=False))
    excluded = set()
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise ValueError(f"exclude must list names, got {pattern!r}; take them from model.named_modules()")
        matches = {
            id(p) for name, p in params.items() if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")
        }
        if not matches:
            near = difflib.get_close_matches(pattern, [name for name, _ in model.named_modules() if name], cutoff=0)
            raise ValueError(f"exclude has {pattern!r}, which matches no module or parameter; the nearest are {near}")
        excluded |= matches
    return excluded
