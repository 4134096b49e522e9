"""Reading AdaSPGE's parameter groups."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._thresholds.patterns import Pattern, as_pattern
from .._batch import Batch, Number
from .._groups import Group, named

_OPTIONS = (
    *("sparse", "pattern", "lr", "betas", "eps", "weight_decay", "cap", "damping", "bounds", "fused"),
    *("threshold", "held_threshold"),
)


def pruned(group: Group) -> list[Tensor]:
    """Return the group's thresholded parameters, frozen ones too. The rows of "heads", the output layers, stay."""
    if not group["sparse"]:
        return []
    if group["pattern"] != "rows":
        return group["params"]
    if "heads" not in group:  # `param_groups` has not seen the model.
        return [] if group["last"] else group["params"]
    heads = set(group["heads"])
    return [param for name, param in zip(group["layer_names"], group["params"], strict=True) if name not in heads]


def named_pruned(group: Group, position: int) -> list[tuple[str, Tensor]]:
    """Return the same with their names, for the group at `position`."""
    own = set(pruned(group))
    return [(name, param) for name, param in named(group, position) if param in own]


def trained_pruned(group: Group) -> list[Tensor]:
    """Return the group's parameters that are thresholded, and neither frozen nor empty."""
    return [param for param in pruned(group) if param.requires_grad and param.numel()]


def merged(groups: list[Group]) -> list[Group]:
    """Return the groups, with neighbours joined that have no pattern and the same options. Never write to these."""
    result: list[Group] = []
    for group in groups:
        if result and not group["pattern"] and all(_is_same(group[key], result[-1][key]) for key in _OPTIONS):
            result[-1] = result[-1] | {"params": result[-1]["params"] + group["params"]}
        else:
            result.append(group)
    return result


def _is_same(first: Any, second: Any) -> bool:
    """Whether two values of an option are known to be one, without reading a tensor. Lists go with their groups."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return all(map(_is_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return first == second
    return first is second and not is_listed(first)


def group_pattern(group: Group) -> Pattern:
    """Return the group's pattern."""
    return as_pattern(group["pattern"], group["transposed"], group.get("stacked", False))


def check_pattern(group: Group, position: int) -> None:
    """Refuse a weight that cannot take the pattern of the group at `position`. A frozen one need not, yet."""
    if group["pattern"] is not None:
        pattern = group_pattern(group)
        for name, param in named_pruned(group, position):
            if param.requires_grad and param.numel():
                pattern.check(name, param.shape)


def is_held(group: Group) -> bool:
    """Whether the group keeps the masks that a scheduler has selected. It does until its threshold is replaced."""
    return _is_same(group["held_threshold"], group["threshold"])


def is_listed(threshold: Any) -> bool:
    """Whether a group's threshold has an entry for each parameter."""
    return isinstance(threshold, list) or (isinstance(threshold, Tensor) and threshold.ndim > 0)


def next_thresholds(states: Sequence[dict[str, Any]], group: Group, batch: Batch) -> list[Number]:
    """Return each parameter's threshold: the group's times its scale, or its entry of the group's list."""
    threshold = group["threshold"]
    if is_listed(threshold):
        places = {param: place for place, param in enumerate(group["params"])}
        return batch.numbers(batch.vector([threshold[places[param]] for param in batch.params]))
    if not isinstance(threshold, Tensor) and not threshold:
        return [0.0] * len(states)
    scales = [own["scale"] for own in states]
    if any(isinstance(number, Tensor) for number in (threshold, *scales)):
        return batch.numbers(batch.vector(scales) * batch.placed(threshold))
    return [float(threshold) * scale for scale in scales]
