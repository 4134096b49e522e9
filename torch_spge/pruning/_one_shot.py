"""Pruning a whole pretrained model, layer by layer."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._core import checks, sharding
from .._core.progress import checked_progress, progress_bar
from .._core.recorder import Recorder, checked_recorder
from .._core.wording import listed
from .._thresholds.patterns import Blocks, Pattern
from ._calibration.batches import as_calls
from ._calibration.calls import Call
from ._calibration.grams import Gram
from ._calibration.trace import Trace
from ._calibration.walk import visit_layers
from ._layer_solver import sample_ridge, solve_layer, steadied
from ._layers.find import Inventory, Layer, take_inventory
from ._layers.skipping import DELIBERATE, Skipped, warn_of_skipped
from ._layers.storage import values_of
from ._operations import inference
from ._recover import Recovery
from ._response.outputs import Outputs
from ._response.sensitivity import error_weights, squared_gradients
from ._shares import Sparsity, assign_shares, checked_sparsity


def prune_model(
    model: nn.Module,
    batches: Iterable[Any],
    sparsity: Sparsity,
    *,
    pattern: str | None = None,
    exclude: Iterable[str] = (),
    recover: int = 0,
    sensitivity: bool = True,
    logger: Recorder | None = None,
    progress: bool | None = None,
) -> nn.Module:
    """Prune each layer in place so that the model's outputs change least, and return the model. Zeros stay zero.

    It warns, with names and causes, of the layers that it leaves dense, of experts that got few tokens, and where
    `sensitivity` or `recover` can get no gradients. Neither needs labels, or touches `grad` or `requires_grad`.

    Bad arguments, and batches that give non-finite activations, are refused before any weight changes. After a later
    error or Ctrl-C, the layers finished so far are pruned, the others are untouched, and a recovery is undone. No hook
    is left, and the mode is as it was. Calling again goes on from there.

    Args:
        model: Any module. Its layers are those that `param_groups` finds, and those under weight norm or torch's masks.
        batches: Typical inputs: tensors, tuples or dicts. They are read once. Padding that a two-dimensional
            mask among them marks is left out.
        sparsity: The share of zeros in each layer, and in each expert. Or a mapping from names or patterns, as in
            `exclude`, to shares. The narrowest key that names a layer counts, and what none names stays as it is.
        pattern: None for single weights, or "N:M" to keep N of each M inputs.
        exclude: Names of modules or parameters to leave as they are, in full or as patterns such as "*.attn.*".
        recover: The number of passes over the batches that then train the pruned layers and the norms, with the zeros
            held, to give the outputs that the model gave before. They are undone unless they lower that error.
        sensitivity: Whether a layer's outputs that matter more to the model keep more weights. It costs a backward
            pass over the batches. Under "N:M" all outputs keep as many, so it is not used.
        logger: A `TensorBoardLogger`, to record each layer's error and sparsity, and the error during recovery.
        progress: Whether to show a bar. None shows one on a terminal once the work is slow.

    Example:
        >>> model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 2))
        >>> int(prune_model(model, [torch.randn(64, 8)], 0.75)[0].weight.count_nonzero())
        32
    """
    sparsity, kind = checked_sparsity(sparsity, pattern)
    recover, logger = checks.integer("recover, a number of passes,", recover), checked_recorder(logger)
    weighs = checks.choice("sensitivity", sensitivity, (True, False)) and not isinstance(kind, Blocks)
    checked_progress(progress)
    sharding.reshard(model)
    inventory, shares = assign_shares(model, take_inventory(model, exclude), sparsity)
    layers = _checked_layers(model, inventory, pattern, exclude)
    calls = as_calls(model, batches, {mixture.module for mixture in inventory.mixtures}) if layers else []
    if logger is not None:
        settings = {"sparsity": sparsity, "pattern": pattern, "recover": recover, "sensitivity": sensitivity}
        logger.describe(settings | {"batches": len(calls)})
    starved: list[str] = []

    def prune(layer: Layer, gram: Gram) -> None:
        dense = layer.adapter.matrices().to(gram.sums.device)
        if layer.role is None:
            sparse = _solve(dense, gram, shares[layer], kind, gradients.get(layer))
        else:
            sparse = _solve_experts(dense, gram, shares[layer], kind, gradients.get(layer))
            starved.extend(_starved_experts(layer, gram))
        scalars = {} if logger is None else _scalars(layer.name, dense, sparse, gram.sums)
        layer.adapter.write_(sparse)
        if logger is not None:
            logger.record(scalars, {layer.name: layer.storage.read()})
        if bar is not None:
            bar.update()

    with inference(model):
        with progress_bar(progress, "prune", " layers", len(layers)) as bar:
            trace = _traced(model, calls, layers, pattern)
            outputs = Outputs(model, calls, trace) if trace.blocks and (weighs or recover) else None
            gradients = squared_gradients(outputs, layers) if outputs and weighs else {}
            recovery = Recovery(outputs) if outputs and recover else None
            pruned = visit_layers(model, calls, trace, prune)
            for layer in layers:
                if layer.role is not None and layer not in pruned and not trace.is_read_otherwise(layer):
                    prune(layer, Gram.empty(layer, layer.storage.read().device))
                    pruned.add(layer)
        if recovery is not None:
            recovery.run([layer for layer in layers if layer in pruned], inventory.excluded, recover, logger, progress)
    failed = [
        Skipped(layer.name, layer.storage, _cause(layer, trace)) for layer in inventory.layers if layer not in pruned
    ]
    warn_of_skipped("prune_model", sum(layer.weight.numel() for layer in pruned), inventory.skipped, failed)
    if starved:
        warnings.warn(
            f"these experts were seen on fewer tokens than they have inputs, so they are pruned more by magnitude than "
            f"by their outputs: {listed(starved)}; add batches that reach them",
            stacklevel=2,
        )
    return model


def _checked_layers(model: nn.Module, inventory: Inventory, pattern: str | None, exclude: Any) -> list[Layer]:
    """Return the layers that can be written, or refuse the model."""
    if not inventory.layers and all(matrix.reason in DELIBERATE for matrix in inventory.skipped):
        raise ValueError(
            f"model ({type(model).__name__}) has no linear or convolution weight left; check exclude={exclude!r}"
        )
    layers = []
    for layer in inventory.layers:
        storage = layer.storage
        if storage.is_offloaded and not storage.is_writable:
            raise ValueError(f"{layer.name} is offloaded to disk; load the model without 'disk' in its device_map")
        if not storage.is_writable:
            continue
        weight = values_of(layer.name, storage)
        if sharding.is_sharded(weight) or weight.layout != torch.strided or not weight.isfinite().all():
            raise ValueError(f"{layer.name} is sharded, stored sparse or not finite; prune an ordinary, finite model")
        if not layer.adapter.stacked:
            layer.adapter.check_pattern(layer.name, pattern)
        layers.append(layer)
    return layers


def _traced(model: nn.Module, calls: list[Call], layers: list[Layer], pattern: str | None) -> Trace:
    """Return the trace, having settled which way round each stack of matrices is. Their shapes only suggest it."""
    try:
        trace = Trace(model, calls, layers)
    except (RuntimeError, TypeError) as error:
        error.add_note(
            "prune_model changed nothing. Check that the model runs on a batch: a tuple's items go to it in order, so "
            "leave targets out, or pass a dict"
        )
        raise
    stacks = [layer for layer in layers if layer.adapter.stacked]
    if misread := [layer for layer in stacks if trace.is_read_otherwise(layer)]:
        for layer in misread:
            layer.adapter.transposed = not layer.adapter.transposed
        trace = Trace(model, calls, layers)
        for layer in set(misread) - trace.blocks.keys():
            layer.adapter.transposed = not layer.adapter.transposed
    for layer in stacks:
        layer.adapter.check_pattern(layer.name, pattern)
    return trace


def _solve(dense: Tensor, gram: Gram, sparsity: float, pattern: Pattern, gradients: Tensor | None) -> Tensor:
    """Prune a stack of matrices that share one count of zeros."""
    samples = int(gram.samples.max())
    weights = None if gradients is None else error_weights(gradients, samples)
    return solve_layer(dense, gram.sums, sparsity, pattern, sample_ridge(dense.shape[-1], samples), weights)


def _solve_experts(dense: Tensor, gram: Gram, sparsity: float, pattern: Pattern, gradients: Tensor | None) -> Tensor:
    """Prune each matrix to the target on its own, however few tokens it got."""
    sparse = torch.empty_like(dense)
    for place, samples in enumerate(gram.samples.tolist()):
        own = Gram(steadied(gram.sums[place], samples)[None], gram.samples[place, None])
        own_gradients = None if gradients is None else gradients[place, None]
        sparse[place] = _solve(dense[place, None], own, sparsity, pattern, own_gradients)[0]
    return sparse


def _starved_experts(layer: Layer, gram: Gram) -> list[str]:
    if layer.adapter.holds_experts:
        counts = {f"{layer.name}[{place}]": samples for place, samples in enumerate(gram.samples.tolist())}
    else:
        counts = {layer.name: int(gram.samples[0])}
    return [f"{name} ({samples} tokens)" for name, samples in counts.items() if samples < layer.adapter.width]


def _cause(layer: Layer, trace: Trace) -> str:
    """Return why a layer was not pruned, and the way out."""
    if not layer.storage.is_writable:
        return str(layer.storage.obstacle)
    if trace.is_read_otherwise(layer):
        return (
            f"the model reads it directly, in {trace.readers[layer]}, where its inputs cannot be seen; "
            "train it sparse with AdaSPGE, or exclude it"
        )
    return "no batch reached it; add batches that do, or exclude it"


def _scalars(name: str, dense: Tensor, sparse: Tensor, gram: Tensor) -> dict[str, float]:
    """Return a layer's relative error and its share of zeros: under its own name, and as the run's next point."""

    def energy(matrices: Tensor) -> float:
        return float(((matrices @ gram) * matrices).sum())

    dense = dense.to(gram.dtype)
    whole = energy(dense)
    error = energy(sparse - dense) / whole if whole else 0.0
    sparsity = 1 - int(sparse.count_nonzero()) / sparse.numel()
    return {f"error/{name}": error, f"sparsity/{name}": sparsity, "prune/error": error, "prune/sparsity": sparsity}
