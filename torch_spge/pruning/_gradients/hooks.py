"""Backpropagating a random normal vector through a model, with a hook on the gradient of each layer's outputs."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.messages import listed
from .._calibration.calls import Call
from .._calibration.padding import Padding
from .._calibration.products import Product, attend_to, per_feature
from .._calibration.uses import WeightTracker
from .._layers.find import Layer
from .._operations import Operation, at_least_float32
from .aliases import differentiable
from .micro_batches import micro_batches
from .outputs import NoGradientError, StandardisedOutputs, explain_error


class GradientStatistic(ABC):
    """A statistic of the gradients of one layer's outputs.

    Attributes:
        sums: The statistic so far, or None before any gradient.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self.sums: Tensor | None = None

    @abstractmethod
    def make_hook(self, product: Product, outputs: Tensor, padding: Padding) -> Callable[[Tensor], None]:
        """Return a hook for the gradient of a product's result.

        `outputs` has the index of the layer's row behind each output of the product, as (*stack, out).
        """


T = TypeVar("T", bound=GradientStatistic)


def accumulate_gradients(outputs: StandardisedOutputs, statistics: Mapping[Layer, T]) -> dict[Layer, T]:
    """Run the backward passes, and return the statistics that got finite gradients. Warn of layers that got none."""
    try:
        seen = _backpropagate(outputs, micro_batches(outputs), statistics)
        if seen and all(statistics[layer].sums is None for layer in seen):
            raise NoGradientError
    except Exception as error:  # The model has already run without gradients, so the gradients are the cause.
        _warn(f"this model ({explain_error(error)})")
        return {}
    found = {
        layer: statistic
        for layer, statistic in statistics.items()
        if statistic.sums is not None and statistic.sums.isfinite().all()
    }
    if missing := [layer.name for layer in seen if layer not in found]:
        _warn(listed(missing))
    return found


def _warn(subject: str) -> None:
    warnings.warn(
        f"sensitivity has no finite gradients for {subject}, so a layer's outputs count alike there; let gradients "
        "flow from the model's output, or pass sensitivity=False",
        stacklevel=5,
    )


def _backpropagate(
    outputs: StandardisedOutputs, calls: list[Call], statistics: Mapping[Layer, GradientStatistic]
) -> list[Layer]:
    """Add each micro-batch's gradients to the statistics, and return the layers whose outputs were hooked."""
    seen: dict[Layer, None] = {}
    generator, scale = torch.Generator().manual_seed(0), outputs.gradient_scale(len(calls))
    with differentiable(outputs.model):
        anchor = torch.zeros((), requires_grad=True)
        for call in calls:
            with _HookInserter(statistics, call.padding, anchor, seen):
                results = [rows for rows in outputs.of(call).values() if rows.requires_grad]
            vectors = [scale * torch.randn(rows.shape, generator=generator, device="cpu").to(rows) for rows in results]
            if results:
                torch.autograd.grad(results, anchor, vectors, allow_unused=True)
    return list(seen)


class _GradientHook(torch.autograd.Function):
    """The identity, whose backward pass gives the gradient to `callback`.

    Every hook takes the same scalar `anchor` as an input. So asking for the anchor's gradient runs all the hooks, and
    computes no gradient of a weight.
    """

    @staticmethod
    def forward(context: Any, values: Tensor, anchor: Tensor, callback: Callable[[Tensor], None]) -> Tensor:
        context.callback = callback
        return values.clone()  # The model may write to it.

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        context.callback(gradient)
        return gradient, None, None


class _HookInserter(WeightTracker):
    """A mode that hooks the result of each product of the layers, so that a backward pass adds to their statistics."""

    def __init__(
        self, statistics: Mapping[Layer, GradientStatistic], padding: Padding, anchor: Tensor, seen: dict[Layer, None]
    ) -> None:
        super().__init__(statistics, padding)
        self._statistics, self._anchor, self._seen = statistics, anchor, seen

    def _labels(self, layer: Layer) -> Tensor:
        return layer.adapter.row_indices()

    def _multiply(self, operation: Operation) -> Any:
        products = list(self._products(operation))
        if operation.name != "multi_head_attention_forward":
            return self._hooked(operation.run(), products)
        # Torch's attention does not expose the results of its input projections, so they are computed here.
        *projections, last = (replace(product, per_output=per_feature) for product in products)
        projected = [self._hooked(_projected(product), [product]) for product in projections]
        attended, maps = attend_to(projected, *operation.args, **operation.kwargs)
        return self._hooked(attended, [last]), maps

    def _hooked(self, result: Any, products: list[Product]) -> Any:
        hooks = []
        for layer, product, rows in self._arranged(products):
            if product.per_output and (rows[..., 0] == rows[..., -1]).all():
                self._seen[layer] = None
                hooks.append(self._statistics[layer].make_hook(product, rows[..., 0].clone(), self._padding))

        def callback(gradient: Tensor) -> None:
            for hook in hooks:
                hook(at_least_float32(gradient))

        return _GradientHook.apply(result, self._anchor, callback) if hooks else result


def _projected(product: Product) -> Tensor:
    assert product.source is not None
    assert product.operand is not None
    return functional.linear(product.source, product.arrange(product.operand))
