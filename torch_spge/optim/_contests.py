"""Which weights compete for the nonzeros, and writing what each contest decides."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import sharding
from .._core.devices import sent
from .._thresholds.patterns import Pattern
from ._batch import Batch, batches_in_order
from ._groups import Group, trainable
from ._latents import State, group_pattern, placed_threshold, read_latents, started, write_latents
from ._threshold import Latents, threshold_

Contest = list[tuple[Group, Batch]]
Share = Callable[[Pattern], float]  # The share of zeros that is due to a pattern.


def cut_each_layer_(state: State, groups: list[Group], share: Share) -> None:
    """Give each weight its share of zeros, and its own threshold."""
    for group in groups:
        chosen = {param: _settle_(state, [(group, Batch([param]))], share) for param in trainable(group)}
        group["threshold"] = _packed([chosen.get(param, 0.0) for param in group["params"]])


def cut_globally_(state: State, groups: list[Group], share: Share) -> None:
    """Give all the weights of each pattern their share of zeros together, and one threshold."""
    contests: dict[str | None, Contest] = defaultdict(list)
    for group in groups:
        contests[group["pattern"]] += [(group, batch) for batch in _rival_batches(group)]
    for contest in contests.values():
        threshold = _settle_(state, contest, share)
        for group, _ in contest:
            group["threshold"] = threshold


def _settle_(state: State, contest: Contest, share: Share) -> float | Tensor:
    """Write the parameters of one contest, and return their threshold."""
    rivals = [_latents(state, group, batch) for group, batch in contest]
    threshold = threshold_(rivals, share(rivals[0].pattern))
    if rivals[0].z.is_cpu:
        threshold = float(threshold)
    for (group, batch), own in zip(contest, rivals, strict=True):
        z = own.z if own.like is batch.params[0] else sharding.share(own.z, batch.params[0])
        states = [state[param] for param in batch.params]
        write_latents(states, group, batch, z, placed_threshold(threshold, batch), batch.box(group["bounds"]))
    return threshold


def _rival_batches(group: Group) -> list[Batch]:
    """Return the group's weights in their order, which breaks ties."""
    params = trainable(group)
    if group["pattern"] or any(map(sharding.is_sharded, params)):
        return [Batch([param]) for param in params]
    return batches_in_order(params)


def _latents(state: State, group: Group, batch: Batch) -> Latents:
    pattern, like, z = group_pattern(group), batch.params[0], read_latents(started(state, group, batch), batch)
    if pattern.needs_whole(like):
        like = z = sharding.assemble(z, like)
    return Latents(batch.params, pattern, group["cap"], z, like)


def _packed(thresholds: list[Any]) -> Any:
    """Return a threshold for each parameter as a list of numbers, or as one tensor if any is on a device."""
    like = next((threshold for threshold in thresholds if isinstance(threshold, Tensor)), None)
    if like is None:
        return thresholds
    tensors = (t.to(like.dtype) if isinstance(t, Tensor) else like.new_full((), t) for t in thresholds)
    return torch.stack([sent(tensor, like.device) for tensor in tensors])
