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
from ._calibration.batches import as_calls
from ._calibration.trace import Trace
from ._calibration.walk import visit_layers
from ._layer_solver import check_request, sample_ridge, solve_layer
from ._layers.find import Layer, find_layers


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
        logger: A `TensorBoardLogger`, to record each layer's error and sparsity.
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
        layer.adapter.check_pattern(layer.name, pattern)
    calls = as_calls(model, batches, next(model.parameters()).device)
    if logger is not None:
        logger.describe({"sparsity": sparsity, "pattern": pattern, "batches": len(calls)})

    def prune(layer: Layer, gram: Tensor) -> None:
        dense = layer.adapter.matrices()
        sparse = solve_layer(dense, gram, sparsity, kind, sample_ridge(gram.shape[-1]))
        scalars = {} if logger is None else _scalars(layer.name, dense, sparse, gram)
        layer.adapter.write_(sparse)
        if logger is not None:
            logger.record(scalars, {layer.name: layer.weight})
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


def _scalars(name: str, dense: Tensor, sparse: Tensor, gram: Tensor) -> dict[str, float]:
    """Return a layer's relative error and its share of zeros: under its own name, and as the run's next point."""

    def energy(matrices: Tensor) -> float:
        return float(((matrices @ gram) * matrices).sum())

    dense = dense.to(gram.dtype)
    whole = energy(dense)
    error = energy(sparse - dense) / whole if whole else 0.0
    sparsity = 1 - int(sparse.count_nonzero()) / sparse.numel()
    return {f"error/{name}": error, f"sparsity/{name}": sparsity, "prune/error": error, "prune/sparsity": sparsity}
