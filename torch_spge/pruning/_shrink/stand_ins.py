"""Running an `nn.Sequential` on made-up inputs, which is enough to show where its units go."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._core import private
from .._layers.convolution import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS

_SPATIAL = *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS
_SIDE = 16  # Of a made-up image, unless a kernel needs more.


class ChainOutputs(NamedTuple):
    """What the last module put out, what the module after them did not take, and the modules that took nothing."""

    final: Any
    stranded: list[Any]
    failed: list[nn.Module]


def run_chain(chain: nn.Module) -> ChainOutputs:
    """Run each module on the output of the one before, or else on a made-up input that is the same each time."""
    modules, generator = _flattened(chain), torch.Generator().manual_seed(0)
    stranded: list[Any] = []
    failed, x = [], None
    for place, module in enumerate(modules):
        y = _attempt(modules[place:], x)
        if y is None:
            stranded.append(x)
            y = _attempt(modules[place:], _made_up(module, generator))
        if y is None:
            failed.append(module)
        x = y
    return ChainOutputs(x, stranded, failed)


def _is_chain(module: nn.Module) -> bool:
    """Whether the module calls its children in order, and does nothing else."""
    return type(module).forward is nn.Sequential.forward and not private.has_forward_hooks(module)


def _flattened(chain: Any) -> list[nn.Module]:
    children = [child for child in chain if child is not None]  # One that is reused comes again.
    return [module for child in children for module in (_flattened(child) if _is_chain(child) else [child])]


def _attempt(ahead: list[nn.Module], x: Any) -> Any:
    """Return the next module's output, or None if it does not take this input."""
    if not isinstance(x, Tensor):
        return None
    try:
        return ahead[0](_resized(x, ahead))
    except (RuntimeError, ValueError, TypeError, IndexError, AssertionError):
        return None


def _first_layer(modules: list[nn.Module]) -> nn.Module | None:
    return next((m for module in modules for m in module.modules() if isinstance(m, (nn.Linear, *_SPATIAL))), None)


def _made_up(module: nn.Module, generator: torch.Generator) -> Tensor | None:
    """Return a batch for the module's first layer."""
    layer = _first_layer([module])
    if isinstance(layer, nn.Linear):
        shape = [2, layer.in_features]
    elif isinstance(layer, _SPATIAL):
        shape = [2, layer.in_channels, *[_SIDE] * len(layer.kernel_size)]
    else:
        return None
    return torch.randn(shape, generator=generator, device="cpu").to(layer.weight.device, layer.weight.dtype)


def _resized(x: Tensor, ahead: list[nn.Module]) -> Tensor:
    """Return images at a size that suits the next module, since the real size is unknown."""
    if x.ndim not in (3, 4, 5):
        return x
    if isinstance(ahead[0], nn.Flatten) and isinstance(reader := _first_layer(ahead), nn.Linear):
        return functional.interpolate(x, [max(reader.in_features // x.shape[1], 1), *[1] * (x.ndim - 3)])
    if not hasattr(ahead[0], "kernel_size"):
        return x
    kernel, dilation = (torch.tensor(getattr(ahead[0], name, 1), device="cpu") for name in ("kernel_size", "dilation"))
    return functional.interpolate(x, (kernel * dilation).clamp(min=_SIDE).expand(x.ndim - 2).tolist())
