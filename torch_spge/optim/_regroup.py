"""Loading state whose parameters were grouped otherwise.

Which weights `param_groups` makes sparse has changed since the first release, and torch matches saved state to
parameters by their places in the groups. So where the groups differ, the state is matched by name.
"""

import warnings
from typing import Any, NamedTuple

from .._core.messages import listed
from .._core.wrappers import bare_name
from ._groups import Group

# These keys of a group describe its parameters. All others are options.
_OF_MEMBERS = "layer_names", "param_names", "transposed", "stacked", "last", "heads", "tied_parameters"


class _Home(NamedTuple):
    """Where a parameter was saved."""

    group: Group
    place: int


def regrouped(state_dict: dict[str, Any], groups: list[Group]) -> dict[str, Any]:
    """Return the state in these groups, if it holds the same parameters in others. Otherwise return it as it is."""
    saved = state_dict["param_groups"]
    are_named = all("layer_names" in group and "sparse" in group for group in (*saved, *groups))
    if not are_named or ("cap" in saved[0]) != ("cap" in groups[0]):  # The other optimizer's state is refused later.
        return state_dict
    old, new = list(map(_names, saved)), list(map(_names, groups))
    homes = {name: _Home(group, place) for group in saved for place, name in enumerate(_names(group))}
    if old == new or sorted(name for names in new for name in names) != sorted(homes):
        return state_dict
    migrated = [_migrated(group, saved, homes) for group in groups]
    _warn_of_moves(groups, homes, len(saved))
    return state_dict | {"param_groups": migrated}


def _names(group: Group) -> list[str]:
    return [bare_name(name) for name in group["layer_names"]]


def _migrated(group: Group, saved: list[Group], homes: dict[str, _Home]) -> Group:
    """Return a group as it would have been saved, with the options of the saved group that is most like it."""
    members = [homes[name] for name in _names(group)]
    alike = [other for other in (*(home.group for home in members), *saved) if other["sparse"] == group["sparse"]]
    # With no saved group of its kind, it goes on at the learning rate that its first parameter had.
    options = alike[0] if alike else group | {"lr": members[0].group["lr"]}
    result = {key: value for key, value in options.items() if key not in _OF_MEMBERS}
    result |= {key: group[key] for key in _OF_MEMBERS if key in group}
    result["params"] = [home.group["params"][home.place] for home in members]
    return result


def _warn_of_moves(groups: list[Group], homes: dict[str, _Home], saved_count: int) -> None:
    changes = []
    for sparse, fate in ((True, "are pruned from now on, once they train"), (False, "are no longer pruned")):
        names = [name for group in groups if group["sparse"] == sparse for name in _names(group)]
        if moved := [name for name in names if homes[name].group["sparse"] != sparse]:
            changes.append(f"{listed(moved)} {fate}")
    if saved_count != len(groups):
        changes.append(
            f"its {saved_count} groups are now {len(groups)}, so an LR scheduler that saved a value for each, such as "
            "LambdaLR, must be made anew with last_epoch"
        )
    if changes:
        warnings.warn(
            f"state_dict was saved with other groups, and is loaded by name: {'; '.join(changes)}", stacklevel=8
        )
