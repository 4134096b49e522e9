"""What a model puts out, as rows of features that all vary alike. No labels are needed to compare two of those."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from .._calibration.calls import Call
from .._calibration.padding import Padding
from .._calibration.trace import Trace
from .._layers.find import Layer
from .._operations import PassThrough, tensors_within

Key = tuple[int, int]  # An output's place among the model's, and its number of features.
Rows = dict[Key, Tensor]

_ASIDES = re.compile("(cache|cache_params|past_key_values|attentions|loss)$")
_LEAST_VARIANCE = 0.01  # Of the median. A feature that hardly varies on the batches would outweigh all the others.


class NoGradientError(RuntimeError):
    """The outputs cannot be differentiated with respect to the layers."""

    def __init__(self, message: str = "the model's output holds no floating tensor that depends on its layers") -> None:
        super().__init__(message)


def cause(error: Exception) -> str:
    """Return what to say of an error that came up in taking gradients."""
    if "inference tensor" in str(error).lower():
        return "it has tensors that were made in inference mode, so make it outside that mode"
    return str(error) if isinstance(error, NoGradientError) else f"{type(error).__name__}: {error}"


class Outputs:
    """Runs a model, and divides each feature of its outputs by the deviation that it has now, on these calls.

    Attributes:
        entries: The number of values that all the calls put out.
    """

    def __init__(self, model: nn.Module, calls: list[Call], trace: Trace) -> None:
        self.model, self.calls, self.trace = model, calls, trace
        self._heads = _dense_heads(model, trace.blocks)
        moments = defaultdict(list)
        for call in calls:
            for key, rows in self._rows(call).items():
                if rows.numel():
                    moments[key].append((len(rows), *torch.var_mean(rows.nan_to_num(0, 0, 0), 0, correction=0)))
        self._scales = {key: _scale(*zip(*parts, strict=True)) for key, parts in moments.items()}
        self.entries = sum(count * width for (_, width), parts in moments.items() for count, *_ in parts)

    def gradient_scale(self, pieces: int) -> float:
        """Return what gives a piece's outputs about unit norm. That keeps gradients in the range of float16."""
        return (pieces / max(self.entries, 1)) ** 0.5

    def of(self, call: Call) -> Rows:
        """Return the call's outputs as (rows, features), without the padding."""
        return {key: rows * self._scales[key] for key, rows in self._rows(call).items() if key in self._scales}

    def _rows(self, call: Call) -> Rows:
        states: dict[torch.Size, Tensor] = {}  # What each head was given, by the shape that it put out.

        def note(_: nn.Module, args: tuple[Tensor, ...], logits: Tensor) -> None:
            if args:
                states[logits.shape] = args[0]

        with ExitStack() as stack:
            stack.enter_context(PassThrough())  # Torch's transformers then avoid kernels without gradients.
            for head in self._heads:
                stack.enter_context(head.register_forward_hook(note))
            tensors = [states.get(tensor.shape, tensor) for tensor in _meant(call.run(self.model))]
        outputs = (_as_rows(tensor, call.padding) for tensor in tensors)
        return {(place, rows.shape[1]): rows for place, rows in enumerate(outputs)}


def difference(rows: Rows, wanted: Rows) -> list[Tensor]:
    """Return the differences from the wanted outputs, where those are finite. A masked score is not."""
    if any(key not in rows or rows[key].shape != target.shape for key, target in wanted.items()):
        raise NoGradientError("the shapes of the model's outputs depend on its weights")
    targets = {key: target.to(rows[key].device) for key, target in wanted.items()}
    return [torch.where(target.isfinite(), rows[key] - target, 0) for key, target in targets.items()]


def _dense_heads(model: nn.Module, layers: Collection[Layer]) -> list[nn.Module]:
    """Return the layers that score each word of a vocabulary and stay as they are.

    Their inputs stand for their outputs. Those are far fewer, and lack the shift that all the scores of a token
    share, which varies most and means nothing.
    """
    pruned = {adapter.module for layer in layers for adapter in layer.adapters}
    words = {module.num_embeddings for module in model.modules() if isinstance(module, nn.Embedding)}
    linear = (module for module in model.modules() if isinstance(module, nn.Linear) and module not in pruned)
    return [head for head in linear if head.out_features in words and head.out_features > 2 * head.in_features]


def _meant(result: Any) -> list[Tensor]:
    """Return a result's floating tensors, each once. Caches, attention maps and losses count only if it has no more."""

    def floating(value: Any) -> list[Tensor]:
        tensors = {id(tensor): tensor for tensor in tensors_within(value)}.values()
        return [tensor for tensor in tensors if tensor.is_floating_point() and tensor.layout == torch.strided]

    main = result
    if isinstance(result, Mapping):
        main = [value for name, value in result.items() if not _ASIDES.search(str(name))]
    elif isinstance(result, tuple):
        main = [value for value in result if not type(value).__name__.endswith("Cache")]
    return [tensor for tensor in floating(main) if tensor.ndim] or floating(result)


def _as_rows(output: Tensor, padding: Padding) -> Tensor:
    """Features lie where a mask of the tokens leaves them. Without one they are last, or an image's channels."""
    values = output.to(torch.promote_types(output.dtype, torch.float32))
    if values.ndim < 2 or not values.numel():
        return values.reshape(-1, 1)
    usual = values.movedim(1, -1) if values.ndim > 3 else values
    layouts = values, values.movedim(1, -1), values[..., None]
    return padding.tokens(next((layout for layout in layouts if padding.fits(layout, output)), usual), output)


def _scale(counts: tuple[int, ...], variances: tuple[Tensor, ...], means: tuple[Tensor, ...]) -> Tensor:
    """Return one over each feature's deviation, from its moments in each call."""
    shares = means[0].new_tensor(counts)[:, None] / sum(counts)
    mean = (shares * torch.stack(means)).sum(0)
    variance = (shares * (torch.stack(variances) + (torch.stack(means) - mean).square())).sum(0)
    varying = variance[(variance > 0) & variance.isfinite()].sort().values
    if not len(varying):  # A single sample.
        return torch.ones_like(variance)
    return (variance + _LEAST_VARIANCE * varying[(len(varying) - 1) // 2]).rsqrt().nan_to_num(0)
