"""What each kind of layer multiplies by its weight, seen through hooks while batches run."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._core.precision import full_precision
from ._layers import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS, Layer

_PATCHES = 2**25  # Entries of a convolution's patches held at a time.


@dataclass
class Use:
    """One call in which a layer's weight is used. `part` is the weight's name in `module`."""

    layer: Layer
    part: str
    module: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def input(self) -> Tensor:
        return self.args[0] if self.args else next(iter(self.kwargs.values()))

    def add_to(self, gram: Tensor | None, mask: Tensor | None) -> Tensor | None:
        """Return the sum of `gram` and this call's `inputs.T @ inputs`, as (groups, in, in)."""
        dtype = torch.promote_types(self.layer.weight.dtype, torch.float32)
        for pieces in self._rows(mask):
            if pieces[0].numel():
                if gram is None:
                    gram = pieces[0].new_zeros(sum(map(len, pieces)), *[pieces[0].shape[2]] * 2, dtype=dtype)
                with full_precision(gram.device):
                    for part, piece in zip(gram.chunk(len(pieces)), pieces, strict=True):
                        rows = piece.to(dtype)
                        part.baddbmm_(rows.mT, rows)
        return gram

    def _rows(self, mask: Tensor | None) -> Iterator[list[Tensor]]:
        """Yield the inputs in pieces of (groups, rows, in) that together cover the groups."""
        module = self.module
        if isinstance(module, (*CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS)):
            yield from ([patches] for patches in _patches(module, self.input))
        elif not isinstance(module, nn.MultiheadAttention):
            yield [tokens(self.input, mask)[None]]
        else:
            given = inspect.signature(nn.MultiheadAttention.forward).bind(module, *self.args, **self.kwargs).arguments
            inputs = [given[name] for name in ("query", "key", "value")]  # The packed projection is three groups.
            if self.part == "out_proj":
                inputs = [_heads(module, self.args, self.kwargs)]
            elif self.part != "in_proj_weight":
                inputs = [inputs["qkv".index(self.part[0])]]
            yield [tokens(x if module.batch_first or x.ndim < 3 else x.transpose(0, 1), mask)[None] for x in inputs]


@contextmanager
def watching(model: nn.Module, layers: Iterable[Layer], see: Callable[[Use], None]) -> Iterator[None]:
    """Call `see` before each use of the layers. No hook outlives the context."""

    def hook(layer: Layer, part: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        see(Use(layer, part, module, args, kwargs))

    # MultiheadAttention never calls its out_proj; it reads the weight.
    owners: dict[nn.Module, nn.Module] = {
        m.out_proj: m for m in model.modules() if isinstance(m, nn.MultiheadAttention)
    }
    with ExitStack() as stack:
        for layer in layers:
            for module, part in layer.holders:
                caller, part = (owners[module], "out_proj") if module in owners else (module, part)
                stack.enter_context(caller.register_forward_pre_hook(partial(hook, layer, part), with_kwargs=True))
        yield


def tokens(inputs: Tensor, mask: Tensor | None) -> Tensor:
    """Return inputs as rows, without the padding if they have an attention mask's shape."""
    leading = inputs.shape[:-1]
    if mask is not None:
        mask = mask.to(inputs.device)
        if leading in (mask.shape, (mask.numel(),)):
            return inputs[mask.reshape(leading)]
        if leading == mask.shape[::-1]:
            return inputs[mask.T]
    return inputs.reshape(-1, inputs.shape[-1])


def as_groups(layer: Layer, groups: int) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return the weight as (groups, out, in), input channels innermost, and the function that takes that back."""
    weight = layer.weight.detach().unflatten(0, (groups, -1))
    moved = (weight.transpose(1, 2) if layer.transposed else weight).movedim(2, -1)

    def restore(flat: Tensor) -> Tensor:
        back = flat.view(moved.shape).movedim(-1, 2)
        return (back.transpose(1, 2) if layer.transposed else back).flatten(0, 1)

    return moved.flatten(2), restore


def _heads(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    """Return what an attention module feeds its output projection, by running it with the identity in that place."""
    projection, weight = module.out_proj, module.out_proj.weight
    identity = nn.Linear(len(weight), len(weight), device="meta").to_empty(device=weight.device).to(weight.dtype)
    nn.init.eye_(identity.weight)
    nn.init.zeros_(identity.bias)
    try:
        module.out_proj = identity
        return module.forward(*args, **kwargs)[0]
    finally:
        module.out_proj = projection


def _patches(module: Any, inputs: Tensor) -> Iterator[Tensor]:
    """Yield the windows that a convolution multiplies by its weight, as (groups, windows, kernel * channels)."""
    kernel, dims = module.kernel_size, len(module.kernel_size)
    inputs = inputs if inputs.ndim == dims + 2 else inputs[None]
    spans = [dilation * (size - 1) + 1 for dilation, size in zip(module.dilation, kernel, strict=True)]
    transposed = isinstance(module, TRANSPOSED_CONVOLUTIONS)
    per_sample = inputs[0].numel() * math.prod(kernel) * (math.prod(module.stride) if transposed else 1)
    for x in inputs.split(max(_PATCHES // max(per_sample, 1), 1)):
        if transposed:  # It is a convolution, with the kernel reversed, of the input spread out by zeros.
            sizes = [(size - 1) * stride + 1 for size, stride in zip(x.shape[2:], module.stride, strict=True)]
            spread = x.new_zeros(*x.shape[:2], *sizes)
            spread[(..., *(slice(None, None, stride) for stride in module.stride))] = x
            edges = zip(spans, module.padding, module.output_padding, strict=True)
            pads = [(span - 1 - cut, span - 1 - cut + extra) for span, cut, extra in edges]
            x = functional.pad(spread, [side for pair in reversed(pads) for side in pair])
        else:
            mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
            x = functional.pad(x, module._reversed_padding_repeated_twice, mode)
        for axis in range(dims):
            x = x.unfold(2 + axis, spans[axis], 1 if transposed else module.stride[axis])[..., :: module.dilation[axis]]
        x = x.flip(list(range(-dims, 0))) if transposed else x
        # (batch, groups, channels, *places, *kernel) to (groups, batch, *places, *kernel, channels)
        x = x.unflatten(1, (module.groups, -1)).movedim(2, -1).transpose(0, 1)
        yield x.reshape(module.groups, -1, math.prod(kernel) * x.shape[-1])
