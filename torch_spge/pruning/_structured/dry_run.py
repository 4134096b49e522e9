"""A dry run of `shrink` before any unit is removed, since a model's code may have the number of units hard-coded."""

from functools import partial

import torch
from torch import nn

from .._calibration.calls import Call
from .._layers.find import Layer
from .._shrink.changes import Changes, applied, replacement_for
from .._shrink.verify import FAILURE_HINT, OutputCheck, try_shrinking
from .groups import Group


def undroppable(model: nn.Module, layers: list[Layer], call: Call, shares: dict[Group, float]) -> dict[Group, str]:
    """Return the groups whose units `shrink` could not drop, each with the reason.

    Groups in modules of one class, under the same names, run the same code. Only one of them is tried, since a dry run
    holds copies of its layers.
    """
    kinds = {group: (_kind(model, group), len(group), group.kept_shape(share)) for group, share in shares.items()}
    representatives = {kind: group for group, kind in kinds.items()}

    def failure(groups: list[Group]) -> str | None:
        with applied(_with_zero_columns({group: shares[group] for group in groups})):
            trial = try_shrinking(model, layers, OutputCheck(partial(call.run, model)))
        return None if trial.failure is None or _all_narrower(groups, trial.changes or {}) else trial.failure

    if failure(list(representatives.values())) is None:
        return {}
    failures = {kind: failure([group]) for kind, group in representatives.items()}
    return {
        group: f"shrink could not drop them, since then {failures[kind]}. {FAILURE_HINT}"
        for group, kind in kinds.items()
        if failures[kind]
    }


def _kind(model: nn.Module, group: Group) -> tuple[object, ...]:
    """Return the class of the innermost module that holds the group's layers, and their names in it."""
    paths = [layer.name.split(".")[:-1] for layer in group.layers]
    depth = next((index for index, names in enumerate(zip(*paths, strict=False)) if len(set(names)) > 1), 0)
    return type(model.get_submodule(".".join(paths[0][:depth]))), *(tuple(path[depth:]) for path in paths)


def _with_zero_columns(shares: dict[Group, float]) -> Changes:
    """Return copies of the consumers' weights, with zero columns for as many units as are to be removed."""
    changes: Changes = {}
    for group, share in shares.items():
        subgroups, size = group.kept_shape(share)
        removed = torch.ones(len(group), dtype=torch.bool, device="cpu")
        removed.view(group.subgroups, -1)[:subgroups, :size] = False
        for layer, columns in group.consumers.items():
            weight = changes.get(key := (layer.adapter.module, "weight"), layer.weight)
            is_removed = torch.isin(layer.adapter.column_indices(), columns[removed].to(weight.device))
            changes[key] = replacement_for(weight, weight.masked_fill(is_removed, 0))
    return changes


def _all_narrower(groups: list[Group], changes: Changes) -> bool:
    """Whether each consumer has lost inputs. Lost outputs do not count, since they may be another group's."""
    for adapter in (layer.adapter for group in groups for layer in group.consumers):
        axis, weight = 0 if adapter.transposed else 1, changes.get((adapter.module, "weight"), adapter.weight)
        if weight.shape[axis] == adapter.weight.shape[axis]:
            return False
    return True
