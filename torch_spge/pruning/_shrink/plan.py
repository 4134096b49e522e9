"""Which units go, and the smaller tensors that take the place of the modules' own."""

import torch
from torch import Tensor

from .._layers.find import Layer
from .._layers.storage import nonzeros_of
from .changes import Changes, in_place_of
from .units import Part, Units

Obstacles = dict[str, str]  # What keeps a layer's dead rows in the model, by the layer's name.

CARRIER = "one stays, to carry the constants of all into a zero-padded convolution"
UNRESIZABLE = "the layer is tied, grouped, or of a kind that cannot be resized"
_UNSTEADY = (
    "their constants are padded, masked, summed or changed by a number that may vary, before they are read; zero their "
    "biases and norms too"
)


class Plan:
    """The units that stay: those that are pinned, and those whose varying value a unit that stays reads."""

    def __init__(self, units: Units, parts: list[Part]) -> None:
        self._units, self._parts, self._bundles = units, parts, units.bundles()
        self._kept = torch.zeros_like(self._bundles, dtype=torch.bool)
        self._carriers: dict[Part, int] = {}
        for pinned, _ in units.pins:
            self._keep(pinned)
        is_input = torch.zeros_like(self._kept)
        for part in (part for part in parts if part.constants is not None):
            is_input[self._bundles[part.inputs]] = True
        for _, keys in units.groups:
            is_input[self._bundles[keys]] = True
        self._kept |= ~is_input  # What reaches no layer and no output serves another mode, such as training.
        self._spread()
        for part in parts:
            if not self._stay(part.outputs).any():  # A layer needs one unit.
                self._keep(part.outputs[:1])
                self._spread()

    def tensors(self) -> Changes:
        """Return the smaller tensors."""
        changes: Changes = {}
        for part in self._parts:
            outputs, inputs = self._stay(part.outputs), self._stay(part.inputs)
            if not (outputs.all() and inputs.all()):
                changes |= {(part.module, name): new for name, new in self._resized(part, outputs, inputs).items()}
        return changes

    def obstacles(self, layers: list[Layer]) -> Obstacles:
        """Return why dead rows stay, unless they are outputs or are tied to live ones."""
        parts = {part.module: part for part in self._parts if not part.vector}
        carriers = [(part.inputs[place, None], CARRIER) for part, place in self._carriers.items()]
        pins = [
            (self._bundles[units], obstacle) for units, obstacle in (*self._units.pins, *self._units.heads, *carriers)
        ]
        live = [
            self._bundles[part.outputs[part.weight().flatten(1).any(1).cpu()]] for part in self._parts if part.adapter
        ]
        is_unexplained = self._kept.clone()
        for bundles in (*live, *(bundles for bundles, _ in pins)):
            is_unexplained[bundles] = False
        found = {}
        for layer in layers:
            dead = ~layer.adapter.live_rows(nonzeros_of(layer.name, layer.storage)).cpu()
            if not dead.any():
                continue
            if part := parts.get(layer.adapter.module):
                bundles = self._bundles[part.outputs[dead]]
                bundles = bundles[self._kept[bundles]]
                obstacle = next((why for pinned, why in pins if why and torch.isin(bundles, pinned).any()), None)
                if not obstacle and is_unexplained[bundles].any() and self._stay(part.outputs).sum() > 1:
                    obstacle = _UNSTEADY
            else:
                obstacle = layer.storage.obstacle or UNRESIZABLE
            if obstacle:
                found[layer.name] = obstacle
        return found

    def _stay(self, units: Tensor) -> Tensor:
        return self._kept[self._bundles[units]]

    def _keep(self, units: Tensor) -> None:
        self._kept[self._bundles[units]] = True

    def _spread(self) -> None:
        """Keep what the units that stay need, until that adds none."""
        before = None
        while before is None or not torch.equal(before, self._kept):
            before = self._kept.clone()
            for part in reversed(self._parts):
                if part.constants is None:
                    continue
                weight = part.weight()
                is_read = weight.any(1)[self._stay(part.outputs).to(weight.device)].any(0).cpu()
                self._keep(part.inputs[is_read & part.constants.isnan()])
                sizes = part.constants.nan_to_num(0).abs()
                if part.is_padded and sizes[is_read].any():
                    self._carriers[part] = int(sizes.argmax())
                    self._keep(part.inputs[self._carriers[part], None])
            if torch.equal(before, self._kept):  # Only now is it known which queries are needed.
                for queries, keys in self._units.groups:
                    self._keep_even(queries, keys)

    def _keep_even(self, queries: Tensor, keys: Tensor) -> None:
        """Keep the keys of each group that has a query left, and as many queries in each such group."""
        stay = self._stay(queries)
        is_alive, most = stay.any(1) | self._stay(keys), max(int(stay.sum(1).max()), 1)
        self._keep(keys[is_alive])
        self._keep(queries.gather(1, (~stay).byte().argsort(dim=1, stable=True))[is_alive, :most])

    def _resized(self, part: Part, outputs: Tensor, inputs: Tensor) -> dict[str, Tensor]:
        """Return a part's new tensors."""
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
        return {name: in_place_of(old.get(name, old.get("weight", new)), new) for name, new in tensors.items()}

    def _folded(self, part: Part, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (out, kernel, in) weight and a shift of the bias, which make up for the constant inputs that go.

        Under zero padding their effect varies with the place, so it is added to the kernel of the one that stays.
        """
        assert part.constants is not None
        weight = part.weight()
        weight = weight.to(torch.promote_types(weight.dtype, torch.float32), copy=True)
        effect = (weight * part.constants.nan_to_num(0).masked_fill(inputs, 0).to(weight)).sum(2)
        if not part.is_padded:
            return weight, effect.sum(1)
        if (carrier := self._carriers.get(part)) is not None:
            weight[:, :, carrier] += effect / float(part.constants[carrier])
        return weight, weight.new_zeros(len(weight))
