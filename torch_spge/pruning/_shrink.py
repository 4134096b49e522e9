"""Removing dead units from a chain of layers."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ._layers.convolution import CONVOLUTIONS

# Modules that treat each unit alone, and hold nothing for it.
_POINTWISE = (
    *(nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.SELU, nn.CELU, nn.GELU, nn.SiLU, nn.Mish, nn.Softplus, nn.Softsign),
    *(nn.Tanh, nn.Sigmoid, nn.Hardtanh, nn.Hardswish, nn.Hardsigmoid, nn.LogSigmoid),
)
_IDLE = nn.Identity, nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d  # In eval mode.
_MAX_POOLS = nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d, nn.AdaptiveMaxPool1d, nn.AdaptiveMaxPool2d, nn.AdaptiveMaxPool3d
_ADAPTIVE_MEANS = nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d
_MEANS = nn.AvgPool1d, nn.AvgPool2d, nn.AvgPool3d
_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d


@dataclass
class _Link:
    """A layer of the chain, its planned tensors, and the modules between it and the next layer."""

    name: str
    module: nn.Module
    weight: Tensor
    bias: Tensor
    after: list[tuple[str, nn.Module]] = field(default_factory=list)
    alive: Tensor | None = None


@torch.no_grad()
def shrink(model: nn.Module) -> nn.Module:
    """Drop the dead hidden units of an `nn.Sequential` in place, and return it. Its eval-mode outputs stay the same.

    A unit is dead if its row is zero, when its constant output moves into the next layer's bias, or if the next layer
    never reads it. Anything that cannot be done safely raises ValueError, with the model unchanged.

    Example:
        >>> model = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2))
        >>> model[0].weight.data[1] = 0
        >>> shrink(model)[0]
        Linear(in_features=4, out_features=2, bias=True)
    """
    links = _chain(model)
    # Dropping a unit can kill others on both sides of it.
    while sum(_drop(first, second) for first, second in pairwise(links)):
        pass
    for link in links:
        if link.weight.shape != link.module.get_parameter("weight").shape:
            _commit(link)
    return model


def _chain(model: nn.Module) -> list[_Link]:
    if type(model).forward is not nn.Sequential.forward:
        raise ValueError(
            f"shrink needs an nn.Sequential, whose order is known, got {type(model).__name__}; "
            "call it on a Sequential part of the model"
        )
    links: list[_Link] = []
    for name, module in _flattened(model, ""):
        if type(module) in (nn.Linear, *CONVOLUTIONS) and "weight" in module._parameters:
            weight = module.get_parameter("weight").detach()
            bias = weight.new_zeros(len(weight)) if module.bias is None else module.get_parameter("bias").detach()
            links.append(_Link(name, module, weight, bias))
        elif links:
            links[-1].after.append((name, module))
        newest = links[-1].module if links else None
        if any(_has_dead_rows(inner) for inner in module.modules() if inner is not newest):
            raise ValueError(
                f"shrink cannot see through {name!r} ({type(module).__name__}); call it on its Sequential parts"
            )
    params = [param for _, param in model.named_parameters(remove_duplicate=False)]
    if len({id(param) for param in params}) < len(params):
        raise ValueError("shrink cannot resize a model with tied or reused layers; give each place its own copy")
    return links


def _flattened(chain: nn.Module, prefix: str) -> list[tuple[str, nn.Module]]:
    modules = []
    for name, module in chain._modules.items():
        assert module is not None
        nested = type(module).forward is nn.Sequential.forward and not _has_hooks(module)
        modules += _flattened(module, f"{prefix}{name}.") if nested else [(prefix + name, module)]
    return modules


def _drop(first: _Link, second: _Link) -> int:
    """Plan the removal of the dead units between two layers, and return how many there are."""
    units = len(first.weight)
    constant = ~first.weight.flatten(1).any(1)
    if second.weight.shape[1] % units == 0:
        incoming = second.weight.reshape(len(second.weight), units, -1)
        dead = constant | ~incoming.any(2).any(0)
    else:
        incoming, dead = None, constant
    dead[0] &= ~dead.all()  # A layer needs one unit.
    if not dead.any():
        return 0
    _require_safe(first, second, sizes_fit=incoming is not None)
    assert incoming is not None
    if first.alive is None:
        first.alive = torch.arange(units, device=dead.device)
    folded = incoming * (_constants(first) * dead)[:, None]
    if folded.any() and _pads_with_zeros(second.module):
        raise ValueError(
            f"shrink cannot fold the constant channels of {first.name!r} into {second.name!r}, whose zero padding "
            "makes their effect differ at the edges; train with pattern='columns', or use another padding_mode"
        )
    second.bias = second.bias + folded.sum((1, 2))
    second.weight = incoming[:, ~dead].reshape(len(incoming), -1, *second.weight.shape[2:])
    first.weight, first.bias, first.alive = first.weight[~dead], first.bias[~dead], first.alive[~dead]
    return int(dead.sum())


def _require_safe(first: _Link, second: _Link, sizes_fit: bool) -> None:
    spatial = first.weight.ndim > 2
    for name, module in [(first.name, first.module), *first.after, (second.name, second.module)]:
        kind = type(module)
        if module in (first.module, second.module):
            safe = getattr(module, "groups", 1) == 1
        elif kind in _NORMS:
            safe = module.running_mean is not None and module.num_features == len(first.module.get_parameter("weight"))
        elif kind is nn.Flatten:
            safe, spatial = spatial and (module.start_dim, module.end_dim) == (1, -1), False
        elif kind in (*_MAX_POOLS, *_ADAPTIVE_MEANS, *_MEANS):
            plain = kind not in _MEANS or not (_pads_with_zeros(module) or getattr(module, "divisor_override", None))
            safe = spatial and plain and kind.__name__.endswith(f"{first.weight.ndim - 2}d")
        else:
            safe = kind in (*_POINTWISE, *_IDLE)
        if not safe or _has_hooks(module):
            raise ValueError(
                f"shrink cannot drop units of {first.name!r} across {name!r} ({kind.__name__}), which mixes them or "
                "has hooks; keep that layer dense with exclude, or use to_sparse"
            )
    if not sizes_fit or second.weight.ndim != (first.weight.ndim if spatial else 2):
        raise ValueError(
            f"shrink cannot match the units of {first.name!r} to the inputs of {second.name!r}; use to_sparse"
        )


def _constants(link: _Link) -> Tensor:
    """Return what each unit would pass to the next layer if its row were zero."""
    values = link.bias.clone()
    for _, module in link.after:
        if isinstance(module, _NORMS):
            values = nn.functional.batch_norm(values[None], **_norm_tensors(module, link.alive), eps=module.eps)[0]
        elif isinstance(module, _POINTWISE):
            values = module(values)
    return values


def _commit(link: _Link) -> None:
    module = link.module
    _replace(module, "weight", link.weight)
    if module.bias is not None or link.bias.any():
        _replace(module, "bias", link.bias)
    names = ("out_features", "in_features") if isinstance(module, nn.Linear) else ("out_channels", "in_channels")
    for name, size in zip(names, link.weight.shape, strict=False):
        setattr(module, name, size)
    for _, norm in link.after:
        if link.alive is not None and isinstance(norm, _NORMS):
            norm.num_features = len(link.weight)
            for name, values in _norm_tensors(norm, link.alive).items():
                _replace(norm, name, values)


def _norm_tensors(norm: nn.Module, alive: Tensor | None) -> dict[str, Any]:
    """Return the tensors that a batch norm has, for the units that are alive."""
    tensors = {name: getattr(norm, name) for name in ("weight", "bias", "running_mean", "running_var")}
    return {name: values[alive] for name, values in tensors.items() if values is not None}


def _replace(module: nn.Module, name: str, values: Tensor) -> None:
    old, values = getattr(module, name), values.detach().clone()
    if name not in module._buffers:
        values = nn.Parameter(values, requires_grad=old is None or old.requires_grad)
    setattr(module, name, values)


def _pads_with_zeros(module: nn.Module) -> bool:
    padding = getattr(module, "padding", 0)
    if padding == "same":
        padding = math.prod(module.kernel_size) - 1  # type: ignore[arg-type]
    padded = padding != "valid" and any(padding if isinstance(padding, tuple) else [padding])
    return padded and getattr(module, "padding_mode", "zeros") == "zeros"


def _has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def _has_dead_rows(module: nn.Module) -> bool:
    return isinstance(module, (nn.Linear, *CONVOLUTIONS)) and not module.weight.to_dense().flatten(1).any(1).all()
