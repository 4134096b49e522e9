"""The matrix products in torch's functions: which argument could be a weight, and which inputs it multiplies.

Each rule in `RULES` takes a batch's `Padding` and then the function's own arguments, and yields `Product`s.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, permutations
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._layers.adapter import arranged
from .padding import Padding
from .recurrence import Recurrence
from .windows import Kernel

_ATTENTION = inspect.signature(functional.multi_head_attention_forward)


@dataclass(frozen=True)
class Product:
    """A product `X @ W.T` for each matrix W in a stack. Nothing is computed until it is asked for.

    Attributes:
        operand: The argument that holds the matrices.
        arrange: Rearranges a tensor of the operand's shape to (*stack, out, in).
        rows: Returns the inputs X, in chunks of (stack, samples, in).
        source: The argument that X is read from, or None if the function computes X itself.
        per_output: Sums a tensor of the result's shape to (*stack, out). None if the product is not the result.
    """

    operand: Tensor | None
    arrange: Callable[[Tensor], Tensor]
    rows: Callable[[], Iterable[Tensor]]
    source: Tensor | None
    per_output: Callable[[Tensor], Tensor] | None = None


def _as_is(weight: Tensor) -> Tensor:
    return weight


def per_feature(result: Tensor) -> Tensor:
    """Sum (..., features) values to (features,)."""
    return result.reshape(-1, result.shape[-1]).sum(0)


def _per_channel(weight: Tensor, groups: int, result: Tensor) -> Tensor:
    """Sum a convolution's (batch, channels, *positions) result to (groups, channels in each)."""
    return per_feature(result.movedim(1 - weight.ndim, -1)).view(groups, -1)


def _linear(padding: Padding, input: Tensor, weight: Tensor, bias: Any = None) -> Iterator[Product]:
    yield Product(weight, torch.atleast_2d, lambda: [padding.tokens(input, input)[None]], input, per_feature)


def _matmul(padding: Padding, input: Tensor, other: Any = None, mat2: Any = None, **_: Any) -> Iterator[Product]:
    other = mat2 if other is None else other
    stack = torch.broadcast_shapes(input.shape[:-2], other.shape[:-2])

    def product(weight: Tensor, source: Tensor, orient: Callable[[Tensor], Tensor]) -> Product:
        """Treat one operand as the weight. `orient` gives the source as (..., samples, in), and the result likewise."""
        is_vector = source.ndim == 1

        def per_output(result: Tensor) -> Tensor:
            return result if is_vector else orient(result).sum(-2)

        def rows() -> list[Tensor]:
            x = source if is_vector else orient(source)
            if weight.ndim == 2:
                return [padding.tokens(x, source)[None]]
            return [torch.atleast_2d(x).expand(*stack, -1, -1).flatten(0, -3)]

        def arrange(tensor: Tensor) -> Tensor:
            return orient(tensor).mT if weight.ndim == 2 else orient(tensor).mT.expand(*stack, -1, -1)

        return Product(weight, arrange, rows, source, per_output)

    if other.ndim > 1:
        yield product(other, input, _as_is)
    if input.ndim > 1:
        yield product(input, other, lambda matrices: matrices.mT)


def _added_matmul(padding: Padding, *args: Tensor, **kwargs: Any) -> Iterator[Product]:
    _, left, right, *_ = [*args, *(value for value in kwargs.values() if isinstance(value, Tensor))]
    return _matmul(padding, left, right)


def _grouped_matmul(
    padding: Padding, x: Tensor, weight: Tensor, offs: Any = None, *_: Any, **__: Any
) -> Iterator[Product]:
    """Yield a product for each (in, out) matrix of the weight, which takes the rows of `x` up to its offset."""
    if offs is None:
        yield from _matmul(padding, x, weight)
    elif (x.ndim, weight.ndim) == (2, 3):
        for index, (start, end) in enumerate(pairwise([0, *offs.tolist()])):
            per_output = partial(_per_routed, slice(start, end))
            yield Product(weight, partial(_expert, index), partial(list, [x[None, start:end]]), None, per_output)


def _expert(index: int, weight: Tensor) -> Tensor:
    return weight[index].mT


def _per_routed(rows: slice, result: Tensor) -> Tensor:
    return result[rows].sum(0)


def _einsum(padding: Padding, equation: Any, *operands: Any) -> Iterator[Product]:
    """Yield a product for each pair of operands and each subscript that the two contract, as the weight's `in`."""
    tensors = operands[0] if len(operands) == 1 and isinstance(operands[0], list | tuple) else operands
    if not isinstance(equation, str) or "->" not in equation:
        return
    terms, result = equation.replace(" ", "").split("->")
    for (weight, labels), (x, others) in permutations(zip(tensors, terms.split(","), strict=True), 2):
        for label in labels if "." not in labels else ():
            if label in others and label not in result:
                yield _contraction(padding, weight, labels, x, others, label, result)


def _contraction(
    padding: Padding, weight: Tensor, labels: str, x: Tensor, others: str, summed: str, kept: str
) -> Product:
    """Return the product of a weight with subscripts `labels` and an input with subscripts `others`.

    `summed` is the contracted subscript, and `kept` has those of the result. The other subscripts that both operands
    have form the stack, the weight's own form `out`, and the input's own form the samples.
    """
    shared = "".join(label for label in labels if label in others and label != summed)
    own = "".join(label for label in labels if label not in others)
    free = "".join(label for label in others if label not in labels)

    def arrange(tensor: Tensor) -> Tensor:
        ordered = torch.einsum(f"{labels}->{shared}{own}{summed}", tensor)
        return ordered.reshape(*ordered.shape[: len(shared)], -1, ordered.shape[-1])

    def rows() -> list[Tensor]:
        ordered = torch.einsum(f"{others}->{shared}{free}{summed}", x)
        if not shared:
            return [padding.tokens(ordered, x)[None]]
        return [ordered.reshape(ordered.shape[: len(shared)].numel(), -1, ordered.shape[-1])]

    def per_output(result: Tensor) -> Tensor:
        """Matrices whose results the einsum adds up all get the totals of that sum."""
        totals = torch.einsum(f"{kept}->{''.join(label for label in labels if label in kept)}", result)
        shape = [size if label in kept else 1 for label, size in zip(labels, weight.shape, strict=True)]
        return arrange(totals.reshape(shape).expand(weight.shape))[..., 0]

    return Product(weight, arrange, rows, x, per_output)


def _convolution(
    _: Padding,
    /,
    input: Tensor,
    weight: Tensor,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Iterator[Product]:
    rows = partial(Kernel(weight.shape[2:], stride, padding, dilation, groups).rows, input)
    per_output = partial(_per_channel, weight, groups)
    yield Product(weight, lambda tensor: arranged(tensor, groups, transposed=False).flatten(2), rows, input, per_output)


def _transposed_convolution(
    _: Padding,
    /,
    input: Tensor,
    weight: Tensor,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Iterator[Product]:
    rows = partial(Kernel(weight.shape[2:], stride, padding, dilation, groups).transposed_rows, input, output_padding)
    per_output = partial(_per_channel, weight, groups)
    yield Product(weight, lambda tensor: arranged(tensor, groups, transposed=True).flatten(2), rows, input, per_output)


def _attention(padding: Padding, *args: Any, **kwargs: Any) -> Iterator[Product]:
    given = _ATTENTION.bind(*args, **kwargs).arguments

    def tokens(values: Tensor, origin: Tensor) -> list[Tensor]:
        return [padding.tokens(values, origin, sequence_first=True)[None]]

    def attended() -> list[Tensor]:
        """Return the inputs of the output projection, by running the attention with an identity in its place."""
        weight = given["out_proj_weight"]
        identity = torch.eye(weight.shape[1], dtype=weight.dtype, device=weight.device)
        changed: dict[str, Any] = given | {"out_proj_weight": identity, "out_proj_bias": None}
        return tokens(functional.multi_head_attention_forward(**changed)[0], given["query"])

    for index, name in enumerate(("query", "key", "value")):
        rows = partial(tokens, given[name], given[name])
        if given.get("use_separate_proj_weight"):
            yield Product(given[f"{name[0]}_proj_weight"], _as_is, rows, given[name])
        else:
            yield Product(given["in_proj_weight"], partial(_third, index), rows, given[name])
    yield Product(given["out_proj_weight"], _as_is, attended, None)


def attend_to(projected: list[Tensor], *args: Any, **kwargs: Any) -> Any:
    """Run torch's attention on queries, keys and values that have been multiplied by their weights already."""
    given = _ATTENTION.bind(*args, **kwargs).arguments
    identity = torch.eye(projected[0].shape[-1], dtype=projected[0].dtype, device=projected[0].device)
    changed: dict[str, Any] = given | dict(zip(("query", "key", "value"), projected, strict=True))
    changed |= {f"{name}_proj_weight": identity for name in "qkv"} | {"use_separate_proj_weight": True}
    return functional.multi_head_attention_forward(**changed)


def _third(index: int, weight: Tensor) -> Tensor:
    return weight.chunk(3)[index]


def _cell(padding: Padding, input: Tensor, hx: Any, w_ih: Tensor, w_hh: Tensor, *_: Any) -> Iterator[Product]:
    for x, weight in ((input, w_ih), (hx if isinstance(hx, Tensor) else hx[0], w_hh)):
        yield from (replace(product, per_output=None) for product in _linear(padding, x, weight))


def _recurrent(function: Callable[..., Any], padding: Padding, *args: Any) -> Iterator[Product]:
    recurrence = Recurrence(function, args)

    def tokens(values: Callable[[], Tensor]) -> list[Tensor]:
        return [padding.tokens(values(), args[0], sequence_first=not recurrence.batch_first)[None]]

    for weight, values in recurrence.weights():
        yield Product(weight, _as_is, partial(tokens, values), None)


# The keys are values of `Operation.name`.
RULES: dict[str, Callable[..., Iterator[Product]]] = {
    "linear": _linear,
    **dict.fromkeys(("matmul", "mm", "bmm"), _matmul),
    **dict.fromkeys(("addmm", "baddbmm"), _added_matmul),
    **dict.fromkeys(("grouped_mm", "grouped_mm_fallback"), _grouped_matmul),
    "einsum": _einsum,
    **dict.fromkeys(("conv1d", "conv2d", "conv3d"), _convolution),
    **dict.fromkeys(("conv_transpose1d", "conv_transpose2d", "conv_transpose3d"), _transposed_convolution),
    "multi_head_attention_forward": _attention,
    **dict.fromkeys(("lstm_cell", "gru_cell", "rnn_tanh_cell", "rnn_relu_cell"), _cell),
    **{name: partial(_recurrent, getattr(torch, name)) for name in ("lstm", "gru", "rnn_tanh", "rnn_relu")},
}
