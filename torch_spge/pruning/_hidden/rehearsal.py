"""Making sure that `shrink` can drop units, before any is removed. A model's code may have their number written in."""

from functools import partial

import torch
from torch import nn

from .._calibration.calls import Call
from .._layers.find import Layer
from .._shrink.changes import Changes, applied, in_place_of
from .._shrink.trial import FAILURE_HINT, Check, try_shrinking
from .groups import Group


def undroppable(model: nn.Module, layers: list[Layer], call: Call, shares: dict[Group, float]) -> dict[Group, str]:
    """Return the groups whose units `shrink` could not drop, each with the reason.

    Groups in modules of one class, under the same names, run the same code. Only one of them is tried, since a trial
    holds copies of its layers.
    """
    kinds = {group: (_kind(model, group), len(group), group.layout(share)) for group, share in shares.items()}
    samples = {kind: group for group, kind in kinds.items()}

    def failure(groups: list[Group]) -> str | None:
        with applied(_unread({group: shares[group] for group in groups})):
            trial = try_shrinking(model, layers, Check(partial(call.run, model)))
        return None if trial.failure is None or _all_narrower(groups, trial.changes or {}) else trial.failure

    if failure(list(samples.values())) is None:
        return {}
    failures = {kind: failure([group]) for kind, group in samples.items()}
    return {
        group: f"shrink could not drop them, since then {failures[kind]}. {FAILURE_HINT}"
        for group, kind in kinds.items()
        if failures[kind]
    }


def _kind(model: nn.Module, group: Group) -> tuple[object, ...]:
    """Return the class of the innermost module that holds the group's layers, and their names in it."""
    paths = [layer.name.split(".")[:-1] for layer in group.layers]
    depth = next((place for place, names in enumerate(zip(*paths, strict=False)) if len(set(names)) > 1), 0)
    return type(model.get_submodule(".".join(paths[0][:depth]))), *(tuple(path[depth:]) for path in paths)


def _unread(shares: dict[Group, float]) -> Changes:
    """Return copies of the readers' weights, in which as many units go unread as are to be removed."""
    changes: Changes = {}
    for group, share in shares.items():
        runs, size = group.layout(share)
        gone = torch.ones(len(group), dtype=torch.bool, device="cpu")
        gone.view(group.runs, -1)[:runs, :size] = False
        for layer, columns in group.readers.items():
            weight = changes.get(key := (layer.adapter.module, "weight"), layer.weight)
            is_gone = torch.isin(layer.adapter.places(), columns[gone].to(weight.device))
            changes[key] = in_place_of(weight, weight.masked_fill(is_gone, 0))
    return changes


def _all_narrower(groups: list[Group], changes: Changes) -> bool:
    """Whether each reader has lost inputs. Its outputs may be another group's."""
    for adapter in (layer.adapter for group in groups for layer in group.readers):
        axis, weight = 0 if adapter.transposed else 1, changes.get((adapter.module, "weight"), adapter.weight)
        if weight.shape[axis] == adapter.weight.shape[axis]:
            return False
    return True
