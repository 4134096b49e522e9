"""Which weights compete for the nonzeros, and writing what each contest decides."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import sharding
from .._core.devices import sent
from .._thresholds.patterns import Pattern
from . import _scales
from ._batch import Batch, Number, batches_in_order
from ._groups import Group, trainable
from ._latents import State, cut_to_check, group_pattern, read_latents, started, write_latents
from ._ledger import Cut, Ledger, own_copy
from ._threshold import Latents, is_complete, threshold_

Contest = list[tuple[Group, Batch]]
Share = Callable[[Pattern], float]  # The share of zeros that is due to a pattern.


def cut_each_layer_(state: State, ledger: Ledger, groups: list[Group], share: Share) -> None:
    """Give each weight its share of zeros, and its own threshold."""
    for group in groups:
        chosen = {param: _settle_(state, ledger, [(group, Batch([param]))], share) for param in trainable(group)}
        group["threshold"] = _packed([chosen.get(param, 0.0) for param in group["params"]])


def cut_globally_(state: State, ledger: Ledger, groups: list[Group], share: Share, rescale: bool) -> None:
    """Give all the weights of each pattern their share of zeros together: one threshold, and a scale for each.

    Scales that they have from an earlier contest stand, unless `rescale`.
    """
    contests: dict[str | None, Contest] = defaultdict(list)
    for group in groups:
        contests[group["pattern"]] += [(group, batch) for batch in _rival_batches(group)]
    for contest in contests.values():
        threshold = _settle_(state, ledger, contest, share, rescale)
        for group, _ in contest:
            group["threshold"] = threshold


def _settle_(state: State, ledger: Ledger, contest: Contest, share: Share, rescale: bool = False) -> Number:
    """Write the parameters of one contest, and return their threshold."""
    rivals = [_latents(state, ledger, group, batch) for group, batch in contest]
    params, due = [param for _, batch in contest for param in batch.params], share(rivals[0].pattern)
    if ledger.is_raw or len(params) == 1 or is_complete(rivals[0].pattern, due):
        for param in params:
            ledger.scales.pop(param, None)
    else:
        if rescale or not all(param in ledger.scales for param in params):
            ledger.scales.update(zip(params, _measured_scales(state, contest, rivals), strict=True))
        for own in rivals:
            own.factors = own.batch.vector([ledger.scales[param] for param in own.batch.params]).reciprocal_()
    threshold = threshold_(rivals, due)
    if rivals[0].z.is_cpu:
        threshold = float(threshold)
    for (group, batch), own in zip(contest, rivals, strict=True):
        cut = Cut.of(group, batch, _each_threshold(own, threshold))
        z = own.z if own.like is batch.params[0] else sharding.share(own.z, batch.params[0])
        write_latents([state[param] for param in batch.params], batch, z, cut, batch.box(group["bounds"]))
        ledger.record(batch, cut)
    return threshold


def _measured_scales(state: State, contest: Contest, rivals: list[Latents]) -> list[Number]:
    norms = [_scales.norms([state[param] for param in own.batch.params], own.batch, own.z, own.like) for own in rivals]
    members = [(group, param, state[param]["step"]) for group, batch in contest for param in batch.params]
    return rivals[0].batch.numbers(_scales.scales(norms, members))


def _each_threshold(own: Latents, threshold: Number) -> list[Number]:
    if own.factors is None:
        return [own_copy(threshold)] * len(own.batch.params)
    return own.batch.numbers(own.thresholds(threshold))


def _rival_batches(group: Group) -> list[Batch]:
    """Return the group's weights in their order, which breaks ties."""
    params = trainable(group)
    if group["pattern"] or any(map(sharding.is_sharded, params)):
        return [Batch([param]) for param in params]
    return batches_in_order(params)


def _latents(state: State, ledger: Ledger, group: Group, batch: Batch) -> Latents:
    pattern, like, states = group_pattern(group), batch.params[0], started(state, ledger, group, batch)
    z = read_latents(states, batch, cut_to_check(states, ledger, group, batch), batch.box(group["bounds"]))
    if pattern.needs_whole(like):
        like = z = sharding.assemble(z, like)
    return Latents(batch, pattern, group["cap"], z, like)


def _packed(thresholds: list[Any]) -> Any:
    """Return a threshold for each parameter as a list of numbers, or as one tensor if any is on a device."""
    like = next((threshold for threshold in thresholds if isinstance(threshold, Tensor)), None)
    if like is None:
        return thresholds
    tensors = (t.to(like.dtype) if isinstance(t, Tensor) else like.new_full((), t) for t in thresholds)
    return torch.stack([sent(tensor, like.device) for tensor in tensors])
