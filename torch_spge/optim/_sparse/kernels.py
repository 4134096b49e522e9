"""Running a function of `update.py`: as it is, in tiles that fit the CPU's cache, or compiled into one kernel."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..._core import private, scratch
from ..._thresholds import select
from .._batch import Batch
from .update import Weights

# The entries of a tile on the CPU. Larger tiles leave the cache, and smaller ones cost more in calls than they save.
_TILE = 2**20
_FUSED_TILE = scratch.ENTRIES
_WRITTEN = "x", "latent", "mask", "exp_avg", "exp_avg_sq"
_NEUTRAL = {"threshold": 0.0, "decay": 1.0, "damping": 1.0}  # What None stands for. Each None is another kernel.


def run_(
    function: Callable[..., None], batch: Batch, weights: Weights, *others: Any, fused: bool = False, tiles: int = 1
) -> None:
    """Call `function(weights, *others)`, whose arguments are named tuples of what broadcasts to the weights.

    Off the CPU, a joined batch goes in this many `tiles`. More take less memory, and more launches.
    """
    x, arguments, call = weights.x, (weights, *others), function
    if fused and x.numel() and not x.is_meta:
        arguments, call = tuple(with_tensors(own, batch) for own in arguments), partial(_call_compiled, function)
    if x.is_cpu:
        tiles = min(math.ceil(x.numel() / (_FUSED_TILE if fused else _TILE)), len(x)) if x.ndim else 1
    elif fused or len(batch.params) == 1:
        tiles = 1
    for tile, *rest in zip(*(_tiles(own, x, tiles) for own in arguments), strict=True) if tiles > 1 else [arguments]:
        if tile.mask is None or not x.is_cpu:
            call(tile, *rest)
        else:
            numbers = scratch.as_numbers(tile.mask, batch.dtype)
            call(tile._replace(mask=numbers), *rest)
            tile.mask.copy_(numbers)


def with_tensors(arguments: Any, batch: Batch) -> Any:
    """Return a named tuple with its numbers as tensors. The compiler would compile again for each value of a number."""
    values = (_NEUTRAL.get(name) if value is None else value for name, value in arguments._asdict().items())
    return arguments._make(batch.placed(value) if isinstance(value, float) else value for value in values)


def require_compiler(device: torch.device) -> None:
    """Refuse `fused=True` for a device on which nothing compiles."""
    try:
        compiles = _compiled(_is_compiled)(torch.ones(8, device=device))[1]
    except Exception as error:  # The compiler has several kinds of its own.
        reason = str(error).strip().partition("\n")[0]
        raise RuntimeError(
            f"fused=True needs torch.compile, which fails on {device.type} ({reason}); install a C++ compiler, and "
            "Triton for a GPU, or pass fused=False"
        ) from error
    if not compiles:
        raise RuntimeError("fused=True needs torch.compile, which is turned off; turn it on, or pass fused=False")


def _is_compiled(x: Tensor) -> tuple[Tensor, bool]:
    return x + 1, torch.compiler.is_compiling()


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=True, fullgraph=function is not _is_compiled)


def _call_compiled(function: Callable[..., None], *arguments: Any) -> None:
    """Pass vectors in the order of the weights' memory, so that one kernel serves every shape."""
    x = arguments[0].x
    order = sorted(range(x.ndim), key=x.stride, reverse=True)
    written = (value for own in arguments for name in _WRITTEN if (value := getattr(own, name, None)) is not None)
    flattens = all(value.permute(order).is_contiguous() for value in written)  # A vector of another would be a copy.

    def passed(value: Any) -> Any:
        if flattens and _has_entries(value):
            value = value.expand_as(x).permute(order).reshape(-1)
        return value.detach() if isinstance(value, Tensor) else value

    with private.any_number_of_compilations():
        _compiled(function)(*(own._make(map(passed, own)) for own in arguments))


def _tiles(arguments: Any, x: Tensor, count: int) -> list[Any]:
    lengths = [(len(x) + place) // count for place in range(count)]
    fields = (select.split(v.expand_as(x), lengths) if _has_entries(v) else [v] * count for v in arguments)
    return list(map(arguments._make, zip(*fields, strict=True)))


def _has_entries(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0
