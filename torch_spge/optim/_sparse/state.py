"""AdaSPGE's state for a parameter, and reading and writing it for a batch of them.

| Key | For | Holds |
| --- | --- | --- |
| step, exp_avg, exp_avg_sq | All | What AdamW's do |
| latent | Pruned, or in half precision | The values that take the steps |
| weight_bits | The same | The bits of precision to which the weights were last rounded |
| mask | Pruned | Whether each weight was last written as a nonzero |
| threshold, cap | Pruned | Those of the firm threshold with which they were last written |
| scale | Pruned | The next threshold over the group's |
| saliency, input_scale | Pruned by columns | See `columns.py` |

A threshold or a scale is a float, or a scalar on a device that no step reads.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import private
from ..._thresholds.firm import slope_of
from .._batch import Batch, Number, wide
from .._groups import Group
from . import columns
from .kernels import run_
from .update import ROUNDING, Weights, take_edits_, write_

State = dict[Tensor, dict[str, Any]]

PRECISION = {torch.bfloat16: 8, torch.float16: 11, torch.float32: 24, torch.float64: 53}
_OF_PRUNED = "mask", "threshold", "cap", "scale"
_TILES = 8  # They keep what a selection holds at once under 16 bytes a weight.


def prepare_(own: dict[str, Any], group: Group, param: Tensor, is_masked: bool) -> dict[str, Any]:
    """Return a parameter's state, having given it the keys that it now needs."""
    dtype = wide(param.dtype)
    if "step" not in own:
        own["step"] = 0
        own["exp_avg"] = torch.zeros_like(param, dtype=dtype)
        own["exp_avg_sq"] = torch.zeros_like(param, dtype=dtype)
    if not is_masked and "latent" in own and ("mask" in own or param.dtype == dtype):
        _go_on_from_latent_(own, group, param)
    if "latent" not in own and (is_masked or param.dtype != dtype):
        own.update(latent=param.detach().to(dtype, copy=True), weight_bits=PRECISION[param.dtype])
    if is_masked and "mask" not in own:
        own.update(mask=param != 0, threshold=0.0, cap=float(group["cap"]), scale=1.0)
    if is_masked and group["pattern"] == "columns" and "saliency" not in own:
        own.update(columns.initial_state(group, param))
    return own


def joined_weights(states: Sequence[dict[str, Any]], group: Group, batch: Batch) -> Weights:
    """Return a batch's weights with their state. What is done to them counts once it is stored."""
    first = states[0]
    if "latent" in first:
        for own, param in zip(states, batch.params, strict=True):
            if _is_outdated(own, group, param):
                _bring_up_to_date_(own, group, param)
    return _joined(states, group, batch)


def store_(weights: Weights, states: Sequence[dict[str, Any]], batch: Batch) -> None:
    """Copy a batch's weights and their state back to where they were joined from."""
    batch.write_(weights.x, batch.params)
    for key, joined in (("latent", weights.latent), ("mask", weights.mask)):
        if joined is not None:
            batch.write_(joined, [own[key] for own in states])


def read_latents_(states: Sequence[dict[str, Any]], group: Group, batch: Batch) -> Tensor:
    """Return a batch's latents, having let its edited weights replace theirs."""
    weights = joined_weights(states, group, batch)
    assert weights.latent is not None
    run_(take_edits_, batch, weights, fused=group["fused"], tiles=_TILES)
    batch.write_(weights.latent, [own["latent"] for own in states])
    return weights.latent


def apply_mask_(
    states: Sequence[dict[str, Any]], group: Group, batch: Batch, mask: Tensor, thresholds: Sequence[Number] = ()
) -> None:
    """Write a batch's weights under a new mask, and with a threshold for each parameter or none. Read them first."""
    record_(states, thresholds)
    private.foreach_copy_(batch.local([own["mask"] for own in states]), batch.split(mask.expand(batch.shape)))
    run_(write_, batch, weights := _joined(states, group, batch), fused=group["fused"], tiles=_TILES)
    batch.write_(weights.x, batch.params)


def record_(states: Sequence[dict[str, Any]], thresholds: Sequence[Number]) -> None:
    """Note the threshold with which each parameter is written. Without any it is 0."""
    for own, threshold in zip(states, thresholds or [0.0] * len(states), strict=True):
        own["threshold"] = threshold


def joined_threshold(thresholds: Sequence[Number], batch: Batch) -> Number | None:
    """Return a threshold for each parameter in the joined layout, or None if all are known to be 0."""
    return batch.each(thresholds) if any(isinstance(own, Tensor) or own for own in thresholds) else None


def _joined(states: Sequence[dict[str, Any]], group: Group, batch: Batch) -> Weights:
    first = states[0]
    latent, mask = (batch.join([s[key] for s in states], False) if key in first else None for key in ("latent", "mask"))
    threshold = None if mask is None else joined_threshold([own["threshold"] for own in states], batch)
    lower, upper = batch.box(group["bounds"]) or (None, None)
    # A kept weight takes its latent's sign, so on a bound of zero that must point into the box.
    box = None if lower is None else lower + 0.0, None if upper is None else -(0.0 - upper)
    return Weights(batch.join(batch.params, False), latent, mask, threshold, slope_of(first.get("cap", 1.0)), *box)


def _is_outdated(own: dict[str, Any], group: Group, param: Tensor) -> bool:
    return (
        "written" in own or own["weight_bits"] != PRECISION[param.dtype] or own.get("cap") not in (None, group["cap"])
    )


def _bring_up_to_date_(own: dict[str, Any], group: Group, param: Tensor) -> None:
    """Take a parameter's edits by the rule that last wrote it, and write it by today's. A step's threshold follows."""
    _take_edits_as_written_(own, group, param)
    own["weight_bits"] = PRECISION[param.dtype]
    if "mask" in own:
        own["mask"].copy_(param != 0)
        own.update(threshold=0.0, cap=float(group["cap"]))
    batch = Batch([param])
    run_(write_, batch, _joined([own], group, batch))


def _go_on_from_latent_(own: dict[str, Any], group: Group, param: Tensor) -> None:
    """Make a parameter dense that was pruned, or in half precision."""
    _take_edits_as_written_(own, group, param)
    param.copy_(own["latent"])
    own["weight_bits"] = PRECISION[param.dtype]
    for key in (*_OF_PRUNED, *columns.KEYS, *(("latent", "weight_bits") if param.dtype == wide(param.dtype) else ())):
        own.pop(key, None)


def _take_edits_as_written_(own: dict[str, Any], group: Group, param: Tensor) -> None:
    """Take the edits of a parameter whose dtype or options may have changed, or that has state of an older format."""
    latent = own["latent"]
    if (written := own.pop("written", None)) is not None:
        # Those formats took norms, which round otherwise on another device.
        is_unedited = (param == written.to(param.dtype)) | ((param - written).abs() <= ROUNDING * latent.abs())
    else:
        dtype = next(dtype for dtype, bits in PRECISION.items() if bits == own["weight_bits"])
        batch = Batch([written := torch.empty_like(param, dtype=dtype)])
        write_(_joined([own], group, batch)._replace(x=batch.join([written], False)))
        is_unedited = param == written.to(param.dtype)
    latent.copy_(latent.where(is_unedited, param))
