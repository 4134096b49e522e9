"""Pruning a whole pretrained model, layer by layer."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._core import sharding
from .._core.progress import checked_progress, progress_bar
from .._core.recorder import Recorder, checked_recorder
from .._thresholds.patterns import as_pattern
from ._calls import as_calls
from ._grams import as_groups
from ._layer_solver import check_request, sample_ridge, solve_layer
from ._layers import Layer, find_layers
from ._order import Trace, not_finite, visit_layers


def prune_model(
    model: nn.Module,
    batches: Iterable[Any],
    sparsity: float,
    *,
    pattern: str | None = None,
    exclude: Iterable[str] = (),
    logger: Recorder | None = None,
    progress: bool | None = None,
) -> nn.Module:
    """Prune each linear and convolution layer in place so that its outputs change least, and return the model.

    Bad arguments, and batches that give non-finite activations, are refused before any weight changes. After a later
    error or Ctrl-C, the layers finished so far are pruned and the others are untouched. No hook is left, and the mode
    is as it was. Calling again goes on from there.

    Args:
        model: Any module. Its layers are those that `param_groups` finds, frozen ones too.
        batches: Typical inputs: tensors, tuples or dicts. They are read once. Padding that a two-dimensional
            `attention_mask` marks is left out.
        sparsity: The share of zeros in each layer.
        pattern: None for single weights, or "N:M" to keep N of each M inputs.
        exclude: Names of modules or parameters to leave dense, in full or as patterns such as "*.attn.*".
        logger: Where to record each layer's error and sparsity.
        progress: Whether to show a bar. None shows one on a terminal once the work is slow.

    Example:
        >>> model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 2))
        >>> int(prune_model(model, [torch.randn(64, 8)], 0.75)[0].weight.count_nonzero())
        32
    """
    sparsity, kind = check_request(sparsity, pattern)
    layers, logger = find_layers(model, exclude), checked_recorder(logger)
    checked_progress(progress)
    if not layers:
        raise ValueError(
            f"model ({type(model).__name__}) has no linear or convolution weight left; check exclude={exclude!r}"
        )
    for layer in layers:
        weight = layer.weight
        if sharding.is_sharded(weight) or weight.layout != torch.strided or not weight.isfinite().all():
            raise ValueError(f"{layer.name} is sharded, stored sparse or not finite; prune an ordinary, finite model")
        groups = getattr(layer.holders[0][0], "groups", 1)
        as_pattern(pattern, layer.transposed).check(
            layer.name, weight.chunk(groups if layer.transposed else 1)[0].shape
        )
    calls = as_calls(model, batches, next(model.parameters()).device)
    if logger is not None:
        logger.describe({"sparsity": sparsity, "pattern": pattern, "batches": len(calls)})

    def prune(layer: Layer, gram: Tensor) -> None:
        if not gram.isfinite().all():
            raise not_finite(layer)
        dense, restore = as_groups(layer, len(gram))
        sparse = solve_layer(dense, gram, sparsity, kind, sample_ridge(gram.shape[-1]))
        if logger is not None:
            _log(logger, layer, dense, sparse, gram, restore(sparse))
        layer.weight.copy_(restore(sparse))  # One operation, so an interrupt cannot leave half a layer.
        if bar is not None:
            bar.update()

    with progress_bar(progress, "prune", " layers", len(layers)) as bar, _inference(model):
        pruned = visit_layers(model, calls, Trace(model, calls, layers), prune)
    if missed := [layer.name for layer in layers if layer not in pruned]:
        warnings.warn(
            f"no batch reached {', '.join(missed)}, left dense; add batches that do, or exclude", stacklevel=2
        )
    return model


@contextmanager
def _inference(model: nn.Module) -> Iterator[None]:
    """Run in eval mode, without gradients, and without the fused attention path that hides layers from hooks."""
    modes, fused = {module: module.training for module in model.modules()}, torch.backends.mha.get_fastpath_enabled()
    frozen = any(param.is_inference() for param in model.parameters())
    try:
        model.eval()
        torch.backends.mha.set_fastpath_enabled(False)
        # Ordinary tensors count their writes, which tells a chain whether an activation was changed in place.
        with torch.inference_mode(frozen), torch.no_grad():
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)
        for module, training in modes.items():
            module.training = training


def _log(logger: Recorder, layer: Layer, dense: Tensor, sparse: Tensor, gram: Tensor, weight: Tensor) -> None:
    dense = dense.to(gram.dtype)
    lost, whole = (float(((x @ gram) * x).sum()) for x in (sparse - dense, dense))
    measures = {"error": lost / whole if whole else 0.0, "sparsity": 1 - int(sparse.count_nonzero()) / sparse.numel()}
    scalars = {tag: value for name, value in measures.items() for tag in (f"{name}/{layer.name}", f"prune/{name}")}
    logger.record(scalars, {layer.name: weight})
