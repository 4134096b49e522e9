"""One step of AdaSPGE: from the options and the state to the arguments of `update_`, and back."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import private, sharding
from .._batch import Batch, Number, batches
from .._groups import Group, gradients, with_gradient
from . import columns, rows
from .groups import group_pattern, is_held, merged, next_thresholds, pruned
from .kernels import run_
from .state import State, apply_mask_, joined_threshold, joined_weights, prepare_, record_, store_
from .update import Moments, Step, adam_, suits_torchs_kernel, update_


class Plan(NamedTuple):
    """The update of one batch.

    Attributes:
        arguments: Those of `update_`. There are none if torch's kernel has taken the step, or the learning rate is 0.
        moments: The joined ones, unless they have been advanced where they lie.
        thresholds: The new one of each parameter.
    """

    group: Group
    batch: Batch
    states: list[dict[str, Any]]
    arguments: tuple[Any, ...]
    moments: Moments | None
    thresholds: list[Number]


def plans(state: State, groups: list[Group], is_compiled: bool = False) -> Iterator[Plan]:
    """Yield a plan for each batch of parameters with gradients. Each is made in its turn, to save memory."""
    leaders = rows.leaders(groups)
    for group in merged(groups):
        own, alike = set(pruned(group)), defaultdict(list)
        for param in with_gradient(group):
            leader = group if param in own else leaders.get(param)
            prepare_(state[param], group, param, is_masked=leader is not None)
            alike[param in own, None if leader is None else is_held(leader)].append(param)
        for (is_pruned, holds), params in alike.items():
            by_columns = is_pruned and columns.is_choosing(group)
            for batch in [Batch([param]) for param in params] if by_columns else batches(params):
                states = [state[param] for param in batch.params]
                yield _plan(states, group, batch, is_pruned, holds, is_compiled or group["fused"])


def run_plan_(plan: Plan) -> None:
    """Update a batch, uncompiled unless its group is fused."""
    if plan.arguments:
        run_(update_, plan.batch, *plan.arguments, fused=plan.group["fused"])
    finish_(plan)


def finish_(plan: Plan) -> None:
    """Store what the update of a batch has computed."""
    _, batch, states, arguments, moments, thresholds = plan
    if arguments:
        store_(arguments[0], states, batch)
        if "mask" in states[0]:
            record_(states, thresholds)
    if moments is not None:
        batch.write_(moments.exp_avg, [own["exp_avg"] for own in states])
        batch.write_(moments.exp_avg_sq, [own["exp_avg_sq"] for own in states])
    for own in states:
        own["step"] += 1


def apply_patterns_(state: State, groups: list[Group]) -> None:
    """Mask the weights that have a pattern and a threshold of the user's own. The update has left them whole."""
    row_masks = {}
    for group in groups:
        if group["pattern"] and group["lr"] and not is_held(group):
            pattern, moved = group_pattern(group), set(with_gradient(group))
            for param in (param for param in pruned(group) if param in moved):
                batch, own = Batch([param]), state[param]
                (threshold,) = next_thresholds([own], group, batch)
                if isinstance(threshold, Tensor) or threshold:
                    mask = pattern.above(sharding.local(own["latent"]), threshold, param)
                    apply_mask_([own], group, batch, mask)
                    if group["pattern"] == "rows":
                        row_masks[param] = mask
    rows.mask_tied_(state, groups, row_masks)


def _plan(
    states: list[dict[str, Any]], group: Group, batch: Batch, is_pruned: bool, holds: bool | None, is_compiled: bool
) -> Plan:
    """`holds` says whether the batch's mask is held, and is None without one."""
    lr, (beta1, beta2) = float(group["lr"]), map(float, group["betas"])
    decay_rate = lr * float(group["weight_decay"])
    params, grads = batch.local(batch.params), batch.local(gradients(batch.params))
    is_adamw = "latent" not in states[0] and group["bounds"] is None
    roots = [(1 - beta2 ** (own["step"] + 1)) ** 0.5 for own in states]
    lengths = [lr * root / (1 - beta1 ** (own["step"] + 1)) for own, root in zip(states, roots, strict=True)]
    eps, length = batch.each([float(group["eps"]) * root for root in roots]), batch.each(lengths)
    means, squares = (batch.local([own[key] for own in states]) for key in ("exp_avg", "exp_avg_sq"))
    if lr and is_adamw and not is_compiled and suits_torchs_kernel((params, grads, means, squares), eps, length):
        private.fused_adamw_(params, grads, means, squares, beta1, beta2, eps, length, decay_rate)
        torch.autograd.graph.increment_version(params)  # The kernel does not, so an outdated graph would go unnoticed.
        return Plan(group, batch, states, (), None, [])

    weights = joined_weights(states, group, batch) if lr else None
    if is_pruned and lr and columns.is_choosing(group):
        scale = columns.observe_(states[0], group, batch.params[0], grads[0])
        eps, length = eps * scale, length / scale
    direction = moments = None
    if len(states) > 1 and not is_compiled and suits_torchs_kernel((grads, means, squares), eps):
        direction = means[0].new_zeros(batch.shape)  # The moments need no joining.
        private.fused_adamw_(batch.split(direction), grads, means, squares, beta1, beta2, eps)
    else:
        gradient, mean, square = (batch.join(own, widen=False) for own in (grads, means, squares))
        moments = Moments(gradient, mean, square, 1 - beta1, 1 - beta2, eps)
    if weights is None:
        if moments is not None:
            adam_(moments)
        return Plan(group, batch, states, (), moments, [])

    thresholds = next_thresholds(states, group, batch) if is_pruned else []
    threshold = joined_threshold(thresholds, batch)
    decay = 1 - decay_rate if decay_rate else None
    damping = float(group["damping"]) if (holds or threshold is not None) and group["damping"] != 1 else None
    cutoff = None if holds is not False else 0.0 if group["pattern"] or threshold is None else threshold
    if group["pattern"] or group["cap"] == 1:  # Their weights are masked, and never shrunk.
        thresholds, threshold = [], None
    step = Step(direction, length, decay, damping, cutoff, threshold)
    return Plan(group, batch, states, (weights, step, moments) if moments else (weights, step), moments, thresholds)
