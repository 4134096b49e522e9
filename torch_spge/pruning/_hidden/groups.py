"""The hidden units or heads of a model, in groups that have the same makers and readers."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from .._calibration.calls import Call
from .._layers.find import Layer
from .._shrink.plan import UNRESIZABLE
from .._shrink.tracer import trace_units
from .._shrink.units import Part, Units
from .roles import Roles


@dataclass(eq=False)
class Group:
    """The units of one MLP, the channels between two convolutions, or the heads of one attention.

    Attributes:
        makers: For each layer that makes them, the unit of each of its outputs. Heads of keys that several queries
            share are numbered after the units, and outputs of other groups have -1.
        readers: For each layer that reads them, the columns of its matrix as (units, columns of each).
        key_heads: The number of those shared heads, each of which serves the next equal run of units. Or 0.
    """

    makers: dict[Layer, Tensor]
    readers: dict[Layer, Tensor]
    key_heads: int

    def __len__(self) -> int:
        return len(next(iter(self.readers.values())))

    @property
    def layers(self) -> list[Layer]:
        return list(self.makers | self.readers)

    @property
    def name(self) -> str:
        return next(iter(self.makers)).name

    @property
    def runs(self) -> int:
        """The number of equal runs that the units lie in."""
        return max(self.key_heads, 1)

    def layout(self, share: float) -> tuple[int, int]:
        """Return the number of runs that stay, and of units in each: the nearest to the share that keeps them even."""
        wanted = len(self) - round(share * len(self))
        layouts = [(count, size) for count in range(self.runs, 0, -1) for size in range(1, len(self) // self.runs + 1)]
        return min(layouts, key=lambda pair: (abs(pair[0] * pair[1] - wanted), pair[0] * pair[1]))

    def dead_rows(self, maker: Layer, gone: Tensor) -> Tensor:
        """Return which of a maker's outputs serve only the units that are gone."""
        keys = gone.view(self.key_heads, -1).all(1) if self.key_heads else gone[:0]
        return torch.cat([gone, keys, gone.new_zeros(1)])[self.makers[maker]]


@dataclass(frozen=True)
class Found:
    """What a model has of hidden units, or of heads.

    Attributes:
        groups: Those that the flow of `shrink` lets go.
        stuck: For each other layer that makes some, its readers and the reason.
    """

    groups: list[Group]
    stuck: dict[Layer, tuple[list[Layer], str]]


def find_groups(model: nn.Module, layers: list[Layer], calls: list[Call], heads: bool) -> Found:
    """Follow the units through all the calls."""
    roles = Roles(layer for layer in layers if not _is_depthwise(layer))
    units, parts = trace_units(model, layers, (roles.following(partial(call.run, model)) for call in calls))
    graph = _Graph(units, parts, layers)

    def is_wanted(layer: Layer) -> bool:
        has_them = layer in roles.attending and bool(roles.read_by[layer]) if heads else roles.is_hidden(layer)
        return has_them and layer.adapter.height > 1

    groups = []
    reasons: dict[Layer, str] = {}
    for makers in graph.tied_makers():
        if all(map(is_wanted, makers)):
            if isinstance(group := graph.group(makers, heads), Group):
                groups.append(group)
            else:
                reasons |= dict.fromkeys(makers, group)
        elif not any(layer in roles.visible for layer in makers):
            others = (layer for layer in makers if not is_wanted(layer))
            reasons |= dict.fromkeys(makers, graph.obstacle(makers) or f"they are tied to those of {next(others).name}")
    reasons |= {layer: layer.storage.obstacle or UNRESIZABLE for layer in layers if layer not in graph.parts}
    # The one head of keys that all queries share is no obstacle.
    served = {reader for group in groups for reader in group.readers} if heads else set()
    stuck = (layer for layer in layers if layer in reasons and is_wanted(layer) and not roles.read_by[layer] <= served)
    return Found(groups, {layer: (list(roles.read_by[layer]), reasons[layer]) for layer in stuck})


def _is_depthwise(layer: Layer) -> bool:
    """Such a convolution passes each channel on, as a norm does."""
    return layer.adapter.splits_inputs and 1 < layer.adapter.count == layer.adapter.module.in_channels


class _Graph:
    """The traced units, by layer.

    Attributes:
        parts: The part of each layer that can be resized.
    """

    def __init__(self, units: Units, parts: list[Part], layers: list[Layer]) -> None:
        by_module = {part.module: part for part in parts if not part.vector}
        self.parts = {layer: by_module[layer.adapter.module] for layer in layers if layer.adapter.module in by_module}
        self._units, self._bundles = units, units.bundles()
        shared = [torch.cat([queries.flatten(), keys]) for queries, keys in units.groups]
        self._spaces = units.bundles([*(part.outputs for part in self.parts.values() if part.adapter), *shared])
        self._obstacles: dict[int, str | None] = {}  # For each space with a pinned unit, the first that has a reason.
        for pinned, obstacle in units.pins:
            for space in self._spaces[pinned].unique().tolist():
                self._obstacles[space] = self._obstacles.get(space) or obstacle
        self._users = defaultdict(list)  # The layers with inputs in each space.
        for layer, part in self.parts.items():
            for space in self._spaces[part.inputs].unique().tolist():
                self._users[space].append(layer)

    def tied_makers(self) -> list[list[Layer]]:
        """Return the layers that mix their inputs, with those together whose outputs are tied."""
        makers = defaultdict(list)
        for layer in (layer for layer, part in self.parts.items() if part.adapter):
            makers[self._space(layer)].append(layer)
        return list(makers.values())

    def obstacle(self, makers: list[Layer]) -> str | None:
        """Return why the makers' units are pinned, if they are."""
        if (space := self._space(makers[0])) not in self._obstacles:
            return None
        return self._obstacles[space] or "they are tied to activations that no layer makes, or to the model's outputs"

    def group(self, makers: list[Layer], heads: bool) -> Group | str:
        """Return the group that these layers make, or why there is none."""
        if obstacle := self.obstacle(makers):
            return obstacle
        space = self._space(makers[0])
        if heads and not any(self._spaces[split[0]] == space for split, _ in self._units.heads):
            return "they are not split into heads"
        shared = [(queries, keys) for queries, keys in self._units.groups if self._spaces[keys[0]] == space]
        own = self._bundles[torch.cat([self.parts[layer].outputs for layer in makers])].unique()
        queries, keys = (self._bundles[units].flatten() for units in shared[0]) if shared else (own, own[:0])
        numbers = torch.full_like(self._bundles, -1)
        numbers[torch.cat([queries, keys])] = torch.arange(len(queries) + len(keys), device="cpu")
        for _, values in shared:
            numbers[self._bundles[values]] = numbers[keys]
        numbers = numbers[self._bundles]
        readers = {}
        for layer in (layer for layer in self._users[space] if self.parts[layer].adapter):
            inputs = numbers[self.parts[layer].inputs]
            columns = inputs.repeat(layer.adapter.width // len(inputs))
            counts = columns[columns >= 0].bincount(minlength=len(queries))
            if len(counts) != len(queries) or (counts != counts[0]).any():
                return f"{layer.name} reads only some of them"
            readers[layer] = columns.argsort(stable=True)[-int(counts.sum()) :].view(len(queries), -1)
        if not readers:
            return "no layer that can be resized reads them"
        passing = [layer for layer in self._users[space] if not self.parts[layer].adapter]
        return Group({layer: numbers[self.parts[layer].outputs] for layer in makers + passing}, readers, len(keys))

    def _space(self, maker: Layer) -> int:
        """A space is all the units that ties and common makers connect."""
        return int(self._spaces[self.parts[maker].outputs[0]])
