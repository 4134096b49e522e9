"""The few numbers that AdaSPGE keeps for each parameter beside its state: its scale, and how it was last cut.

They are saved with the groups and not under keys of their own. `torch.distributed.checkpoint` refuses a checkpoint that
lacks a key of today's state, so a new key would shut out those of format 1.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .._core.devices import read
from ._batch import Batch, Number
from ._groups import Group, is_pruned

_CARRIER = "last"  # The key of a saved group that takes the ledger along. It is the package's own, and no option.
_NO_PATTERN = None, False, False


class Cut(NamedTuple):
    """How the latents of a batch become its weights.

    Attributes:
        thresholds: One for each parameter, or None if nothing is cut.
        pattern: The arguments of `as_pattern`.
        dtype: The name of the weights' dtype.
    """

    thresholds: Any
    cap: float
    pattern: tuple[str | None, bool, bool]
    dtype: str

    @classmethod
    def of(cls, group: Group, batch: Batch, thresholds: list[Number] | None) -> Self:
        """Return the cut that has these thresholds, and the group's present options."""
        has_pattern = group["pattern"] and is_pruned(group)
        pattern = (group["pattern"], group["transposed"], group.get("stacked", False)) if has_pattern else _NO_PATTERN
        dtype = str(batch.params[0].dtype).removeprefix("torch.")
        return cls(_unless_zero(thresholds), float(group["cap"]), pattern, dtype)


@dataclass
class Ledger:
    """Each number is a float, or a scalar on a device that a step never reads.

    Attributes:
        is_raw: Whether layers compete by their raw magnitudes, as in a run that began in format 1.
        scales: A parameter's threshold over its group's. Without one it is 1.
        cuts: The fields of the `Cut` that last wrote each parameter, with its own threshold alone.
    """

    is_raw: bool = False
    scales: dict[Tensor, Number] = field(default_factory=dict)
    cuts: dict[Tensor, tuple[Any, ...]] = field(default_factory=dict)

    def next_cut(self, group: Group, batch: Batch) -> Cut:
        """Return the cut that the group's options ask for."""
        return Cut.of(group, batch, self._thresholds(group, batch) if is_pruned(group) else None)

    def last_cut(self, batch: Batch) -> Cut | None:
        """Return the cut that wrote all of the batch, if one did."""
        first, *others = cuts = [self.cuts[param] for param in batch.params]
        cut = Cut(_unless_zero([own[0] for own in cuts]), *first[1:])
        return None if others and (cut.pattern[0] or any(own[1:] != first[1:] for own in others)) else cut

    def record(self, batch: Batch, cut: Cut) -> None:
        """Note that `cut` writes the batch."""
        for param, threshold in zip(batch.params, cut.thresholds or [0.0] * len(batch.params), strict=True):
            self.cuts[param] = threshold, *cut[1:]

    def assume_applied(self, group: Group) -> None:
        """Take it that the group's present options wrote its weights, for want of a record."""
        for batch in (Batch([param]) for param in group["params"]):
            self.record(batch, self.next_cut(group, batch))

    def save(self, saved: list[Group], groups: list[Group]) -> None:
        """Put the ledger into the saved groups, as plain numbers."""
        for own, group in zip(saved, groups, strict=True):
            entries = [(self.scales.get(param), self.cuts.get(param)) for param in group["params"]]
            numbers = iter(read([leaf for leaf in tree_leaves(entries) if isinstance(leaf, Tensor)]))
            entries = tree_map_only(Tensor, lambda _, numbers=numbers: next(numbers), entries)  # type: ignore[misc]
            own[_CARRIER] = own[_CARRIER], self.is_raw, entries

    @classmethod
    def loaded(cls, saved: list[Group], params: dict[Any, Tensor]) -> Self:
        """Return the ledger of the saved groups, given the parameter for each of their indices."""
        ledger = cls(is_raw=any(group["format"] == 1 for group in saved))
        for group in filter(_has_ledger, saved):
            _, is_raw, entries = group[_CARRIER]
            ledger.is_raw |= is_raw
            for index, (scale, cut) in zip(group["params"], entries, strict=False):
                if index in params and scale is not None:
                    ledger.scales[params[index]] = scale
                if index in params and cut is not None:
                    ledger.cuts[params[index]] = cut
        return ledger

    def _thresholds(self, group: Group, batch: Batch) -> list[Number]:
        """A group holds a threshold for each parameter, or one that their scales multiply."""
        threshold = own_copy(group["threshold"])
        if isinstance(threshold, list) or (isinstance(threshold, Tensor) and threshold.ndim):
            places = {id(param): place for place, param in enumerate(group["params"])}
            return [threshold[places[id(param)]] for param in batch.params]
        if not any(param in self.scales for param in batch.params):
            return [threshold] * len(batch.params)
        scales = [self.scales.get(param, 1.0) for param in batch.params]
        if not isinstance(threshold, Tensor) and not (threshold and any(isinstance(s, Tensor) for s in scales)):
            return [threshold and threshold * scale for scale in scales]
        return batch.numbers(batch.vector(scales) * batch.placed(threshold))


def own_copy(threshold: Any) -> Any:
    """Return a threshold that stays as it is when the group's is changed in place."""
    return threshold.clone() if isinstance(threshold, Tensor) else threshold


def without_ledger(saved: Group) -> Group:
    """Return a saved group as the optimizer holds it."""
    return saved | {_CARRIER: saved[_CARRIER][0]} if _has_ledger(saved) else saved


def _has_ledger(saved: Group) -> bool:
    return isinstance(saved[_CARRIER], tuple)


def _unless_zero(thresholds: list[Number] | None) -> list[Number] | None:
    return thresholds if any(isinstance(own, Tensor) or own for own in thresholds or ()) else None
