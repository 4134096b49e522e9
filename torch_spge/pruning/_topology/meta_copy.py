"""A copy of a model with its code and its settings, but no values and no hooks, so that it is safe to run."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import private


def meta_copies(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Return the copy of each module, in training mode, with its tensors on the meta device."""
    modules = list(model.modules())
    # A TorchScript module gets an empty module as its copy.
    scripted = {module for module in modules if isinstance(module, torch.jit.ScriptModule)}
    copies = {module: nn.Module() if module in scripted else object.__new__(type(module)) for module in modules}
    memo: dict[int, Any] = {id(module): copies[module] for module in modules}
    memo |= {id(tensor): _without_values(tensor) for module in modules for tensor in _own_tensors(module)}
    for module in copies.keys() - scripted:
        attributes = vars(copies[module])
        for name, value in private.without_hooks(_state(module)).items():
            with suppress(Exception):  # What cannot be copied is left out, so only the code that uses it fails.
                attributes[name] = copy.deepcopy(value, memo)
        attributes["training"] = True
    return copies


def _own_tensors(module: nn.Module) -> Iterator[Tensor]:
    yield from module.parameters(recurse=False)
    yield from module.buffers(recurse=False)
    yield from (value for value in vars(module).values() if isinstance(value, Tensor))


def _without_values(tensor: Tensor) -> Tensor:
    empty = torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
    return nn.Parameter(empty, requires_grad=False) if isinstance(tensor, nn.Parameter) else empty


def _state(module: nn.Module) -> dict[str, Any]:
    """Return the attributes that the module would pickle. Lightning's leave out their trainer, with all its data."""
    with suppress(Exception):
        return dict(module.__getstate__())
    return vars(module)
