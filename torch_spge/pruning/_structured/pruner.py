"""Structured pruning of a model's layers, for `prune_model` under the patterns "rows" and "heads"."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NoReturn

import torch
from torch import Tensor, nn

from ..._core.messages import by_reason, listed
from ..._core.recorder import Recorder
from .._calibration.calls import Call
from .._calibration.grams import Gram, check_memory, undersampled_experts
from .._calibration.trace import Trace
from .._gradients.hooks import accumulate_gradients
from .._gradients.outputs import StandardisedOutputs
from .._layer_log import record_layers, relative_error
from .._layers.find import Inventory, Layer, take_inventory
from .._layers.skipping import ADAPTER
from .._layers.storage import overwrite
from .._shares import Sparsity, UnitShares
from .._shrink.verify import refuse_unresizable
from .dry_run import undroppable
from .groups import Group, find_groups
from .importance import Importance
from .moments import Moments
from .solver import Consumer, remove_units


class StructuredPruner:
    """Finds the groups of units to prune, and prunes each once it has the Grams of all the group's consumers.

    Attributes:
        layers: The layers whose Grams it needs, once it is prepared.
        changed: The layers that have lost inputs or outputs.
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
        refuse_unresizable(model, f"pattern={pattern!r}")
        if adapters := [matrix.name for matrix in inventory.skipped if matrix.reason == ADAPTER]:
            raise ValueError(
                f"pattern={pattern!r} cannot resize layers with adapters, such as {adapters[0]}; merge them first"
            )
        self._model, self._logger, self._are_heads = model, logger, pattern == "heads"
        self._noun = "heads" if self._are_heads else "hidden units"
        self._request, self._removes_nothing = f"sparsity={sparsity!r} and exclude={exclude!r}", sparsity == 0
        self._requested = UnitShares(model, sparsity, inventory.excluded)
        self.layers: list[Layer] = []
        self.changed: list[Layer] = []
        self.excluded_ids: set[int] = set()
        self._shares: dict[Group, float] = {}
        self._unremovable: dict[str, str] = {}  # A layer's name maps to the reason why its units stay.
        self._inexact: dict[str, str] = {}
        # Each layer maps to the groups that it consumes and that are not pruned yet.
        self._waiting: dict[Layer, list[Group]] = defaultdict(list)
        self._grams: dict[Layer, Moments] = {}
        self._importances: dict[Layer, Importance] = {}
        self._undersampled: list[str] = []

    def prepare(self, calls: list[Call]) -> Trace:
        """Decide how many units each group loses, or refuse the model. Return the trace of the consumers."""
        layers = take_inventory(self._model).layers  # An excluded layer may have units too.
        if not_finite := [layer.name for layer in layers if layer.is_replaceable and not layer.weight.isfinite().all()]:
            raise ValueError(f"{not_finite[0]} is not finite; prune a finite model")
        found = find_groups(self._model, layers, calls, self._are_heads)
        producers = {layer for group in found.groups for layer in group.producers}
        for producer, (consumers, reason) in found.unremovable.items():
            if self._requested.of([producer], consumers, producers):
                self._unremovable[producer.name] = reason
        shares = {
            group: share
            for group in found.groups
            if (share := self._requested.of(group.producers, group.consumers, producers))
        }
        self._inexact = {group.name: note for group, share in shares.items() if (note := _inexactness(group, share))}
        shares = {group: share for group, share in shares.items() if _n_removed(group, share)}
        check_memory([layer for group in shares for layer in group.consumers])
        failures = undroppable(self._model, layers, calls[0], shares) if shares else {}
        self._unremovable |= {group.name: reason for group, reason in failures.items()}
        self._shares = {group: share for group, share in shares.items() if group not in failures}
        if not (self._shares or self._removes_nothing):
            self._refuse(bool(found.groups))
        self._requested.refuse_unused_keys(self._noun)
        for group in self._shares:
            for layer in group.consumers:
                self._waiting[layer].append(group)
        self.layers = list(self._waiting)
        self.excluded_ids = self._requested.excluded_ids([layer for group in self._shares for layer in group.layers])
        return Trace(self._model, calls, self.layers)

    def measure_sensitivity(self, outputs: StandardisedOutputs) -> None:
        """Measure which of each consumer's errors matter to the model's outputs."""
        self._importances = accumulate_gradients(outputs, {layer: Importance(layer) for layer in self.layers})

    def new_gram(self, layer: Layer, device: torch.device) -> Moments:
        return Moments.of(layer, device, self._adjustable_bias(layer) is not None, self._importances.get(layer))

    def prune(self, layer: Layer, gram: Gram) -> None:
        assert isinstance(gram, Moments)
        self._grams[layer] = gram
        self._undersampled += undersampled_experts(layer, gram)
        for group in [group for group in self._waiting[layer] if self._grams.keys() >= group.consumers.keys()]:
            self._remove(group)
            self.changed += group.layers
            for consumer in group.consumers:
                self._waiting[consumer].remove(group)
        self._grams = {consumer: gram for consumer, gram in self._grams.items() if self._waiting[consumer]}

    def messages(self, _: Trace) -> list[str]:
        """Return a warning for each thing that was asked for and not done."""
        unreached = (group.name for groups in self._waiting.values() for group in groups)
        unremovable = self._unremovable | dict.fromkeys(unreached, "no batch reached them; add batches that do")
        messages = [f"prune_model keeps the {self._noun} of:{by_reason(unremovable)}"] if unremovable else []
        if self._inexact:
            messages.append(f"prune_model cannot remove that share of the {self._noun} of:{by_reason(self._inexact)}")
        if self._undersampled:
            messages.append(
                f"these experts were seen on fewer tokens than they have {self._noun}, so the choice of those is "
                f"partly chance: {listed(self._undersampled)}; add batches that reach them"
            )
        return messages

    def _refuse(self, has_groups: bool) -> NoReturn:
        if reasons := self._inexact | self._unremovable:
            why = f":{by_reason(reasons)}\n"
        elif has_groups:
            why = f", since {self._request} leave none. They stay if a layer that makes or reads them must. "
        elif self._are_heads:
            why = ". Heads need layers that make queries, keys and values, and one that reads their attention. "
        else:
            why = ". Those are outputs of a layer that only layers read, outside attention and residual sums. "
        raise ValueError(
            f"prune_model finds no {self._noun} that can go in this {type(self._model).__name__}{why}"
            "To prune single weights, pass pattern=None"
        )

    def _remove(self, group: Group) -> None:
        """Refit the consumers, add the lost means to their biases, and zero the producers' rows, all in one write."""
        consumers, means = zip(*(self._consumer(*pair) for pair in group.consumers.items()), strict=True)
        removed, weights = remove_units(list(consumers), group.subgroups, group.kept_shape(self._shares[group]))
        values: dict[Tensor, Tensor] = {}
        errors: dict[Layer, float | None] = dict.fromkeys(group.producers)
        for layer, consumer, mean, weight in zip(group.consumers, consumers, means, weights, strict=True):
            values[layer.weight] = layer.adapter.as_stored(weight[None])
            errors[layer] = None if self._logger is None else relative_error(consumer.weight, weight, consumer.gram)
            if (bias := self._adjustable_bias(layer)) is not None:
                values[bias] = bias + ((consumer.weight.to(mean.dtype) - weight) * mean).sum(1)
        for layer in group.producers:
            dead = group.dead_rows(layer, removed).to(layer.weight.device)
            values[layer.weight] = values.get(layer.weight, layer.weight).masked_fill(
                dead[layer.adapter.row_indices()], 0
            )
            if (bias := self._adjustable_bias(layer)) is not None:
                values[bias] = values.get(bias, bias).masked_fill(dead, 0)
        overwrite(list(values), list(values.values()))
        record_layers(self._logger, errors)

    def _consumer(self, layer: Layer, columns: Tensor) -> tuple[Consumer, Tensor | None]:
        """Return a layer's data for the solver, and the (in,) mean of its inputs if its bias may absorb that."""
        moments = self._grams[layer]
        gram, mean = moments.gram_and_mean()
        weigh = Tensor.clone if moments.importance is None else moments.importance.weigh_outputs
        return Consumer(layer.adapter.matrices()[0], gram, columns, moments.ridges, weigh), mean

    def _adjustable_bias(self, layer: Layer) -> Tensor | None:
        """Return the layer's bias, unless it has none or that is excluded."""
        return None if id(layer.adapter.bias) in self.excluded_ids else layer.adapter.bias


def _n_removed(group: Group, share: float) -> int:
    """Return the number of units that are removed."""
    return len(group) - math.prod(group.kept_shape(share))


def _inexactness(group: Group, share: float) -> str | None:
    """Return a note if no unit is removed, or if the number removed is not the share's after rounding."""
    count, rounded = _n_removed(group, share), round(share * len(group))
    if count == rounded:
        return None if count else f"{share:g} of {len(group)} rounds to none"
    reason = "the groups of queries must stay even" if group.key_heads else "one must stay"
    return f"{count} of {len(group)} go, since {reason}"
