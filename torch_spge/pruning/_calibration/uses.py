"""Intercepting each matrix product with a layer's weight, whichever module computes it.

A model may slice, transpose, cast or scale a weight before it multiplies by it. So each tensor that is derived from a
weight is tracked, with an integer label for each entry that says where in the weight it came from.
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
        matrices: The index of the layer's matrix that each output of the product comes from, as (stack, out).
    """

    layer: Layer
    product: Product
    matrices: Tensor


class WeightTracker(TorchFunctionMode, ABC):
    """A mode that tracks a label for each entry of the layers' weights, up to the products that use them.

    Attributes:
        last_operations: For each layer, the name of the last operation that read its weight.
    """

    def __init__(self, layers: Collection[Layer], padding: Padding) -> None:
        self.last_operations: dict[Layer, str] = {}
        self._padding = padding
        self._derived = private.weak_tensor_dictionary({layer.weight: (layer, None) for layer in layers})
        self._offloaded = [layer for layer in layers if layer.storage.is_offloaded]

    @abstractmethod
    def _labels(self, layer: Layer) -> Tensor:
        """Return the label of each entry of the layer's weight, as integers in the weight's shape."""

    @abstractmethod
    def _multiply(self, operation: Operation) -> Any:
        """Run an operation that has products, and return its result."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        weights = [operand for operand in operation.operands if self._is_tracked(operand)]
        if not weights:
            return operation.run()
        is_product = operation.name in RULES
        result = self._multiply(operation) if is_product else operation.run()
        if operation.reads_values(result):
            self.last_operations |= {self._derived[weight][0]: operation.name for weight in weights}
            if not is_product:
                self._propagate(operation, weights[0], list(tensors_in(result)))
        return result

    def _products(self, operation: Operation) -> Iterator[Product]:
        return RULES[operation.name](self._padding, *operation.args, **operation.kwargs)

    def _arranged(self, products: Iterable[Product]) -> Iterator[tuple[Layer, Product, Tensor]]:
        """Yield the products that use a layer's weight at its full width, with their labels as (*stack, out, in)."""
        for product in products:
            if product.operand is not None and product.operand in self._derived:
                layer, labels = self._layer_and_labels(product.operand)
                labels = product.arrange(labels)
                if labels.shape[-1] == layer.adapter.width and labels.numel():
                    yield layer, product, labels

    def _is_tracked(self, tensor: Tensor) -> bool:
        if isinstance(tensor, nn.Parameter):  # An offloaded weight is a new parameter in each call.
            for layer in self._offloaded:
                if layer.weight is tensor:
                    self._derived[tensor] = layer, None
        return tensor in self._derived

    def _layer_and_labels(self, tensor: Tensor) -> tuple[Layer, Tensor]:
        layer, labels = self._derived[tensor]
        return layer, self._labels(layer) if labels is None else labels

    def _propagate(self, operation: Operation, weight: Tensor, results: list[Tensor]) -> None:
        """Pass a weight's labels on to the results of a reindexing, or to a single result of the same shape."""
        layer, labels = self._layer_and_labels(weight)
        if operation.is_reindexing and weight is operation.args[0]:
            for result, reindexed in zip(results, operation.reindex(labels), strict=True):
                self._derived[result] = layer, reindexed
        elif len(results) == 1 and results[0] is not weight and results[0].shape == weight.shape:
            self._derived[results[0]] = layer, labels


class UseObserver(WeightTracker):
    """A mode that calls `callback` before each use of the layers."""

    def __init__(self, layers: Collection[Layer], padding: Padding, callback: Callable[[Use], None]) -> None:
        super().__init__(layers, padding)
        self._callback = callback

    def _labels(self, layer: Layer) -> Tensor:
        return layer.adapter.column_indices()

    def _multiply(self, operation: Operation) -> Any:
        for layer, product, columns in self._arranged(self._products(operation)):
            # A product counts as a use only if it sums over all the columns of a matrix, in their order.
            first, width = columns[..., 0, :], layer.adapter.width
            if (first % width == torch.arange(width, device=first.device)).all():
                self._callback(Use(layer, product, columns[..., 0].reshape(-1, columns.shape[-2]) // width))
        return operation.run()


def not_finite(layer: Layer) -> ValueError:
    """Return the error for activations that are NaN or infinite."""
    return ValueError(f"the inputs of {layer.name} are not finite; check the batches, or run the model in float32")
