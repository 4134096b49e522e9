"""Seeing each product that some layers' weights take part in, whichever module computes it.

A model may slice, transpose, cast or scale a weight before it multiplies by it. So each tensor that is made from a
weight is followed, with a label for each of its entries.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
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


class Follower(TorchFunctionMode, ABC):
    """While it is entered, it carries a label for each entry of the layers' weights to the products that use them.

    Attributes:
        readers: For each layer, the last operation that read its weight.
    """

    def __init__(self, layers: Collection[Layer], padding: Padding) -> None:
        self.readers: dict[Layer, str] = {}
        self._padding = padding
        self._derived = private.weak_tensor_dictionary({layer.weight: (layer, None) for layer in layers})
        self._offloaded = [layer for layer in layers if layer.storage.is_offloaded]

    @abstractmethod
    def _labels(self, layer: Layer) -> Tensor:
        """Return integers in the shape of the layer's weight."""

    @abstractmethod
    def _multiply(self, operation: Operation) -> Any:
        """Run an operation that has products, and return its result."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        weights = [operand for operand in operation.operands if self._is_watched(operand)]
        if not weights:
            return operation.run()
        is_product = operation.name in RULES
        result = self._multiply(operation) if is_product else operation.run()
        if operation.reads_values(result):
            self.readers |= {self._derived[weight][0]: operation.name for weight in weights}
            if not is_product:
                self._follow(operation, weights[0], list(tensors_in(result)))
        return result

    def _products(self, operation: Operation) -> Iterator[Product]:
        return RULES[operation.name](self._padding, *operation.args, **operation.kwargs)

    def _arranged(self, products: Iterable[Product]) -> Iterator[tuple[Layer, Product, Tensor]]:
        """Yield the products whose matrices are a layer's and as wide, with their labels as (*stack, out, in)."""
        for product in products:
            if product.operand is not None and product.operand in self._derived:
                layer, labels = self._located(product.operand)
                labels = product.arrange(labels)
                if labels.shape[-1] == layer.adapter.width and labels.numel():
                    yield layer, product, labels

    def _is_watched(self, tensor: Tensor) -> bool:
        if isinstance(tensor, nn.Parameter):  # An offloaded weight is a new parameter in each call.
            for layer in self._offloaded:
                if layer.weight is tensor:
                    self._derived[tensor] = layer, None
        return tensor in self._derived

    def _located(self, tensor: Tensor) -> tuple[Layer, Tensor]:
        layer, labels = self._derived[tensor]
        return layer, self._labels(layer) if labels is None else labels

    def _follow(self, operation: Operation, weight: Tensor, results: list[Tensor]) -> None:
        layer, labels = self._located(weight)
        if operation.is_move and weight is operation.args[0]:
            for result, moved in zip(results, operation.moved(labels), strict=True):
                self._derived[result] = layer, moved
        elif len(results) == 1 and results[0] is not weight and results[0].shape == weight.shape:
            self._derived[results[0]] = layer, labels


class Watcher(Follower):
    """While it is entered, it calls `see` before each use of the layers."""

    def __init__(self, layers: Collection[Layer], padding: Padding, see: Callable[[Use], None]) -> None:
        super().__init__(layers, padding)
        self._see = see

    def _labels(self, layer: Layer) -> Tensor:
        return layer.adapter.places()

    def _multiply(self, operation: Operation) -> Any:
        for layer, product, places in self._arranged(self._products(operation)):
            # A use sums over all the inputs of a matrix, in their order.
            first, width = places[..., 0, :], layer.adapter.width
            if (first % width == torch.arange(width, device=first.device)).all():
                self._see(Use(layer, product, places[..., 0].reshape(-1, places.shape[-2]) // width))
        return operation.run()


def not_finite(layer: Layer) -> ValueError:
    """Return the error for activations that are NaN or infinite."""
    return ValueError(f"the inputs of {layer.name} are not finite; check the batches, or run the model in float32")
