"""Unstructured and N:M pruning of a model's layers, for `prune_model`."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from .._core import sharding
from .._core.messages import listed
from .._core.recorder import Recorder
from .._thresholds.patterns import Pattern, as_pattern
from ._calibration.calls import Call
from ._calibration.grams import Gram, check_memory, undersampled_experts
from ._calibration.trace import Trace
from ._gradients.hooks import accumulate_gradients
from ._gradients.outputs import StandardisedOutputs
from ._gradients.sensitivity import SquaredGradients, error_weights
from ._layer_log import record_layers, relative_error
from ._layer_solver import oas_regularised, sample_ridge, solve_layer
from ._layers.find import Inventory, Layer
from ._layers.skipping import DELIBERATE, Skipped, skipped_message
from ._layers.storage import values_of
from ._shares import Sparsity, assign_shares


class UnstructuredPruner:
    """Prunes each layer to its share of zeros, once it has the layer's Gram.

    Attributes:
        layers: The layers whose Grams it needs.
        changed: The layers that it has pruned.
        excluded_ids: The ids of the parameters that must stay as they are.
    """

    def __init__(
        self,
        model: nn.Module,
        inventory: Inventory,
        sparsity: Sparsity,
        pattern: str | None,
        exclude: Iterable[str],
        logger: Recorder | None,
    ) -> None:
        self._model, self._pattern, self._logger = model, pattern, logger
        self._inventory, self._shares = assign_shares(model, inventory, sparsity)
        if not self._inventory.layers and all(matrix.reason in DELIBERATE for matrix in self._inventory.skipped):
            raise ValueError(
                f"model ({type(model).__name__}) has no linear or convolution weight left; check exclude={exclude!r}"
            )
        self.layers = _writable(self._inventory.layers, pattern)
        check_memory(self.layers)
        self.changed: list[Layer] = []
        self.excluded_ids = self._inventory.excluded
        self._gradients: dict[Layer, Tensor | None] = {}
        self._undersampled: list[str] = []

    def prepare(self, calls: list[Call]) -> Trace:
        """Trace the model, and settle whether each stacked weight is transposed, which its shape only suggests."""
        trace = Trace(self._model, calls, self.layers)
        stacks = [layer for layer in self.layers if layer.adapter.stacked]
        if misread := [layer for layer in stacks if trace.is_read_outside_products(layer)]:
            for layer in misread:
                layer.adapter.transposed = not layer.adapter.transposed
            trace = Trace(self._model, calls, self.layers)
            for layer in set(misread) - trace.blocks.keys():
                layer.adapter.transposed = not layer.adapter.transposed
        for layer in stacks:
            layer.adapter.check_pattern(layer.name, self._pattern)
        return trace

    def measure_sensitivity(self, outputs: StandardisedOutputs) -> None:
        """Measure how much each output of each layer matters to the model's outputs."""
        statistics = accumulate_gradients(outputs, {layer: SquaredGradients(layer) for layer in self.layers})
        self._gradients = {layer: statistic.sums for layer, statistic in statistics.items()}

    def new_gram(self, layer: Layer, device: torch.device) -> Gram:
        return Gram.empty(layer, device)

    def prune(self, layer: Layer, gram: Gram) -> None:
        dense = layer.adapter.matrices().to(gram.sums.device)
        solve = _solve if layer.expert_key is None else _solve_experts
        sparse = solve(
            dense, gram.sums, gram.samples, self._shares[layer], as_pattern(self._pattern), self._gradients.get(layer)
        )
        self._undersampled += undersampled_experts(layer, gram)
        error = None if self._logger is None else relative_error(dense, sparse, gram.sums)
        layer.adapter.write_(sparse)
        self.changed.append(layer)
        record_layers(self._logger, {layer: error})

    def messages(self, trace: Trace) -> list[str]:
        """Return a warning for each thing that was asked for and not done."""
        changed = set(self.changed)
        left = (layer for layer in self._inventory.layers if layer not in changed)
        failed = [Skipped(layer.name, layer.storage, _cause(layer, trace)) for layer in left]
        size = sum(layer.weight.numel() for layer in changed)
        messages = [skipped_message("prune_model", size, self._inventory.skipped, failed)]
        if self._undersampled:
            messages.append(
                "these experts were seen on fewer tokens than they have inputs, so they are pruned more by magnitude "
                f"than by their outputs: {listed(self._undersampled)}; add batches that reach them"
            )
        return list(filter(None, messages))


def _writable(layers: list[Layer], pattern: str | None) -> list[Layer]:
    """Return the layers that can be written, or refuse the model."""
    for layer in layers:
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
    return [layer for layer in layers if layer.storage.is_writable]


def _solve(
    dense: Tensor, gram: Tensor, samples: Tensor, sparsity: float, pattern: Pattern, gradients: Tensor | None
) -> Tensor:
    """Prune a (matrices, out, in) stack, to a sparsity that holds for all its matrices together."""
    count = int(samples.max())
    weights = None if gradients is None else error_weights(gradients, count)
    return solve_layer(dense, gram, sparsity, pattern, sample_ridge(dense.shape[-1], count), weights)


def _solve_experts(
    dense: Tensor, gram: Tensor, samples: Tensor, sparsity: float, pattern: Pattern, gradients: Tensor | None
) -> Tensor:
    """Prune each expert's matrix to the sparsity on its own, however few tokens it got."""
    sparse = torch.empty_like(dense)
    for index, count in enumerate(samples.tolist()):
        own_gram = oas_regularised(gram[index], count)[None]
        own_gradients = None if gradients is None else gradients[index, None]
        sparse[index] = _solve(dense[index, None], own_gram, samples[index], sparsity, pattern, own_gradients)[0]
    return sparse


def _cause(layer: Layer, trace: Trace) -> str:
    """Return why a layer was not pruned, and what the user can do about it."""
    if not layer.storage.is_writable:
        return str(layer.storage.unsupported_reason)
    if trace.is_read_outside_products(layer):
        return (
            f"the model reads it directly, in {trace.last_operations[layer]}, where its inputs cannot be seen; "
            "train it sparse with AdaSPGE, or exclude it"
        )
    return "no batch reached it; add batches that do, or exclude it"
