"""`load_shrunk`: a fresh model, resized to a shrunk one's state dict."""

from collections.abc import Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from ..._core.messages import listed
from .._layers.find import take_inventory
from .changes import Changes, applied, replacement_for
from .sizes import with_sizes
from .units import ResizablePart, Units, find_parts
from .verify import refuse_unresizable


def load_shrunk(model: nn.Module, state_dict: Mapping[str, Any]) -> nn.Module:
    """Resize a fresh model's layers to the state dict of a shrunk one, load that, and return the model.

    The model keeps its devices, its dtypes and any config. Of tied weights, one name is enough, as safetensors saves
    them. A state dict with other names, or with a shape that is no narrower layer's, is refused before any change.

    Args:
        model: A model as it was before `shrink`, with any weights.
        state_dict: What `state_dict()` gave after `shrink`. Or the tensors of
            `save_pretrained(..., save_original_format=False)`.

    Example:
        >>> small, fresh = (nn.Sequential(nn.Linear(4, width), nn.ReLU(), nn.Linear(width, 2)) for width in (3, 8))
        >>> load_shrunk(fresh, small.state_dict())[0]
        Linear(in_features=4, out_features=3, bias=True)
    """
    layers = take_inventory(model).layers
    if not isinstance(state_dict, Mapping):
        raise TypeError(
            f"state_dict must be a mapping from names to tensors, got a {type(state_dict).__name__}; read a file "
            "with torch.load or safetensors.torch.load_file"
        )
    refuse_unresizable(model, "load_shrunk")
    tensors: Changes = {}
    for part in find_parts(model, layers, Units()):
        tensors |= _resized(part, state_dict)
    with applied(with_sizes(model, tensors)) as undo:
        model.load_state_dict(_completed(model.state_dict(keep_vars=True), state_dict))
        undo.clear()
    return model


def _resized(part: ResizablePart, state_dict: Mapping[str, Any]) -> Changes:
    """Return the part's tensors in the shapes that `shrink` could have given them, with any bias that it has added."""
    old = part.tensors()
    given = {name: state_dict.get(f"{part.name}.{name}".lstrip(".")) for name in (*old, "bias")}
    first = next(iter(old))
    if not isinstance(saved := given[first], Tensor) or saved.ndim != old[first].ndim:
        return {}
    shape = list(old[first].shape)
    for axis in (0, 1) if part.adapter else (part.axis,):
        shape[axis] = min(saved.shape[axis], shape[axis])
    units = shape[int(part.adapter.transposed) if part.adapter else part.axis]
    shapes = {name: shape if name == first else [units] for name in old}
    if part.adapter and given["bias"] is not None:
        shapes["bias"] = [units]
    return {
        (part.module, name): replacement_for(like := old.get(name, old[first]), like.new_empty(shape))
        for name, shape in shapes.items()
        if name not in old or list(old[name].shape) != shape
    }


def _completed(own: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a value for each of the model's entries, or refuse the state dict."""
    tied = {id(value): given[name] for name, value in own.items() if name in given}
    if missing := [name for name, value in own.items() if id(value) not in tied]:
        _refuse(f"it lacks {listed(missing)}")
    if unknown := [str(name) for name in given if name not in own]:
        _refuse(f"the model has no {listed(unknown)}")
    values = {name: given.get(name, tied[id(value)]) for name, value in own.items()}
    for name, value in values.items():
        if not isinstance(own[name], Tensor):
            continue
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_meta:
            _refuse(f"{name} is not a dense tensor with values")
        if value.shape != own[name].shape:
            _refuse(f"{name} has shape {tuple(value.shape)}, which shrink cannot make of {tuple(own[name].shape)}")
    return values


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"state_dict does not fit the model: {reason}. Build the model as it was before shrink, and pass what the "
        "shrunk one's state_dict() gave. save_pretrained may rename its keys, unless save_original_format=False"
    )
