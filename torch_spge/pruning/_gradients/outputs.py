"""A model's outputs as (samples, features) matrices with unit variance, so two models compare without labels."""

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
from .._operations import PassThrough, at_least_float32, tensors_within

Key = tuple[int, int]  # A key is an output's index among the model's outputs, and its number of features.
Rows = dict[Key, Tensor]

_AUXILIARY = re.compile("(cache|cache_params|past_key_values|attentions|loss)$")
# This share of the median variance is added to each feature's. Otherwise a feature that hardly varies on the batches
# would outweigh all the others.
_VARIANCE_FLOOR = 0.01


class NoGradientError(RuntimeError):
    """The outputs cannot be differentiated with respect to the layers."""

    def __init__(self, message: str = "the model's output holds no floating tensor that depends on its layers") -> None:
        super().__init__(message)


def explain_error(error: Exception) -> str:
    """Return the text that explains to the user an error from taking gradients."""
    if "inference tensor" in str(error).lower():
        return "it has tensors that were made in inference mode, so make it outside that mode"
    return str(error) if isinstance(error, NoGradientError) else f"{type(error).__name__}: {error}"


class StandardisedOutputs:
    """Runs a model, and divides each feature of its outputs by the standard deviation that it had before pruning.

    Attributes:
        entries: The number of values that all the calls put out.
    """

    def __init__(self, model: nn.Module, calls: list[Call], trace: Trace) -> None:
        self.model, self.calls, self.trace = model, calls, trace
        self._projections = _vocabulary_projections(model, trace.blocks)
        moments = defaultdict(list)
        for call in calls:
            for key, rows in self._rows(call).items():
                if rows.numel():
                    moments[key].append((len(rows), *torch.var_mean(rows.nan_to_num(0, 0, 0), 0, correction=0)))
        self._scales = {key: _scale(*zip(*parts, strict=True)) for key, parts in moments.items()}
        self.entries = sum(count * width for (_, width), parts in moments.items() for count, *_ in parts)

    def gradient_scale(self, n_micro_batches: int) -> float:
        """Return the factor that gives one micro-batch's outputs about unit norm, so that gradients fit float16."""
        return (n_micro_batches / max(self.entries, 1)) ** 0.5

    def of(self, call: Call) -> Rows:
        """Return the call's standardised outputs as (samples, features), without the padding."""
        return {key: rows * self._scales[key] for key, rows in self._rows(call).items() if key in self._scales}

    def _rows(self, call: Call) -> Rows:
        # The input of each vocabulary projection is kept under the shape of its logits.
        states: dict[torch.Size, Tensor] = {}

        def keep_input(_: nn.Module, args: tuple[Tensor, ...], logits: Tensor) -> None:
            if args:
                states[logits.shape] = args[0]

        with ExitStack() as stack:
            stack.enter_context(PassThrough())  # Torch's transformers then avoid kernels without gradients.
            for projection in self._projections:
                stack.enter_context(projection.register_forward_hook(keep_input))
            tensors = [states.get(tensor.shape, tensor) for tensor in _main_outputs(call.run(self.model))]
        outputs = (_as_rows(tensor, call.padding) for tensor in tensors)
        return {(index, rows.shape[1]): rows for index, rows in enumerate(outputs)}


def difference(rows: Rows, wanted: Rows) -> list[Tensor]:
    """Return `rows - wanted` for each output, and 0 where the wanted value is not finite, as a masked score is not."""
    if any(key not in rows or rows[key].shape != target.shape for key, target in wanted.items()):
        raise NoGradientError("the shapes of the model's outputs depend on its weights")
    targets = {key: target.to(rows[key].device) for key, target in wanted.items()}
    return [torch.where(target.isfinite(), rows[key] - target, 0) for key, target in targets.items()]


def _vocabulary_projections(model: nn.Module, layers: Collection[Layer]) -> list[nn.Module]:
    """Return the output layers that score each word of a vocabulary and are not pruned.

    Their inputs are compared in place of their logits. The inputs are far fewer, and lack the shift that all the logits
    of a token share, which varies most and means nothing.
    """
    pruned = {adapter.module for layer in layers for adapter in layer.adapters}
    words = {module.num_embeddings for module in model.modules() if isinstance(module, nn.Embedding)}
    linear = (module for module in model.modules() if isinstance(module, nn.Linear) and module not in pruned)
    return [
        projection
        for projection in linear
        if projection.out_features in words and projection.out_features > 2 * projection.in_features
    ]


def _main_outputs(result: Any) -> list[Tensor]:
    """Return a result's distinct floating tensors. Caches, attention maps and losses count only if it has no other."""

    def floating(value: Any) -> list[Tensor]:
        tensors = {id(tensor): tensor for tensor in tensors_within(value)}.values()
        return [tensor for tensor in tensors if tensor.is_floating_point() and tensor.layout == torch.strided]

    main = result
    if isinstance(result, Mapping):
        main = [value for name, value in result.items() if not _AUXILIARY.search(str(name))]
    elif isinstance(result, tuple):
        main = [value for value in result if not type(value).__name__.endswith("Cache")]
    return [tensor for tensor in floating(main) if tensor.ndim] or floating(result)


def _as_rows(output: Tensor, padding: Padding) -> Tensor:
    """Return an output as (samples, features), without the padding.

    The features are on the axis that the padding mask does not cover. Without a mask they are on the last axis, or are
    an image's channels.
    """
    values = at_least_float32(output)
    if values.ndim < 2 or not values.numel():
        return values.reshape(-1, 1)
    usual = values.movedim(1, -1) if values.ndim > 3 else values
    layouts = values, values.movedim(1, -1), values[..., None]
    return padding.tokens(next((layout for layout in layouts if padding.fits(layout, output)), usual), output)


def _scale(counts: tuple[int, ...], variances: tuple[Tensor, ...], means: tuple[Tensor, ...]) -> Tensor:
    """Return `1 / sqrt(variance + floor)` for each feature, from its count, variance and mean in each call."""
    shares = means[0].new_tensor(counts)[:, None] / sum(counts)
    mean = (shares * torch.stack(means)).sum(0)
    variance = (shares * (torch.stack(variances) + (torch.stack(means) - mean).square())).sum(0)
    varying = variance[(variance > 0) & variance.isfinite()].sort().values
    if not len(varying):  # No feature varies, as with a single sample.
        return torch.ones_like(variance)
    return (variance + _VARIANCE_FLOOR * varying[(len(varying) - 1) // 2]).rsqrt().nan_to_num(0)
