"""AdaSPGE's latent weights z, and the way from them to the parameters. The optimizer and its scheduler share it.

A parameter's state holds its "latent", and under "written" the value that was last written to the parameter. A dense
parameter of at least float32 has neither: it is its own latent.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import sharding
from .._core.box import Box, project_
from .._core.devices import sent
from .._core.wrappers import reusable
from .._thresholds.patterns import Pattern, as_pattern
from ._batch import Batch, batches, wide
from ._groups import Group, named

State = dict[Tensor, dict[str, Any]]

_LEAST_HALF = 2.0**-24  # float16's smallest positive number.


def is_pruned(group: Group) -> bool:
    """Whether the group is thresholded. The rows of the last layer are the model's outputs, so they stay."""
    return bool(group["sparse"]) and not (group["last"] and group["pattern"] == "rows")


def group_pattern(group: Group) -> Pattern:
    """Return the group's pattern."""
    return as_pattern(group["pattern"], group["transposed"], group.get("stacked", False))


def check_pattern(group: Group, position: int) -> None:
    """Refuse a weight that cannot take the pattern of the group at `position`. A frozen one need not, yet."""
    pattern = group_pattern(group)
    if group["pattern"] and is_pruned(group):
        for name, param in named(group, position):
            if param.requires_grad and param.numel():
                pattern.check(name, param.shape)


def group_batches(group: Group, params: Sequence[Tensor]) -> list[Batch]:
    """Return batches in which each parameter keeps its shape if the pattern needs it."""
    if is_pruned(group) and group["pattern"]:
        return [Batch([param]) for param in params]
    return batches(params)


def batch_threshold(group: Group, batch: Batch) -> float | Tensor | None:
    """Return the batch's threshold, or None for none.

    A group holds one threshold, or one for each parameter: as numbers, or as a tensor that is never read.
    """
    if not is_pruned(group):
        return None
    threshold = group["threshold"]
    if not isinstance(threshold, list):
        threshold = placed_threshold(threshold, batch)
    if isinstance(threshold, list) or (isinstance(threshold, Tensor) and threshold.ndim):
        places = {id(param): place for place, param in enumerate(group["params"])}
        return placed_threshold(batch.each([threshold[places[id(param)]] for param in batch.params]), batch)
    return threshold


def placed_threshold(threshold: float | Tensor, batch: Batch) -> float | Tensor | None:
    """Return a threshold on the batch's device, or None for the number 0."""
    if isinstance(threshold, Tensor):
        return sent(threshold.to(wide(batch.params[0].dtype)), batch.params[0].device)
    return threshold or None


def started(state: State, group: Group, batch: Batch) -> list[dict[str, Any]]:
    """Return the state of each of the batch's parameters, having made what it still lacks."""
    return [_started(state[param], group, param) for param in batch.params]


def read_latents(states: list[dict[str, Any]], batch: Batch) -> Tensor:
    """Return the joined latents, with the weights that were changed from outside in place of their own."""
    x = batch.join(batch.params)
    if "latent" not in states[0]:
        return x
    edited = torch.ne(batch.join([own["written"] for own in states]), x, out=reusable(torch.empty_like(x))).to(x.dtype)
    return batch.join([own["latent"] for own in states]).lerp_(x, edited)


def write_latents(
    states: list[dict[str, Any]],
    group: Group,
    batch: Batch,
    z: Tensor,
    threshold: float | Tensor | None,
    box: Box | None,
) -> None:
    """Store the joined latents, and write their firm threshold to the parameters."""
    if "latent" not in states[0]:
        batch.write_(z, batch.params)
        return
    batch.write_(z, [own["latent"] for own in states])
    x = z if threshold is None else _thresholded(group, batch.params[0], z, threshold)
    batch.write_(project_(x, box), batch.params, [own["written"] for own in states])


def _thresholded(group: Group, param: Tensor, z: Tensor, threshold: float | Tensor) -> Tensor:
    pattern = group_pattern(group)
    if pattern.needs_whole(param):
        x = sharding.share(pattern.threshold(sharding.assemble(z, param), threshold, group["cap"]), param)
    else:
        x = pattern.threshold(z, threshold, group["cap"], param)
    if param.dtype == torch.float16:  # Rounding must not add zeros.
        x = x.sign().mul_(x.abs_().clamp_(min=_LEAST_HALF))
    return x


def _started(own: dict[str, Any], group: Group, param: Tensor) -> dict[str, Any]:
    dtype = wide(param.dtype)
    if "step" not in own:
        own["step"] = 0
        own["exp_avg"] = torch.zeros_like(param, dtype=dtype)
        own["exp_avg_sq"] = torch.zeros_like(param, dtype=dtype)
    needs_latent = is_pruned(group) or param.dtype != dtype
    if needs_latent and "latent" not in own:
        own["latent"] = param.detach().to(dtype, copy=True)
        own["written"] = param.detach().clone()
    elif not needs_latent and "latent" in own:  # It was pruned once, and now goes on from its latent.
        param.copy_(own.pop("latent").where(param == own.pop("written"), param))
    return own
