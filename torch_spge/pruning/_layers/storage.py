"""Where a module keeps a weight: in a parameter, in several that it is computed from, or away from the module."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._core import private, sharding
from ..._core.modes import evaluating
from ..._core.precision import clear_autocast_cache


class Storage:
    """A weight that is a plain parameter. Subclasses cover the other ways to store one.

    Attributes:
        unsupported_reason: Why an optimizer cannot make the weight sparse, and what the user can do. None if it can.
        is_writable: Whether `write_` works.
    """

    unsupported_reason: str | None = None
    is_writable = True
    is_offloaded = False

    def __init__(self, module: Any, name: str) -> None:
        self.module, self.name = module, name

    @property
    def sources(self) -> list[Tensor]:
        """The stored tensors from which the weight is computed."""
        return [getattr(self.module, self.name)]

    @property
    def parameter(self) -> Tensor:
        """The largest source, which has the weight's shape if it can be written."""
        return max(reversed(self.sources), key=Tensor.numel)

    def read(self) -> Tensor:
        """Return the weight that the module really uses."""
        return self.parameter.detach()

    def write_(self, values: Tensor) -> None:
        """Make the module use these values. It is one operation, so an interrupt cannot leave half a layer."""
        overwrite([self.parameter], [values])

    def refresh_(self) -> None:
        """Update the weight that torch's pruning and norm hooks cache in the module, after its sources have changed."""
        if isinstance(vars(self.module).get(self.name), Tensor):
            setattr(self.module, self.name, self.read())


class Offloaded(Storage):
    """A weight that accelerate brings to its module for each call, from memory or from disk."""

    unsupported_reason = "it is offloaded; load the model whole"
    is_offloaded = True

    def __init__(self, module: Any, name: str, weights: Any) -> None:
        super().__init__(module, name)
        self._weights = weights

    @property
    def is_writable(self) -> bool:  # type: ignore[override]
        return self._weights[self.name] is self._weights[self.name]  # Each read from disk makes a new tensor.

    def read(self) -> Tensor:
        return self._weights[self.name].detach()

    def write_(self, values: Tensor) -> None:
        overwrite([self.read(), self.parameter], [values, values])


class Masked(Storage):
    """A weight under a mask of `torch.nn.utils.prune`."""

    unsupported_reason = "it is under a mask of torch.nn.utils.prune; call prune.remove on its module"

    @property
    def sources(self) -> list[Tensor]:
        return [getattr(self.module, f"{self.name}_{part}") for part in ("mask", "orig")]

    def read(self) -> Tensor:
        mask, original = self.sources
        return mask * original.detach()

    def write_(self, values: Tensor) -> None:
        overwrite(self.sources, [values != 0, values])
        self.refresh_()


class Normed(Storage):
    """A weight under either of torch's weight norms: `g * v / norm(v)`, with one `g` for each slice along `dim`."""

    unsupported_reason = "it is under weight norm; call remove_parametrizations or remove_weight_norm on its module"

    def __init__(self, module: Any, name: str, dim: int) -> None:
        super().__init__(module, name)
        self._dim = dim

    @property
    def sources(self) -> list[Tensor]:
        if parametrize.is_parametrized(self.module, self.name):
            return list(self.module.parametrizations[self.name].parameters())
        return [getattr(self.module, f"{self.name}_{part}") for part in ("g", "v")]

    def read(self) -> Tensor:
        length, direction = (source.detach() for source in self.sources)
        return direction * (length / torch.norm_except_dim(direction, 2, self._dim))

    def write_(self, values: Tensor) -> None:
        length = torch.norm_except_dim(values, 2, self._dim)
        # An all-zero slice keeps its old direction, since a direction of zeros would give NaN.
        overwrite(self.sources, [length, torch.where(length == 0, self.parameter.detach(), values)])
        self.refresh_()


class Parametrized(Storage):
    """A weight under any other parametrization."""

    unsupported_reason = "a parametrization computes it; call remove_parametrizations on its module"
    is_writable = False

    @property
    def sources(self) -> list[Tensor]:
        steps = self.module.parametrizations[self.name]
        return [*steps.parameters(recurse=False), *steps.buffers(recurse=False)]

    def read(self) -> Tensor:
        # In training mode, reading a spectral norm would advance its estimate.
        with evaluating(self.module.parametrizations), torch.no_grad():
            return getattr(self.module, self.name).detach()


class Spectral(Storage):
    """A weight under the older spectral norm, which is a hook."""

    unsupported_reason = "it is under spectral norm; call remove_spectral_norm on its module"
    is_writable = False

    @property
    def sources(self) -> list[Tensor]:
        # The original has the same zeros as the normalised weight.
        return [getattr(self.module, f"{self.name}_orig")]


class Quantized(Storage):
    """A weight of integers, or one that `torch.ao` has packed."""

    unsupported_reason = "it is quantized; prune the model before you quantize it"
    is_writable = False

    def __init__(self, module: Any, name: str) -> None:
        super().__init__(module, name)
        weight = getattr(module, name)
        self._weight = weight() if callable(weight) else weight

    @property
    def sources(self) -> list[Tensor]:
        return [self._weight]

    def read(self) -> Tensor:
        # Other libraries' integers have an unknown zero point and packing, so none counts as a zero.
        weight = self.parameter
        return weight.dequantize() if weight.is_quantized else torch.ones_like(weight, dtype=torch.bool)


class Scripted(Storage):
    """A parameter of a module that TorchScript has compiled, which hides its kind of layer and its operations."""

    unsupported_reason = "it is in a TorchScript module; use that module as it was before torch.jit.script or trace"


def stored(module: nn.Module, name: str) -> Storage:
    """Return the storage of a module's weight."""
    if isinstance(module, torch.jit.ScriptModule):
        return Scripted(module, name)
    if parametrize.is_parametrized(module, name):
        first, *others = module.parametrizations[name]  # type: ignore[index, misc]
        is_normed = private.is_weight_norm(first) and not others
        return Normed(module, name, first.dim) if is_normed else Parametrized(module, name)
    if name in (hooks := private.weight_hooks(module)):
        kind, hook = hooks[name]
        if kind == "weight_norm":
            return Normed(module, name, hook.dim)
        return Masked(module, name) if kind == "mask" else Spectral(module, name)
    placement = getattr(module, "_hf_hook", None)
    for step in getattr(placement, "hooks", [placement]):
        if getattr(step, "offload", False) and name in own_parameters(module):
            return Offloaded(module, name, step.weights_map)
    weight = getattr(module, name)
    if callable(weight) or not (weight.is_floating_point() or weight.is_complex()) or weight.element_size() == 1:
        return Quantized(module, name)
    return Storage(module, name)


def values_of(name: str, storage: Storage) -> Tensor:
    """Return the weight of this name, or refuse one that has no values."""
    weight = storage.read()
    if weight.is_meta:
        raise ValueError(f"{name} is on the meta device, so it has no values; load the model's weights")
    return weight


def nonzeros_of(name: str, storage: Storage) -> Tensor:
    """Return a matrix's mask of nonzeros, gathered from all ranks if it is sharded."""
    return sharding.full_tensor(values_of(name, storage)).to_dense() != 0


def named_matrices(model: nn.Module) -> Iterator[tuple[str, Storage]]:
    """Yield each weight of two or more dimensions under its full name. A tied one comes once for each module."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}; pass the model, not its parameters")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError(
            f"model is a TorchScript module ({type(model).__name__}), whose layers cannot be told apart; pass the "
            "model as it was before torch.jit.script or trace, and script it afterwards"
        )
    sources: set[int] = set()  # These are the ids of the tensors from which other weights are computed.
    for prefix, module in model.named_modules():
        if any(map(nn.parameter.is_lazy, module.parameters(recurse=False))):
            raise ValueError(f"the lazy layer {prefix!r} has no shape yet; run one batch through the model first")
        computed = [*_parametrized_names(module), *private.weight_hooks(module)]
        storages = [stored(module, name) for name in computed]
        sources |= {id(source) for storage in storages for source in storage.sources}
        storages += [stored(module, name) for name, tensor in _own_weights(module) if id(tensor) not in sources]
        for storage in storages:
            if storage.parameter.ndim > 1 and storage.parameter.numel():
                yield f"{prefix}.{storage.name}".lstrip("."), storage


def own_parameters(module: nn.Module) -> dict[str, Tensor]:
    """Return the parameters that the module holds itself, under each name that they have."""
    return dict(module.named_parameters(recurse=False, remove_duplicate=False))


def _own_weights(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """Yield the module's parameters, and the quantized weights that it keeps elsewhere."""
    yield from own_parameters(module).items()
    if (packed := dict(module.named_buffers(recurse=False)).get("qweight")) is not None:
        yield "qweight", packed
    if type(module).__module__.startswith("torch.ao.nn") and callable(getattr(module, "weight", None)):
        yield "weight", module.weight


def _parametrized_names(module: Any) -> list[str]:
    return list(module.parametrizations) if parametrize.is_parametrized(module) else []


def overwrite(tensors: list[Tensor], values: list[Tensor]) -> None:
    """Write to all the tensors in one operation, which an interrupt cannot split."""
    with torch.inference_mode(tensors[-1].is_inference()), torch.no_grad():
        private.foreach_copy_(list(map(sharding.local, tensors)), list(map(sharding.local, values)))
    clear_autocast_cache()
