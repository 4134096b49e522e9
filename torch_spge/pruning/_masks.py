"""Reading a model's zeros, putting them back, and holding them while it trains."""

import difflib
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from .._core import sharding
from .._core.devices import to_device
from .._core.precision import clear_autocast_cache
from .._core.wrappers import bare_name, unwrap
from ._layers.find import Layer, take_inventory
from ._layers.skipping import warn_of_scripted
from ._layers.storage import Storage, named_matrices, nonzeros_of
from ._topology.dataflow import Dataflow
from ._topology.find import tied_parameters, traced_dataflow, uncertain_norm_message
from ._topology.module_tree import ModuleTree
from ._topology.norms import find_norms

_PEFT = re.compile(r"^base_model\.model\.|base_layer\.")  # Until a merge, peft adds these to a weight's name.


def masks(model: nn.Module) -> dict[str, Tensor]:
    """Return a mask, true at the nonzeros, for each layer's weight, by its name."""
    inventory = take_inventory(model)
    warn_of_scripted("masks", inventory.skipped)
    return {layer.name: nonzeros_of(layer.name, layer.storage) for layer in inventory.layers}


def apply_masks(model: nn.Module, masks: Mapping[str, Tensor]) -> nn.Module:
    """Make each weight zero where its mask is false, in place, and return the model.

    Names match with or without what wrappers add to them: those of `AveragedModel`, `DistributedDataParallel`,
    `torch.compile` and peft. A mask that fits no weight is refused before any changes.

    Args:
        model: Any module, such as a moving average of a sparse one, or one that an adapter was merged into.
        masks: What `masks` returned, or a part of it.

    Example:
        >>> apply_masks(nn.Linear(2, 1), {"weight": torch.tensor([[True, False]])}).weight.count_nonzero()
        tensor(1)
    """
    sharding.reshard(model)
    storages = dict(named_matrices(model))
    if not isinstance(masks, Mapping):
        raise TypeError(f"masks must map names to masks, got {type(masks).__name__}; pass pruning.masks(sparse_model)")
    storages = {_plain_name(name): storage for name, storage in storages.items()} | storages
    targets = [(_masked_storage(name, mask, storages), mask) for name, mask in masks.items()]
    for storage, mask in targets:
        weight = storage.read()
        storage.write_(weight.masked_fill(sharding.distributed(mask.to(weight.device) == 0, weight), 0))
    return model


def _plain_name(name: str) -> str:
    return _PEFT.sub("", bare_name(name))


def _masked_storage(name: str, mask: Any, storages: dict[str, Storage]) -> Storage:
    """Return the storage of the weight that a mask names, or refuse a mask that cannot be applied to it."""
    storage = storages.get(name) or storages.get(_plain_name(str(name)))
    if storage is None:
        near = difflib.get_close_matches(str(name), storages, cutoff=0)
        raise ValueError(f"masks has {name!r}, which names no weight of this model; the nearest are {near}")
    if not storage.is_writable:
        raise ValueError(f"masks has {name!r}, which cannot be written: {storage.unsupported_reason}")
    if storage.parameter.layout != torch.strided:
        raise ValueError(f"masks has {name!r}, which is stored sparse; apply the masks before to_sparse")
    if not isinstance(mask, Tensor) or mask.shape != storage.parameter.shape:
        found = f"shape {tuple(mask.shape)}" if isinstance(mask, Tensor) else type(mask).__name__
        raise ValueError(f"masks[{name!r}] must be a tensor of shape {tuple(storage.parameter.shape)}, got {found}")
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(f"masks[{name!r}] holds values other than 0 and 1; pass weight != 0")
    return storage


class ZeroKeeper:
    """The hooks of `keep_zeros`."""

    def __init__(self, optimizer: torch.optim.Optimizer, zeros: dict[Tensor, Tensor]) -> None:
        self._zeros, self._hooks = zeros, ExitStack()
        for param in zeros:  # Neither momentum nor an optimizer's dense copy of a weight may bring a zero back.
            for value in optimizer.state.get(param, {}).values():
                if isinstance(value, Tensor) and value.shape == param.shape:
                    self._clear(value, param)
        self._hooks.enter_context(optimizer.register_step_pre_hook(self._before_step))
        self._hooks.enter_context(optimizer.register_step_post_hook(self._after_step))

    def remove(self) -> None:
        """Let the zeros change again."""
        self._hooks.close()
        self._zeros = {}

    def _before_step(self, _: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Clear the zeros' gradients, which would alter the step of an optimizer that mixes entries, as L-BFGS does."""
        self._clear_gradients()
        args = tuple(self._masking(arg) if index == 1 else arg for index, arg in enumerate(args))
        return args, {key: self._masking(value) if key == "closure" else value for key, value in kwargs.items()}

    def _masking(self, closure: Any) -> Callable[[], Any]:
        def masked() -> Any:
            value = closure()
            self._clear_gradients()
            return value

        return masked if callable(closure) else closure

    def _after_step(self, *_: Any) -> None:
        for param in self._zeros:
            self._clear(param, param)
        clear_autocast_cache()

    def _clear_gradients(self) -> None:
        for param in self._zeros:
            if param.grad is not None:
                param.grad = sharding.redistributed(param.grad, param)
                self._clear(param.grad, param)

    def _clear(self, tensor: Tensor, param: Tensor) -> None:
        zeros = self._zeros[param] = to_device(self._zeros[param], param.device)
        sharding.local(tensor.detach()).masked_fill_(sharding.local(zeros), 0)


def keep_zeros(model: nn.Module, optimizer: torch.optim.Optimizer) -> ZeroKeeper:
    """Hold the zeros that the model's layers have now through each step of any optimizer.

    The bias and norm of a row that is all zero keep their zeros too, and it warns if it cannot tell which norm that is.
    Nothing is added to the model, so call it again after loading a checkpoint.

    The zeros of a zero initialisation are held too.

    Returns:
        A handle, whose `remove()` lets the zeros change again.

    Example:
        >>> layer = nn.Linear(2, 1)
        >>> layer.weight.data[0, 0] = 0
        >>> optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
        >>> handle = keep_zeros(layer, optimizer)
        >>> layer(torch.ones(2)).backward()
        >>> optimizer.step()
        >>> layer.weight.count_nonzero()
        tensor(1)
    """
    sharding.reshard(model)
    inventory, optimizer = take_inventory(model), unwrap(optimizer)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {type(optimizer).__name__}")
    trained = {id(param) for group in optimizer.param_groups for param in group["params"]}
    if trained.isdisjoint(map(id, model.parameters())):
        raise ValueError("optimizer has none of this model's parameters; pass the optimizer that trains the model")
    warn_of_scripted("keep_zeros", inventory.skipped)
    zeros: dict[Tensor, Tensor] = {}
    for layer in inventory.layers:
        for source in layer.storage.sources:
            if isinstance(source, nn.Parameter) and source.layout == torch.strided:
                zeros[source] = source.detach() == 0
    zeros |= _tied_zeros(model, inventory.layers)
    return ZeroKeeper(optimizer, {param: mask for param, mask in zeros.items() if mask.any()})


def _tied_zeros(model: nn.Module, layers: list[Layer]) -> dict[Tensor, Tensor]:
    """Return the zeros in the biases and norms of all-zero rows. Warn of a norm with zeros whose layer is uncertain."""
    tree = ModuleTree(model)
    layers = [layer for layer in layers if tree.norms or layer.adapter.bias is not None]
    dead = {layer: layer.dead_rows() for layer in layers}
    dead = {layer: rows for layer, rows in dead.items() if rows.any()}
    norms = find_norms(tree, traced_dataflow(model, tree) if dead and tree.norms else Dataflow())
    zeros: dict[Tensor, Tensor] = {}
    messages = []
    for layer, rows in dead.items():
        zeros |= {p: (p.detach() == 0) & sharding.distributed(rows, p) for p in tied_parameters(layer, norms)}
        if possible := [norm for norm in norms.possible.get(layer.adapter.module, ()) if _has_zero_scale(norm, rows)]:
            messages.append(uncertain_norm_message(layer.name, possible, tree))
    if messages:
        warnings.warn("\n  ".join(["keep_zeros lets the zeros of some norms change:", *messages]), stacklevel=3)
    return zeros


def _has_zero_scale(norm: Any, rows: Tensor) -> bool:
    """Whether the norm's scale is zero in all these rows."""
    scale = sharding.full_tensor(norm.weight.detach())
    return scale.shape == rows.shape and not scale[rows.to(scale.device)].any()
