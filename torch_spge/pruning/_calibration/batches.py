"""Turning batches, as people have them, into calls of their model."""

import inspect
from collections.abc import Mapping
from inspect import Parameter
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .calls import Call


def as_calls(model: nn.Module, batches: Any, device: torch.device) -> list[Call]:
    """Read the batches once. What the model's forward has no place for, such as labels, is left out."""
    if isinstance(batches, Tensor | Mapping) or not (hasattr(batches, "__iter__") or hasattr(batches, "__getitem__")):
        raise ValueError(f"batches must be an iterable of batches, got a {type(batches).__name__}; wrap one as [batch]")
    accepted = inspect.signature(model.forward).parameters
    calls = [_as_call(batch, accepted, device) for batch in batches]
    if not calls:
        raise ValueError("batches is empty; pass at least one batch of typical inputs (a generator can be read once)")
    return calls


def _as_call(batch: Any, accepted: Mapping[str, Parameter], device: torch.device) -> Call:
    args, kwargs = _arguments(batch, accepted)
    by_name = dict(zip(accepted, args, strict=False))
    if isinstance(batch, Mapping):
        by_name.update(batch)
    if "use_cache" in accepted and "use_cache" not in by_name:  # A cache of keys and values is only a cost here.
        kwargs["use_cache"] = False
    mask = by_name.get("attention_mask")
    leaves, structure = pytree.tree_flatten((args, kwargs))
    # A copy, since a generator may fill the same tensor again.
    leaves = [leaf.detach().to(device, copy=True) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
    return Call(leaves, structure, mask != 0 if isinstance(mask, Tensor) and mask.ndim == 2 else None)


def _arguments(batch: Any, accepted: Mapping[str, Parameter]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the positional and the keyword arguments that a batch stands for."""
    kinds = [parameter.kind for parameter in accepted.values()]
    if isinstance(batch, Mapping):
        if Parameter.VAR_KEYWORD in kinds:
            return (), dict(batch)
        if known := {key: value for key, value in batch.items() if key in accepted}:
            return (), known
    if isinstance(batch, tuple | list):
        if Parameter.VAR_POSITIONAL in kinds:
            return tuple(batch), {}
        places = kinds.count(Parameter.POSITIONAL_ONLY) + kinds.count(Parameter.POSITIONAL_OR_KEYWORD)
        return tuple(batch[:places]), {}
    return (batch,), {}
