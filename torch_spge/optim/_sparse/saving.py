"""AdaSPGE's saved state: making it plain, and migrating that of formats 1 and 2.

Those formats have no masks, and shrank the kept weights of a pattern. Where today's rule does not give the weights that
they last wrote, "written" holds these. It tells the edits apart at the parameter's next step, and is then dropped.
"""

from typing import Any

import torch
from torch import Tensor

from ..._core import sharding
from ..._core.box import project_, round_inwards
from ..._core.devices import to_floats
from ..._thresholds.patterns import as_pattern
from .._format import FORMAT
from .._groups import Group
from .groups import is_listed
from .state import PRECISION

_NUMBERS = "threshold", "scale"


def make_plain_(saved: dict[str, Any]) -> None:
    """Give a state dict floats in place of scalars on a device, and one threshold for each group."""
    states = saved["state"] = {index: dict(own) for index, own in saved["state"].items()}  # They were the live ones.
    for group in saved["param_groups"]:
        _unlist_threshold_(group, states)
    slots = [(own, key) for own in states.values() for key in _NUMBERS]
    slots += [(group, key) for group in saved["param_groups"] for key in ("threshold", "held_threshold")]
    slots = [(own, key) for own, key in slots if isinstance(own.get(key), Tensor)]
    for (own, key), number in zip(slots, to_floats([own[key] for own, key in slots]), strict=True):
        own[key] = number


def migrate_(saved: dict[str, Any]) -> None:
    """Bring the groups and the states of an older format to today's."""
    for group in saved["param_groups"]:
        if group["format"] == FORMAT:
            continue
        # Format 2 has (last, whether magnitudes were raw, a (scale, last threshold) for each parameter) under "last".
        records = [(None, None)] * len(group["params"])
        if isinstance(group["last"], tuple | list):
            group["last"], _, records = group["last"]
        if "followers" in group:
            group["tied_parameters"] = group.pop("followers")
        group.update(held_threshold=None, choosing_inputs=False, fused=False)
        for place, (index, (scale, record)) in enumerate(zip(group["params"], records, strict=True)):
            if own := saved["state"].get(index):
                _migrate_state_(own, group, place, scale, record)
        _unlist_threshold_(group, saved["state"])


def migrated_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled optimizer of an older format, in today's. Its parameters are its indices."""
    ledger = attributes.pop("_ledger", {"scales": {}, "cuts": {}})
    for group in attributes["param_groups"]:
        records = [(ledger["scales"].get(param), ledger["cuts"].get(param)) for param in group["params"]]
        group["last"] = group["last"], None, records
    migrate_(attributes)
    for group in attributes["param_groups"]:
        group["format"] = FORMAT
    return attributes | {"defaults": attributes["defaults"] | {"fused": False}}


def _migrate_state_(own: dict[str, Any], group: Group, place: int, scale: float | None, record: Any) -> None:
    """`record` holds the threshold, the cap, the pattern and the dtype with which the weights were last written."""
    is_pruned = group["sparse"] and not (group["last"] and group["pattern"] == "rows")
    if is_tied := "ungated" in own:  # A bias or a norm, which held this times the share that its row was left with.
        own["latent"], own["written"] = own.pop("ungated").to(own["exp_avg"].dtype), own.pop("gated")
    if "latent" not in own:
        return
    if record is None or is_tied:
        threshold = group["threshold"][place] if is_listed(group["threshold"]) else group["threshold"]
        pattern = group["pattern"], group["transposed"], group.get("stacked", False)
        dtype = str(own.get("written", own["latent"]).dtype).removeprefix("torch.")
        record = threshold if is_pruned else 0.0, group["cap"], pattern, dtype
    threshold, cap, pattern, dtype = record
    rebuilt = _written(own["latent"], group, float(threshold), cap, pattern, getattr(torch, dtype))
    written = own.setdefault("written", rebuilt)
    own["weight_bits"] = PRECISION[written.dtype]
    if is_pruned or is_tied:
        own.update(mask=written != 0, threshold=float(threshold) * (cap != 1), cap=cap)
        own["scale"] = 1.0 if scale is None else scale
    if not (pattern[0] and threshold) and sharding.full_tensor(written).equal(sharding.full_tensor(rebuilt)):
        del own["written"]  # Today's rule gives the same.


def _written(latent: Tensor, group: Group, threshold: float, cap: float, pattern: Any, dtype: torch.dtype) -> Tensor:
    """Return the weights of those formats, which shrank the kept weights of a pattern too."""
    z = sharding.full_tensor(latent)
    x = as_pattern(*pattern).threshold(z, threshold, cap) if threshold else z.clone()
    if dtype == torch.float16:
        x = x.sign() * x.abs().clamp(min=2.0**-24)
    if group["bounds"]:
        sides = round_inwards(group["bounds"], dtype)
        lower, upper = (sharding.full_tensor(side).to(x) if isinstance(side, Tensor) else side for side in sides)
        project_(x, (lower, upper))
    return sharding.distributed(x.to(dtype), latent)


def _unlist_threshold_(group: Group, states: dict[Any, dict[str, Any]]) -> None:
    """Turn a threshold for each parameter into their largest, and a scale for each."""
    if is_listed(group["threshold"]):
        thresholds = [float(threshold) for threshold in group["threshold"]]
        largest = group["threshold"] = max(thresholds, default=0.0)
        for index, threshold in zip(group["params"], thresholds, strict=True):
            if "scale" in states.get(index, {}):
                states[index]["scale"] = 1.0 if threshold == largest else threshold / largest
