"""Running an `nn.Sequential` on random dummy inputs, which is enough to show where its units go."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._core import private
from .._layers.convolution import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS

_SPATIAL = *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS
_SIDE = 16  # A dummy image has sides of this length, unless a kernel needs more.


class DummyOutputs(NamedTuple):
    """The results of running an `nn.Sequential` on dummy inputs.

    Attributes:
        final: The output of the last module.
        rejected: The outputs that the next module did not accept.
        failed: The modules that accepted no dummy input either.
    """

    final: Any
    rejected: list[Any]
    failed: list[nn.Module]


def run_on_dummy_inputs(sequential: nn.Module) -> DummyOutputs:
    """Run each module on the output of the one before, or else on a dummy input that is the same each time."""
    modules, generator = _flattened(sequential), torch.Generator().manual_seed(0)
    rejected: list[Any] = []
    failed, x = [], None
    for index, module in enumerate(modules):
        y = _attempt(modules[index:], x)
        if y is None:
            rejected.append(x)
            y = _attempt(modules[index:], _dummy_input(module, generator))
        if y is None:
            failed.append(module)
        x = y
    return DummyOutputs(x, rejected, failed)


def _is_plain_sequential(module: nn.Module) -> bool:
    """Whether the module calls its children in order, and does nothing else."""
    return type(module).forward is nn.Sequential.forward and not private.has_forward_hooks(module)


def _flattened(sequential: Any) -> list[nn.Module]:
    # Unlike `children()`, this repeats a module that is used twice.
    children = [child for child in sequential if child is not None]
    return [module for child in children for module in (_flattened(child) if _is_plain_sequential(child) else [child])]


def _attempt(remaining: list[nn.Module], x: Any) -> Any:
    """Return the next module's output, or None if it does not take this input."""
    if not isinstance(x, Tensor):
        return None
    try:
        return remaining[0](_resized(x, remaining))
    except (RuntimeError, ValueError, TypeError, IndexError, AssertionError):
        return None


def _first_layer(modules: list[nn.Module]) -> nn.Module | None:
    return next((m for module in modules for m in module.modules() if isinstance(m, (nn.Linear, *_SPATIAL))), None)


def _dummy_input(module: nn.Module, generator: torch.Generator) -> Tensor | None:
    """Return a random batch that fits the module's first layer."""
    layer = _first_layer([module])
    if isinstance(layer, nn.Linear):
        shape = [2, layer.in_features]
    elif isinstance(layer, _SPATIAL):
        shape = [2, layer.in_channels, *[_SIDE] * len(layer.kernel_size)]
    else:
        return None
    return torch.randn(shape, generator=generator, device="cpu").to(layer.weight.device, layer.weight.dtype)


def _resized(x: Tensor, remaining: list[nn.Module]) -> Tensor:
    """Return images at a size that suits the next module, since the real size is unknown."""
    if x.ndim not in (3, 4, 5):
        return x
    if isinstance(remaining[0], nn.Flatten) and isinstance(consumer := _first_layer(remaining), nn.Linear):
        return functional.interpolate(x, [max(consumer.in_features // x.shape[1], 1), *[1] * (x.ndim - 3)])
    if not hasattr(remaining[0], "kernel_size"):
        return x
    kernel, dilation = (
        torch.tensor(getattr(remaining[0], name, 1), device="cpu") for name in ("kernel_size", "dilation")
    )
    return functional.interpolate(x, (kernel * dilation).clamp(min=_SIDE).expand(x.ndim - 2).tolist())
