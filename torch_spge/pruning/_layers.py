"""Which of a model's weights can be pruned."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
TRANSPOSED_CONVOLUTIONS = nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d
PROJECTIONS = "in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight"


@dataclass(eq=False)
class Layer:
    """A weight, and the modules that hold it: more than one if it is tied.

    Attributes:
        transposed: Whether its first dimension runs over inputs, not outputs.
        last: Whether it belongs to the last registered layer.
    """

    name: str
    weight: nn.Parameter
    holders: list[tuple[nn.Module, str]]
    transposed: bool
    last: bool = False


def find_layers(model: nn.Module, exclude: Iterable[str] | str = ()) -> list[Layer]:
    """Return the prunable weights in the order of registration, each once."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}; pass the model, not its parameters")
    excluded = _excluded(model, [exclude] if isinstance(exclude, str) else list(exclude))
    layers: dict[int, Layer] = {}
    last = None
    for prefix, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            excluded.add(id(module.weight))
        for attribute, weight in module.named_parameters(recurse=False, remove_duplicate=False):
            if _is_weight(module, attribute):
                if isinstance(weight, nn.UninitializedParameter):
                    raise ValueError(
                        f"the lazy layer {prefix!r} has no shape yet; run one batch through the model first"
                    )
                transposed = is_conv1d(module) or isinstance(module, TRANSPOSED_CONVOLUTIONS)
                last = layers.setdefault(id(weight), Layer(f"{prefix}.{attribute}".lstrip("."), weight, [], transposed))
                last.holders.append((module, attribute))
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
    groups: dict[Any, dict[str, Any]] = {}
    for layer in layers:
        flags = {"sparse": True, "transposed": layer.transposed, "last": layer.last}
        group = groups.setdefault((layer.transposed, layer.last), {"params": [], "layer_names": [], **flags})
        group["params"].append(layer.weight)
        group["layer_names"].append(layer.name)
    taken = {id(layer.weight) for layer in layers}
    # The names are not under torch's "param_names", which would force names on every group added later.
    if dense := {name: param for name, param in model.named_parameters() if id(param) not in taken}:
        groups[None] = {
            "params": list(dense.values()),
            "layer_names": list(dense),
            "sparse": False,
            "weight_decay": 0.0,
        }
    return list(groups.values())


def is_conv1d(module: nn.Module) -> bool:
    """Whether this is Hugging Face's Conv1D: a linear layer whose weight is (in, out)."""
    return any(kind.__name__ == "Conv1D" for kind in type(module).__mro__) and hasattr(module, "nf")


def _is_weight(module: nn.Module, attribute: str) -> bool:
    if isinstance(module, nn.MultiheadAttention):
        return attribute in PROJECTIONS
    linear = isinstance(module, (nn.Linear, *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS)) or is_conv1d(module)
    return linear and attribute == "weight"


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
