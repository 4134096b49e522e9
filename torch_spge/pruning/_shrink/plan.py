"""Deciding which units to drop, and building the smaller tensors that replace the modules' own."""

import torch
from torch import Tensor

from .._layers.find import Layer
from .changes import Changes, replacement_for
from .units import ResizablePart, Units

KeepReasons = dict[str, str]  # A layer's name maps to the reason why its dead rows stay in the model.

KEPT_FOR_PADDING = "one stays, to carry the constants of all into a zero-padded convolution"
UNRESIZABLE = "the layer is tied, grouped, or of a kind that cannot be resized"
_NOT_FOLDABLE = (
    "their constants are padded, masked, summed or changed by a number that may vary, before they are read; zero their "
    "biases and norms too"
)


class Plan:
    """Decides which units stay: the protected ones, and each non-constant one that a unit which stays reads.

    Coupled units stay or go together, so the decision is made for each connected component of them.
    """

    def __init__(self, units: Units, parts: list[ResizablePart]) -> None:
        self._units, self._parts, self._components = units, parts, units.components()
        self._kept = torch.zeros_like(self._components, dtype=torch.bool)
        # Each zero-padded convolution that reads constant channels keeps one of them, at this index of its inputs.
        self._constant_channels: dict[ResizablePart, int] = {}
        for protected_units, _ in units.protected:
            self._keep(protected_units)
        is_input = torch.zeros_like(self._kept)
        for part in (part for part in parts if part.constants is not None):
            is_input[self._components[part.inputs]] = True
        for _, keys in units.query_groups:
            is_input[self._components[keys]] = True
        # A unit that reaches no layer and no output serves another mode, such as training, so it stays.
        self._kept |= ~is_input
        self._keep_dependencies()
        for part in parts:
            if not self._is_kept(part.outputs).any():  # A layer needs at least one unit.
                self._keep(part.outputs[:1])
                self._keep_dependencies()

    def tensors(self) -> Changes:
        """Return the smaller tensors."""
        changes: Changes = {}
        for part in self._parts:
            outputs, inputs = self._is_kept(part.outputs), self._is_kept(part.inputs)
            if not (outputs.all() and inputs.all()):
                changes |= {(part.module, name): new for name, new in self._resized(part, outputs, inputs).items()}
        return changes

    def keep_reasons(self, layers: list[Layer]) -> KeepReasons:
        """Return why each layer's dead rows stay, unless they are the model's outputs or are coupled to live rows."""
        parts = {part.module: part for part in self._parts if not part.vector}
        constant_channels = [
            (part.inputs[index, None], KEPT_FOR_PADDING) for part, index in self._constant_channels.items()
        ]
        protected = [
            (self._components[units], reason)
            for units, reason in (*self._units.protected, *self._units.head_splits, *constant_channels)
        ]
        live = [
            self._components[part.outputs[part.weight().flatten(1).any(1).cpu()]]
            for part in self._parts
            if part.adapter
        ]
        is_unexplained = self._kept.clone()
        for components in (*live, *(components for components, _ in protected)):
            is_unexplained[components] = False
        found = {}
        for layer in layers:
            dead = layer.dead_rows().cpu()
            if not dead.any():
                continue
            if part := parts.get(layer.adapter.module):
                components = self._components[part.outputs[dead]]
                components = components[self._kept[components]]
                reason = next((why for held, why in protected if why and torch.isin(components, held).any()), None)
                if not reason and is_unexplained[components].any() and self._is_kept(part.outputs).sum() > 1:
                    reason = _NOT_FOLDABLE
            else:
                reason = layer.storage.unsupported_reason or UNRESIZABLE
            if reason:
                found[layer.name] = reason
        return found

    def _is_kept(self, units: Tensor) -> Tensor:
        return self._kept[self._components[units]]

    def _keep(self, units: Tensor) -> None:
        self._kept[self._components[units]] = True

    def _keep_dependencies(self) -> None:
        """Keep the inputs that the kept units need, and repeat until nothing changes."""
        before = None
        while before is None or not torch.equal(before, self._kept):
            before = self._kept.clone()
            for part in reversed(self._parts):
                if part.constants is None:
                    continue
                weight = part.weight()
                is_read = weight.any(1)[self._is_kept(part.outputs).to(weight.device)].any(0).cpu()
                self._keep(part.inputs[is_read & part.constants.isnan()])
                sizes = part.constants.nan_to_num(0).abs()
                if part.is_padded and sizes[is_read].any():
                    self._constant_channels[part] = int(sizes.argmax())
                    self._keep(part.inputs[self._constant_channels[part], None])
            if torch.equal(before, self._kept):  # Only now is it known which queries are needed.
                for queries, keys in self._units.query_groups:
                    self._keep_even(queries, keys)

    def _keep_even(self, queries: Tensor, keys: Tensor) -> None:
        """Keep the key head of each group that has a query left, and the same number of queries in each such group."""
        is_kept = self._is_kept(queries)
        is_alive, most = is_kept.any(1) | self._is_kept(keys), max(int(is_kept.sum(1).max()), 1)
        self._keep(keys[is_alive])
        self._keep(queries.gather(1, (~is_kept).byte().argsort(dim=1, stable=True))[is_alive, :most])

    def _resized(self, part: ResizablePart, outputs: Tensor, inputs: Tensor) -> dict[str, Tensor]:
        """Return a part's new tensors, given the masks of its outputs and of its inputs that stay."""
        old = part.tensors()
        device = next(iter(old.values())).device
        if part.adapter is None:
            tensors = {
                name: tensor.index_select(part.axis, outputs.nonzero()[:, 0].to(device)) for name, tensor in old.items()
            }
        else:
            weight, bias = self._folded(part, inputs)
            weight = weight[outputs.to(device)][:, :, inputs.to(device)].mT
            weight = weight.reshape(*weight.shape[:2], *old["weight"].shape[2:])
            tensors = {"weight": weight.transpose(0, 1) if part.adapter.transposed else weight}
            if "bias" in old or bias.any():
                tensors["bias"] = (old.get("bias", 0) + bias)[outputs.to(device)]
        return {name: replacement_for(old.get(name, old.get("weight", new)), new) for name, new in tensors.items()}

    def _folded(self, part: ResizablePart, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Fold the dropped constant inputs into the layer. Return its (out, kernel, in) weight and its bias's shift.

        The shift is `sum(weight[:, k, j] * constant[j])` over the kernel positions k and the dropped inputs j. Under
        zero padding their effect varies with the position, so no bias can replace it. It is then added to the kernel of
        the one constant channel that stays, divided by that channel's value.
        """
        assert part.constants is not None
        weight = part.weight()
        weight = weight.to(torch.promote_types(weight.dtype, torch.float32), copy=True)
        effect = (weight * part.constants.nan_to_num(0).masked_fill(inputs, 0).to(weight)).sum(2)
        if not part.is_padded:
            return weight, effect.sum(1)
        if (channel := self._constant_channels.get(part)) is not None:
            weight[:, :, channel] += effect / float(part.constants[channel])
        return weight, weight.new_zeros(len(weight))
