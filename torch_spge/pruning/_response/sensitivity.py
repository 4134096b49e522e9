"""How much each output of each layer matters to the model's outputs.

A random normal vector is sent back through the model. The mean square of a layer output's gradient is then the squared
change in the model's outputs that a unit error there makes: the diagonal of the Gauss-Newton matrix.
"""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.wording import listed
from .._calibration.calls import Call
from .._calibration.padding import Padding
from .._calibration.products import Product, attend_to, per_feature
from .._calibration.uses import Follower
from .._layers.find import Layer
from .._operations import Operation
from .aliases import differentiable
from .outputs import NoGradientError, Outputs, cause
from .pieces import in_pieces

_RANGE = 0.02, 50  # Of the layer's mean. No output is given up, and none takes all the weights.
_POWER = 0.5  # Pruning's errors are too large for a gradient to tell all of their effect.
_PRIOR = 16  # In samples: the weight of the guess that all outputs matter alike. It steadies an expert that has few.


def squared_gradients(outputs: Outputs, layers: Collection[Layer]) -> dict[Layer, Tensor]:
    """Return each layer's (matrices, out) sums of squared gradients, and warn of those that get none."""
    pieces = in_pieces(outputs)
    try:
        sums = _backpropagated(outputs, pieces, layers)
    except Exception as error:  # The model has run without gradients, so it is these that it refuses.
        _warn(f"this model ({cause(error)})")
        return {}
    found = {layer: total for layer, total in sums.items() if total is not None and total.isfinite().all()}
    if missing := [layer.name for layer in sums if layer not in found]:
        _warn(listed(missing))
    return found


def error_weights(sums: Tensor, samples: int) -> Tensor:
    """Return the weight of each output's squared error, from its sum of squared gradients over so many samples."""
    relative = (sums / sums.mean()).nan_to_num(1)
    return ((samples * relative + _PRIOR) / (samples + _PRIOR)).clamp(*_RANGE) ** _POWER


def _warn(subject: str) -> None:
    warnings.warn(
        f"sensitivity has no finite gradients for {subject}, so a layer's outputs count alike there; let gradients "
        "flow from the model's output, or pass sensitivity=False",
        stacklevel=4,
    )


def _backpropagated(outputs: Outputs, pieces: list[Call], layers: Collection[Layer]) -> dict[Layer, Tensor | None]:
    """Return the sums of each layer whose outputs were seen, or None for one that no gradient reached."""
    sums: dict[Layer, Tensor | None] = {}
    generator, scale = torch.Generator().manual_seed(0), outputs.gradient_scale(len(pieces))
    with differentiable(outputs.model):
        anchor = torch.zeros((), requires_grad=True)
        for piece in pieces:
            with _Tapper(layers, piece.padding, anchor, sums):
                results = [rows for rows in outputs.of(piece).values() if rows.requires_grad]
            vectors = [scale * torch.randn(rows.shape, generator=generator, device="cpu").to(rows) for rows in results]
            if results:
                torch.autograd.grad(results, anchor, vectors, allow_unused=True)
    if sums and all(total is None for total in sums.values()):
        raise NoGradientError
    return sums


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
    """While it is entered, it taps each product of the layers, so that a backward pass adds to their `sums`."""

    def __init__(
        self, layers: Collection[Layer], padding: Padding, anchor: Tensor, sums: dict[Layer, Tensor | None]
    ) -> None:
        super().__init__(layers, padding)
        self._anchor, self._sums = anchor, sums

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
        uses = [
            (layer, product.per_output, rows[..., 0].clone())
            for layer, product, rows in self._arranged(products)
            if product.per_output and (rows[..., 0] == rows[..., -1]).all()
        ]
        for layer, *_ in uses:
            self._sums.setdefault(layer, None)

        def see(gradient: Tensor) -> None:
            squares = gradient.to(torch.promote_types(gradient.dtype, torch.float32)).square()
            for layer, per_output, rows in uses:
                self._add(layer, rows, per_output(squares))

        return _Tap.apply(result, self._anchor, see) if uses else result

    def _add(self, layer: Layer, rows: Tensor, squares: Tensor) -> None:
        if (total := self._sums[layer]) is None:
            total = self._sums[layer] = squares.new_zeros(layer.adapter.count, layer.adapter.height)
        rows, squares = (part.flatten() for part in torch.broadcast_tensors(rows.to(squares.device).long(), squares))
        if total.is_cpu:  # Each of the two adds in a fixed order only on its own kind of device.
            total.view(-1).index_add_(0, rows, squares)
        else:
            total.view(-1).index_put_((rows,), squares, accumulate=True)


def _projected(product: Product) -> Tensor:
    assert product.source is not None
    assert product.operand is not None
    return functional.linear(product.source, product.arrange(product.operand))
