"""Seeing each use of some layers while batches run."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn

from .._layers.adapter import Inputs, LayerAdapter
from .._layers.find import Layer


@dataclass(frozen=True)
class Use:
    """One call of a module that uses a layer's weight."""

    layer: Layer
    adapter: LayerAdapter
    inputs: Inputs


@contextmanager
def watching(layers: Iterable[Layer], mask: Tensor | None, see: Callable[[Use], None]) -> Iterator[None]:
    """Call `see` before each use of the layers, in a batch with this attention mask. No hook outlives the context."""

    def hook(layer: Layer, adapter: LayerAdapter, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        see(Use(layer, adapter, Inputs(args, kwargs, mask)))

    with ExitStack() as stack:
        for layer in layers:
            for adapter in layer.adapters:
                handle = adapter.module.register_forward_pre_hook(partial(hook, layer, adapter), with_kwargs=True)
                stack.enter_context(handle)
        yield


def not_finite(layer: Layer) -> ValueError:
    """Return the error for activations that are NaN or infinite."""
    return ValueError(f"the inputs of {layer.name} are not finite; check the batches, or run the model in float32")
