"""Under `pattern="rows"`, a unit's bias and norm are tied to its row: they get its mask, so a pruned unit puts out 0.

They keep latents, as weights do, so a unit that returns comes back whole.
"""

import warnings
from collections.abc import Iterator
from typing import cast

from torch import Tensor

from ..._core import sharding
from ..._core.devices import to_device
from ..._core.row_structure import row_structure
from ..._thresholds.patterns import Lines
from .._batch import Batch
from .._groups import Group
from .groups import group_pattern, pruned
from .state import State, apply_mask_, prepare_, read_latents_


def find_structure_(group: Group, *, warn: bool) -> None:
    """Write a group's "heads" and "tied_parameters", if it is pruned by rows and `param_groups` has seen its model."""
    if not (group["sparse"] and group["pattern"] == "rows" and "layer_names" in group):
        return
    pairs = zip(group["layer_names"], group["params"], strict=True)
    if not (found := {name: own for name, param in pairs if (own := row_structure(param))}):
        return
    group["heads"] = [name for name, own in found.items() if name in own.output_layers]
    group["tied_parameters"] = {name: list(own.tied_parameters.get(name, ())) for name, own in found.items()}
    if warn and (doubts := dict.fromkeys(own.warnings[name] for name, own in found.items() if name in own.warnings)):
        cause = next((f" (it stops at {own.failure})" for own in found.values() if own.failure), "")
        opening = f"pattern='rows' cannot trace all of this model{cause}, and may prune rows that must stay:"
        warnings.warn("\n  ".join([opening, *doubts]), stacklevel=6)


def leaders(groups: list[Group]) -> dict[Tensor, Group]:
    """Return the group of the weight that each tied parameter is tied to."""
    return {param: group for group, _, tied in _ties(groups) for _, param in tied}


def mask_tied_(state: State, groups: list[Group], masks: dict[Tensor, Tensor]) -> None:
    """Give tied parameters the masks of these weights. Each has an entry for each of this rank's rows."""
    for group, weight, tied in (tie for tie in _ties(groups) if tie[1] in masks):
        for home, param in tied:
            own, batch = prepare_(state[param], home, param, is_masked=True), Batch([param])
            is_nonzero = read_latents_([own], home, batch).bool()
            apply_mask_([own], home, batch, _part_for(param, masks[weight], group, weight) & is_nonzero)


def _ties(groups: list[Group]) -> Iterator[tuple[Group, Tensor, list[tuple[Group, Tensor]]]]:
    """Yield each weight whose rows are pruned, with its group and those of its tied parameters that train."""
    leading = [group for group in groups if "tied_parameters" in group and group["pattern"] == "rows"]
    if not leading:
        return
    homes = {n: (g, p) for g in groups for n, p in zip(g.get("layer_names", ()), g["params"], strict=False)}
    for group in leading:
        own = set(pruned(group))
        for name, weight in zip(group["layer_names"], group["params"], strict=True):
            if weight in own:
                tied = [homes[other] for other in group["tied_parameters"].get(name, ()) if other in homes]
                yield group, weight, [(home, param) for home, param in tied if param.requires_grad]


def _part_for(param: Tensor, mask: Tensor, group: Group, weight: Tensor) -> Tensor:
    """Return the mask of this rank's part of a tied parameter. As a rule it has the same rows as the weight's."""
    if sharding.layout(param) == sharding.layout(weight) and not group["transposed"]:
        return to_device(mask.view(sharding.local(param).shape), param.device)
    whole = sharding.full_from_shard(mask, weight, cast(Lines, group_pattern(group)).summed_axes(weight))
    return sharding.shard_of(to_device(whole.view(param.shape), param.device), param)
