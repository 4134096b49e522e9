"""What `prune_model` does to a model's layers with no pattern, or under "N:M"."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from .._core import sharding
from .._core.messages import listed
from .._core.recorder import Recorder
from .._thresholds.patterns import Pattern, as_pattern
from ._calibration.calls import Call
from ._calibration.grams import Gram, check_memory
from ._calibration.trace import Trace
from ._layer_log import record_layers, relative_error
from ._layer_solver import sample_ridge, solve_layer, steadied
from ._layers.find import Inventory, Layer
from ._layers.skipping import DELIBERATE, Skipped, skipped_message
from ._layers.storage import values_of
from ._response.outputs import Outputs
from ._response.sensitivity import SquaredGradients, error_weights
from ._response.taps import filled
from ._shares import Sparsity, assign_shares


class WeightPruning:
    """Gives each layer its share of zeros, once it has the layer's Gram.

    Attributes:
        layers: Those whose Grams it needs.
        changed: Those that it has pruned.
        spared: The ids of the parameters that must stay as they are.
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
        self.spared = self._inventory.excluded
        self._gradients: dict[Layer, Tensor | None] = {}
        self._starved: list[str] = []

    def prepare(self, calls: list[Call]) -> Trace:
        """Return the trace, having settled which way round each stack of matrices is. Their shapes only suggest it."""
        trace = Trace(self._model, calls, self.layers)
        stacks = [layer for layer in self.layers if layer.adapter.stacked]
        if misread := [layer for layer in stacks if trace.is_read_otherwise(layer)]:
            for layer in misread:
                layer.adapter.transposed = not layer.adapter.transposed
            trace = Trace(self._model, calls, self.layers)
            for layer in set(misread) - trace.blocks.keys():
                layer.adapter.transposed = not layer.adapter.transposed
        for layer in stacks:
            layer.adapter.check_pattern(layer.name, self._pattern)
        return trace

    def weigh(self, outputs: Outputs) -> None:
        """Find how much each layer's outputs matter."""
        tallies = filled(outputs, {layer: SquaredGradients(layer) for layer in self.layers})
        self._gradients = {layer: tally.sums for layer, tally in tallies.items()}

    def new_gram(self, layer: Layer, device: torch.device) -> Gram:
        return Gram.empty(layer, device)

    def prune(self, layer: Layer, gram: Gram) -> None:
        dense = layer.adapter.matrices().to(gram.sums.device)
        solve = _solve if layer.role is None else _solve_experts
        sparse = solve(
            dense, gram.sums, gram.samples, self._shares[layer], as_pattern(self._pattern), self._gradients.get(layer)
        )
        if layer.role is not None:
            self._starved += _starved_experts(layer, gram)
        error = None if self._logger is None else relative_error(dense, sparse, gram.sums)
        layer.adapter.write_(sparse)
        self.changed.append(layer)
        record_layers(self._logger, {layer: error})

    def messages(self, trace: Trace) -> list[str]:
        """Return what was asked for and not done."""
        changed = set(self.changed)
        left = (layer for layer in self._inventory.layers if layer not in changed)
        failed = [Skipped(layer.name, layer.storage, _cause(layer, trace)) for layer in left]
        size = sum(layer.weight.numel() for layer in changed)
        messages = [skipped_message("prune_model", size, self._inventory.skipped, failed)]
        if self._starved:
            messages.append(
                "these experts were seen on fewer tokens than they have inputs, so they are pruned more by magnitude "
                f"than by their outputs: {listed(self._starved)}; add batches that reach them"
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
    """Prune a stack of matrices that share one count of zeros."""
    count = int(samples.max())
    weights = None if gradients is None else error_weights(gradients, count)
    return solve_layer(dense, gram, sparsity, pattern, sample_ridge(dense.shape[-1], count), weights)


def _solve_experts(
    dense: Tensor, gram: Tensor, samples: Tensor, sparsity: float, pattern: Pattern, gradients: Tensor | None
) -> Tensor:
    """Prune each matrix to the target on its own, however few tokens it got."""
    sparse = torch.empty_like(dense)
    for place, count in enumerate(samples.tolist()):
        own_gram = steadied(gram[place], count)[None]
        own_gradients = None if gradients is None else gradients[place, None]
        sparse[place] = _solve(dense[place, None], own_gram, samples[place], sparsity, pattern, own_gradients)[0]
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
