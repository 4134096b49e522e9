"""The hidden units or attention heads of a model, in groups that have the same producers and consumers."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from .._calibration.calls import Call
from .._layers.find import Layer
from .._shrink.plan import UNRESIZABLE
from .._shrink.tracer import trace_units
from .._shrink.units import ResizablePart, Units
from .connectivity import Connectivity


@dataclass(eq=False)
class Group:
    """The units of one MLP, the channels between two convolutions, or the heads of one attention.

    Attributes:
        producers: For each layer that produces the units, the unit of each of its outputs. Key heads that several
            queries share are numbered after the units, and outputs of other groups have -1.
        consumers: For each layer that consumes the units, the columns of its matrix as (units, columns of each).
        key_heads: Under grouped-query attention, the number of key heads, each of which serves an equal number of
            consecutive units. Otherwise it is 0.
    """

    producers: dict[Layer, Tensor]
    consumers: dict[Layer, Tensor]
    key_heads: int

    def __len__(self) -> int:
        return len(next(iter(self.consumers.values())))

    @property
    def layers(self) -> list[Layer]:
        return list(self.producers | self.consumers)

    @property
    def name(self) -> str:
        return next(iter(self.producers)).name

    @property
    def subgroups(self) -> int:
        """The number of subgroups, which must stay equal in size: one for each shared key head, or else just one."""
        return max(self.key_heads, 1)

    def kept_shape(self, share: float) -> tuple[int, int]:
        """Return the numbers of subgroups that stay and of units in each, whose product comes nearest to the share."""
        wanted = len(self) - round(share * len(self))
        shapes = [
            (count, size)
            for count in range(self.subgroups, 0, -1)
            for size in range(1, len(self) // self.subgroups + 1)
        ]
        return min(shapes, key=lambda pair: (abs(pair[0] * pair[1] - wanted), pair[0] * pair[1]))

    def dead_rows(self, producer: Layer, removed: Tensor) -> Tensor:
        """Return which of a producer's outputs serve only the removed units."""
        keys = removed.view(self.key_heads, -1).all(1) if self.key_heads else removed[:0]
        return torch.cat([removed, keys, removed.new_zeros(1)])[self.producers[producer]]


@dataclass(frozen=True)
class FoundGroups:
    """A model's hidden units, or its attention heads.

    Attributes:
        groups: The groups whose units `shrink` can follow and drop.
        unremovable: For each other layer that produces such units, its consumers and the reason why they must stay.
    """

    groups: list[Group]
    unremovable: dict[Layer, tuple[list[Layer], str]]


def find_groups(model: nn.Module, layers: list[Layer], calls: list[Call], heads: bool) -> FoundGroups:
    """Trace the units through all the calls, and group the attention heads if `heads`, or else the hidden units."""
    connectivity = Connectivity(layer for layer in layers if not _is_depthwise(layer))
    units, parts = trace_units(model, layers, (connectivity.tracking(partial(call.run, model)) for call in calls))
    graph = _Graph(units, parts, layers)

    def is_wanted(layer: Layer) -> bool:
        if heads:
            has_them = layer in connectivity.attending and bool(connectivity.consumers[layer])
        else:
            has_them = connectivity.is_hidden(layer)
        return has_them and layer.adapter.height > 1

    groups = []
    reasons: dict[Layer, str] = {}
    for producers in graph.coupled_producers():
        if all(map(is_wanted, producers)):
            if isinstance(group := graph.group(producers, heads), Group):
                groups.append(group)
            else:
                reasons |= dict.fromkeys(producers, group)
        elif not any(layer in connectivity.residual_or_output for layer in producers):
            others = (layer for layer in producers if not is_wanted(layer))
            reason = graph.keep_reason(producers) or f"they are coupled to those of {next(others).name}"
            reasons |= dict.fromkeys(producers, reason)
    reasons |= {layer: layer.storage.unsupported_reason or UNRESIZABLE for layer in layers if layer not in graph.parts}
    # The single key head of multi-query attention stays, and needs no warning.
    served = {consumer for group in groups for consumer in group.consumers} if heads else set()
    unremovable = (
        layer
        for layer in layers
        if layer in reasons and is_wanted(layer) and not connectivity.consumers[layer] <= served
    )
    return FoundGroups(groups, {layer: (list(connectivity.consumers[layer]), reasons[layer]) for layer in unremovable})


def _is_depthwise(layer: Layer) -> bool:
    """Whether the layer is a depthwise convolution, which passes each channel on as a norm does."""
    return layer.adapter.splits_inputs and 1 < layer.adapter.count == layer.adapter.module.in_channels


class _Graph:
    """The dependency graph of the traced units, by layer.

    Each unit has a group id, which it shares with all the units that couplings and common producers connect it to.

    Attributes:
        parts: The part of each layer that can be resized.
    """

    def __init__(self, units: Units, parts: list[ResizablePart], layers: list[Layer]) -> None:
        by_module = {part.module: part for part in parts if not part.vector}
        self.parts = {layer: by_module[layer.adapter.module] for layer in layers if layer.adapter.module in by_module}
        self._units, self._components = units, units.components()
        shared = [torch.cat([queries.flatten(), keys]) for queries, keys in units.query_groups]
        self._group_ids = units.components([*(part.outputs for part in self.parts.values() if part.adapter), *shared])
        # Each group with a protected unit maps to the first reason that was given, if any was.
        self._keep_reasons: dict[int, str | None] = {}
        for protected_units, reason in units.protected:
            for group_id in self._group_ids[protected_units].unique().tolist():
                self._keep_reasons[group_id] = self._keep_reasons.get(group_id) or reason
        self._users = defaultdict(list)  # Each group maps to the layers that have inputs in it.
        for layer, part in self.parts.items():
            for group_id in self._group_ids[part.inputs].unique().tolist():
                self._users[group_id].append(layer)

    def coupled_producers(self) -> list[list[Layer]]:
        """Return the layers that mix their inputs, in lists of those whose outputs are coupled."""
        producers = defaultdict(list)
        for layer in (layer for layer, part in self.parts.items() if part.adapter):
            producers[self._group_id(layer)].append(layer)
        return list(producers.values())

    def keep_reason(self, producers: list[Layer]) -> str | None:
        """Return why the producers' units are protected, or None if they are not."""
        if (group_id := self._group_id(producers[0])) not in self._keep_reasons:
            return None
        reason = self._keep_reasons[group_id]
        return reason or "they are coupled to activations that no layer makes, or to the model's outputs"

    def group(self, producers: list[Layer], heads: bool) -> Group | str:
        """Return the group that these layers produce, or the reason why there is none."""
        if reason := self.keep_reason(producers):
            return reason
        group_id = self._group_id(producers[0])
        if heads and not any(self._group_ids[split[0]] == group_id for split, _ in self._units.head_splits):
            return "they are not split into heads"
        shared = [(queries, keys) for queries, keys in self._units.query_groups if self._group_ids[keys[0]] == group_id]
        own = self._components[torch.cat([self.parts[layer].outputs for layer in producers])].unique()
        queries, keys = (self._components[units].flatten() for units in shared[0]) if shared else (own, own[:0])
        numbers = torch.full_like(self._components, -1)
        numbers[torch.cat([queries, keys])] = torch.arange(len(queries) + len(keys), device="cpu")
        for _, values in shared:
            numbers[self._components[values]] = numbers[keys]
        numbers = numbers[self._components]
        consumers = {}
        for layer in (layer for layer in self._users[group_id] if self.parts[layer].adapter):
            inputs = numbers[self.parts[layer].inputs]
            columns = inputs.repeat(layer.adapter.width // len(inputs))
            counts = columns[columns >= 0].bincount(minlength=len(queries))
            if len(counts) != len(queries) or (counts != counts[0]).any():
                return f"{layer.name} reads only some of them"
            consumers[layer] = columns.argsort(stable=True)[-int(counts.sum()) :].view(len(queries), -1)
        if not consumers:
            return "no layer that can be resized reads them"
        passing = [layer for layer in self._users[group_id] if not self.parts[layer].adapter]
        return Group({layer: numbers[self.parts[layer].outputs] for layer in producers + passing}, consumers, len(keys))

    def _group_id(self, producer: Layer) -> int:
        """Return the id of the group that a layer produces."""
        return int(self._group_ids[self.parts[producer].outputs[0]])
