"""What `prune_model` does to a model's layers under the patterns "rows" and "heads"."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NoReturn

import torch
from torch import Tensor, nn

from ..._core.messages import by_reason, listed
from ..._core.recorder import Recorder
from .._calibration.calls import Call
from .._calibration.grams import Gram, check_memory
from .._calibration.trace import Trace
from .._layer_log import record_layers, relative_error
from .._layers.find import Inventory, Layer, take_inventory
from .._layers.skipping import ADAPTER
from .._layers.storage import overwrite
from .._response.outputs import Outputs
from .._response.taps import filled
from .._shares import Sparsity, UnitShares
from .._shrink.trial import refuse_unresizable
from .groups import Group, find_groups
from .importance import Importance
from .moments import Moments
from .rehearsal import undroppable
from .solver import Reader, remove_units


class UnitRemoval:
    """Finds the units that are to go, and removes each group's once it has the Grams of all their readers.

    Attributes:
        layers: Those whose Grams it needs, once it is prepared.
        changed: Those that have lost inputs or outputs.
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
        refuse_unresizable(model, f"pattern={pattern!r}")
        if adapters := [matrix.name for matrix in inventory.skipped if matrix.reason == ADAPTER]:
            raise ValueError(
                f"pattern={pattern!r} cannot resize layers with adapters, such as {adapters[0]}; merge them first"
            )
        self._model, self._logger, self._are_heads = model, logger, pattern == "heads"
        self._noun = "heads" if self._are_heads else "hidden units"
        self._request, self._is_idle = f"sparsity={sparsity!r} and exclude={exclude!r}", sparsity == 0
        self._asked = UnitShares(model, sparsity, inventory.excluded)
        self.layers: list[Layer] = []
        self.changed: list[Layer] = []
        self.spared: set[int] = set()
        self._shares: dict[Group, float] = {}
        self._stuck: dict[str, str] = {}  # Why a layer's units stay, by its name.
        self._inexact: dict[str, str] = {}
        self._waiting: dict[Layer, list[Group]] = defaultdict(list)  # The groups that each layer reads, until they go.
        self._grams: dict[Layer, Moments] = {}
        self._importances: dict[Layer, Importance] = {}
        self._starved: list[str] = []

    def prepare(self, calls: list[Call]) -> Trace:
        """Settle what is to go, or refuse the model. Return the trace of the readers."""
        layers = take_inventory(self._model).layers  # An excluded layer may have units too.
        if unfit := [layer.name for layer in layers if layer.is_replaceable and not layer.weight.isfinite().all()]:
            raise ValueError(f"{unfit[0]} is not finite; prune a finite model")
        found = find_groups(self._model, layers, calls, self._are_heads)
        makers = {layer for group in found.groups for layer in group.makers}
        for maker, (readers, reason) in found.stuck.items():
            if self._asked.of([maker], readers, makers):
                self._stuck[maker.name] = reason
        shares = {
            group: share for group in found.groups if (share := self._asked.of(group.makers, group.readers, makers))
        }
        self._inexact = {group.name: note for group, share in shares.items() if (note := _inexactness(group, share))}
        shares = {group: share for group, share in shares.items() if _count(group, share)}
        check_memory([layer for group in shares for layer in group.readers])
        failures = undroppable(self._model, layers, calls[0], shares) if shares else {}
        self._stuck |= {group.name: reason for group, reason in failures.items()}
        self._shares = {group: share for group, share in shares.items() if group not in failures}
        if not (self._shares or self._is_idle):
            self._refuse(bool(found.groups))
        self._asked.refuse_idle_keys(self._noun)
        for group in self._shares:
            for layer in group.readers:
                self._waiting[layer].append(group)
        self.layers = list(self._waiting)
        self.spared = self._asked.spared([layer for group in self._shares for layer in group.layers])
        return Trace(self._model, calls, self.layers)

    def weigh(self, outputs: Outputs) -> None:
        """Find which of each reader's errors matter."""
        self._importances = filled(outputs, {layer: Importance(layer) for layer in self.layers})

    def new_gram(self, layer: Layer, device: torch.device) -> Moments:
        return Moments.of(layer, device, self._free_bias(layer) is not None, self._importances.get(layer))

    def prune(self, layer: Layer, gram: Gram) -> None:
        assert isinstance(gram, Moments)
        self._grams[layer] = gram
        if layer.role is not None and (samples := int(gram.samples[0])) < layer.adapter.width:
            self._starved.append(f"{layer.name} ({samples} tokens)")
        for group in [group for group in self._waiting[layer] if self._grams.keys() >= group.readers.keys()]:
            self._remove(group)
            self.changed += group.layers
            for reader in group.readers:
                self._waiting[reader].remove(group)
        self._grams = {reader: gram for reader, gram in self._grams.items() if self._waiting[reader]}

    def messages(self, _: Trace) -> list[str]:
        """Return what was asked for and not done."""
        unreached = (group.name for groups in self._waiting.values() for group in groups)
        stuck = self._stuck | dict.fromkeys(unreached, "no batch reached them; add batches that do")
        messages = [f"prune_model keeps the {self._noun} of:{by_reason(stuck)}"] if stuck else []
        if self._inexact:
            messages.append(f"prune_model cannot remove that share of the {self._noun} of:{by_reason(self._inexact)}")
        if self._starved:
            messages.append(
                f"these experts were seen on fewer tokens than they have {self._noun}, so the choice of those is "
                f"partly chance: {listed(self._starved)}; add batches that reach them"
            )
        return messages

    def _refuse(self, has_groups: bool) -> NoReturn:
        if reasons := self._inexact | self._stuck:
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
        """Refit the readers, move the lost means into their biases, and zero the makers' rows, all in one write."""
        readers, means = zip(*(self._reader(*pair) for pair in group.readers.items()), strict=True)
        gone, weights = remove_units(list(readers), group.runs, group.layout(self._shares[group]))
        values: dict[Tensor, Tensor] = {}
        errors: dict[Layer, float | None] = dict.fromkeys(group.makers)
        for layer, reader, mean, weight in zip(group.readers, readers, means, weights, strict=True):
            values[layer.weight] = layer.adapter.as_stored(weight[None])
            errors[layer] = None if self._logger is None else relative_error(reader.weight, weight, reader.gram)
            if (bias := self._free_bias(layer)) is not None:
                values[bias] = bias + ((reader.weight.to(mean.dtype) - weight) * mean).sum(1)
        for layer in group.makers:
            dead = group.dead_rows(layer, gone).to(layer.weight.device)
            values[layer.weight] = values.get(layer.weight, layer.weight).masked_fill(
                dead[layer.adapter.row_numbers()], 0
            )
            if (bias := self._free_bias(layer)) is not None:
                values[bias] = values.get(bias, bias).masked_fill(dead, 0)
        overwrite(list(values), list(values.values()))
        record_layers(self._logger, errors)

    def _reader(self, layer: Layer, columns: Tensor) -> tuple[Reader, Tensor | None]:
        """Return a layer's side of the problem, and the mean of its inputs if its bias can take that."""
        moments = self._grams[layer]
        gram, mean = moments.gram_and_mean()
        weigh = Tensor.clone if moments.importance is None else moments.importance.weigh_outputs
        return Reader(layer.adapter.matrices()[0], gram, columns, moments.ridges, weigh), mean

    def _free_bias(self, layer: Layer) -> Tensor | None:
        return None if id(layer.adapter.bias) in self.spared else layer.adapter.bias


def _count(group: Group, share: float) -> int:
    """Return the number of units that go."""
    return len(group) - math.prod(group.layout(share))


def _inexactness(group: Group, share: float) -> str | None:
    """Say what goes instead, if that is nothing or is more than rounding away from the share."""
    count, rounded = _count(group, share), round(share * len(group))
    if count == rounded:
        return None if count else f"{share:g} of {len(group)} rounds to none"
    reason = "the groups of queries must stay even" if group.key_heads else "one must stay"
    return f"{count} of {len(group)} go, since {reason}"
