"""Seeing each product that some layers' weights take part in, whichever module computes it.

A model may slice, transpose, cast or scale a weight before it multiplies by it. So each tensor that is made from a
weight is followed, with the `places` of its entries.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .._layers.find import Layer
from .._operations import Operation, tensors_in
from .padding import Padding
from .products import RULES, Product


@dataclass(frozen=True)
class Use:
    """A product with some of a layer's matrices.

    Attributes:
        matrices: For each output of each matrix in the product's stack, which of the layer's matrices it is from.
    """

    layer: Layer
    product: Product
    matrices: Tensor


class Watcher(TorchFunctionMode):
    """While it is entered, it calls `see` before each use of the layers.

    Attributes:
        readers: For each layer, the last operation that read its weight.
    """

    def __init__(self, layers: Iterable[Layer], padding: Padding, see: Callable[[Use], None]) -> None:
        self.readers: dict[Layer, str] = {}
        self._padding, self._see = padding, see
        self._derived = WeakIdKeyDictionary({layer.weight: (layer, None) for layer in layers})
        self._offloaded = [layer for layer in layers if layer.storage.is_offloaded]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        weights = [operand for operand in operation.operands if self._is_watched(operand)]
        if not weights:
            return operation.run()
        is_product = operation.name in RULES
        for use in self._uses(operation) if is_product else ():
            self._see(use)
        result = operation.run()
        if operation.reads_values(result):
            self.readers |= {self._derived[weight][0]: operation.name for weight in weights}
            if not is_product:
                self._follow(operation, weights[0], list(tensors_in(result)))
        return result

    def _is_watched(self, tensor: Tensor) -> bool:
        if isinstance(tensor, nn.Parameter):  # An offloaded weight is a new parameter in each call.
            for layer in self._offloaded:
                if layer.weight is tensor:
                    self._derived[tensor] = layer, None
        return tensor in self._derived

    def _located(self, tensor: Tensor) -> tuple[Layer, Tensor]:
        layer, places = self._derived[tensor]
        return layer, layer.adapter.places() if places is None else places

    def _uses(self, operation: Operation) -> Iterator[Use]:
        for product in RULES[operation.name](self._padding, *operation.args, **operation.kwargs):
            if product.operand is None or product.operand not in self._derived:
                continue
            layer, places = self._located(product.operand)
            places, width = product.arrange(places), layer.adapter.width
            if places.shape[-1] != width or not places.numel():
                continue
            # A use sums over all the inputs of a matrix, in their order.
            first = places[..., 0, :]
            if (first % width == torch.arange(width, device=first.device)).all():
                yield Use(layer, product, places[..., 0].reshape(-1, places.shape[-2]) // width)

    def _follow(self, operation: Operation, weight: Tensor, results: list[Tensor]) -> None:
        layer, places = self._located(weight)
        if operation.is_move and weight is operation.args[0]:
            for result, moved in zip(results, operation.moved(places), strict=True):
                self._derived[result] = layer, moved
        elif len(results) == 1 and results[0] is not weight and results[0].shape == weight.shape:
            self._derived[results[0]] = layer, places


def not_finite(layer: Layer) -> ValueError:
    """Return the error for activations that are NaN or infinite."""
    return ValueError(f"the inputs of {layer.name} are not finite; check the batches, or run the model in float32")
