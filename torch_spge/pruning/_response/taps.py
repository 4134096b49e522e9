"""Sending a random normal vector back through a model, and showing each layer the gradient at its outputs."""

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
from .._calibration.uses import Follower
from .._layers.find import Layer
from .._operations import Operation
from .aliases import differentiable
from .outputs import NoGradientError, Outputs, cause
from .pieces import in_pieces


class Tally(ABC):
    """A statistic of one layer's gradients.

    Attributes:
        sums: What it has added up, or None before any gradient.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self.sums: Tensor | None = None

    @abstractmethod
    def watch(self, product: Product, outputs: Tensor, padding: Padding) -> Callable[[Tensor], None]:
        """Return what takes the gradient of a product's result. `outputs` numbers the layer's rows that are in it."""


T = TypeVar("T", bound=Tally)


def filled(outputs: Outputs, tallies: Mapping[Layer, T]) -> dict[Layer, T]:
    """Return the tallies that got finite gradients, and warn of the other layers whose outputs were seen."""
    try:
        seen = _backpropagate(outputs, in_pieces(outputs), tallies)
        if seen and all(tallies[layer].sums is None for layer in seen):
            raise NoGradientError
    except Exception as error:  # The model has run without gradients, so it is these that it refuses.
        _warn(f"this model ({cause(error)})")
        return {}
    found = {layer: tally for layer, tally in tallies.items() if tally.sums is not None and tally.sums.isfinite().all()}
    if missing := [layer.name for layer in seen if layer not in found]:
        _warn(listed(missing))
    return found


def _warn(subject: str) -> None:
    warnings.warn(
        f"sensitivity has no finite gradients for {subject}, so a layer's outputs count alike there; let gradients "
        "flow from the model's output, or pass sensitivity=False",
        stacklevel=5,
    )


def _backpropagate(outputs: Outputs, pieces: list[Call], tallies: Mapping[Layer, Tally]) -> list[Layer]:
    """Return the layers whose outputs were seen."""
    seen: dict[Layer, None] = {}
    generator, scale = torch.Generator().manual_seed(0), outputs.gradient_scale(len(pieces))
    with differentiable(outputs.model):
        anchor = torch.zeros((), requires_grad=True)
        for piece in pieces:
            with _Tapper(tallies, piece.padding, anchor, seen):
                results = [rows for rows in outputs.of(piece).values() if rows.requires_grad]
            vectors = [scale * torch.randn(rows.shape, generator=generator, device="cpu").to(rows) for rows in results]
            if results:
                torch.autograd.grad(results, anchor, vectors, allow_unused=True)
    return list(seen)


class _Tap(torch.autograd.Function):
    """Shows a tensor's gradient to `see`. Asking for the anchor's gradient runs the backward pass through every tap."""

    @staticmethod
    def forward(context: Any, values: Tensor, anchor: Tensor, see: Callable[[Tensor], None]) -> Tensor:
        context.see = see
        return values.clone()  # The model may write to it.

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        context.see(gradient)
        return gradient, None, None


class _Tapper(Follower):
    """While it is entered, it taps each product of the layers, so that a backward pass adds to their tallies."""

    def __init__(
        self, tallies: Mapping[Layer, Tally], padding: Padding, anchor: Tensor, seen: dict[Layer, None]
    ) -> None:
        super().__init__(tallies, padding)
        self._tallies, self._anchor, self._seen = tallies, anchor, seen

    def _labels(self, layer: Layer) -> Tensor:
        return layer.adapter.row_numbers()

    def _multiply(self, operation: Operation) -> Any:
        products = list(self._products(operation))
        if operation.name != "multi_head_attention_forward":
            return self._tapped(operation.run(), products)
        # Attention hides its projections, so they are made here.
        *projections, last = (replace(product, per_output=per_feature) for product in products)
        projected = [self._tapped(_projected(product), [product]) for product in projections]
        attended, maps = attend_to(projected, *operation.args, **operation.kwargs)
        return self._tapped(attended, [last]), maps

    def _tapped(self, result: Any, products: list[Product]) -> Any:
        watchers = []
        for layer, product, rows in self._arranged(products):
            if product.per_output and (rows[..., 0] == rows[..., -1]).all():
                self._seen[layer] = None
                watchers.append(self._tallies[layer].watch(product, rows[..., 0].clone(), self._padding))

        def see(gradient: Tensor) -> None:
            for watcher in watchers:
                watcher(gradient.to(torch.promote_types(gradient.dtype, torch.float32)))

        return _Tap.apply(result, self._anchor, see) if watchers else result


def _projected(product: Product) -> Tensor:
    assert product.source is not None
    assert product.operand is not None
    return functional.linear(product.source, product.arrange(product.operand))
