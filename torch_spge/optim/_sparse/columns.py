"""Choosing a layer's inputs, whatever their units.

Let z be a column's latents, g their gradient and m Adam's mean of g.

A column competes by its *saliency*: the running mean of `max(-z . g, 0)`, by which a batch's loss would rise without
it, to first order. An input in other units leaves that product as it is.

Adam moves all weights at one speed, so those of an input in small units would never grow large enough to compete. So
while the choice is open, a column's steps are divided by its *input scale*. An optimizer sees no inputs, and one
rank's would not be another's. The scale is therefore taken from the gradient's noise, `|g - m|`, which grows with the
input and not with its relevance. It is the most that this has been beside the other columns', so a hidden unit that
falls silent gets no large steps.

Both are whole on every rank, in the shape of the columns' norms.
"""

import math
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..._core import sharding
from ..._thresholds.patterns import Lines
from .._batch import wide
from .._groups import Group
from .groups import group_pattern

KEYS = "saliency", "input_scale"
_RATE = 0.02  # The newest batch's share of the saliency.
_LEAST_SCALE = 1e-6  # Below this an input is taken for rounding.
_DOMINANCE = 2.5  # The most that the inputs' root mean square scale may be above their median one.
_LARGE = 10, 1e4  # Inputs of this size are too large. Beyond it, a batch norm has more likely cancelled the bias.
CATCH_UP_STEPS = 100  # The steps before a ramp in which the weights of an input in small units grow enough to compete.
_SMALL = 0.2  # An input's scale is small below this share of the median one.
_STEADY = 0.7  # Beside the other inputs', the usual gradient of one that is always active is near its largest.
_TRUST = 0.1  # The first gradients of a short column may be small by chance, so the least scale falls at this rate.


def is_choosing(group: Group) -> bool:
    """Whether a scheduler is choosing among the group's columns."""
    return group["pattern"] == "columns" and group["choosing_inputs"]


def initial_state(group: Group, param: Tensor) -> dict[str, Tensor]:
    """Return what a weight holds before it has had a gradient."""
    summed = cast(Lines, group_pattern(group)).summed_axes(param)
    shape = [1 if axis in summed else length for axis, length in enumerate(param.shape)]
    return {key: torch.zeros(shape, dtype=wide(param.dtype), device=param.device) for key in KEYS}


def observe_(own: dict[str, Any], group: Group, param: Tensor, gradient: Tensor) -> Tensor:
    """Take in this rank's part of a gradient, and return the scales of its columns."""
    total = partial(_column_sums, group, param)
    own["saliency"].lerp_(total(sharding.local(own["latent"]) * gradient).neg_().relu_(), _RATE)
    if own["step"]:
        noise = (gradient - sharding.local(own["exp_avg"]) / (1 - group["betas"][0] ** own["step"])).square_()
        torch.maximum(own["input_scale"], _relative(total(noise).sqrt_()), out=own["input_scale"])
    length = param.numel() / own["input_scale"].numel()
    least = max(math.exp(-_TRUST * own["step"] * math.sqrt(length)), _LEAST_SCALE)
    return sharding.shard_of(_relative(own["input_scale"]).clamp_(min=least), param)


def magnitudes(own: dict[str, Any], group: Group, norms: Tensor) -> Tensor:
    """Return the columns' saliencies at the size of their norms. A layer that has had no gradient keeps its norms.

    Once the choice is closed, only an edit opens it again, of which the saliencies know nothing.
    """
    values = own["saliency"] if is_choosing(group) else norms * own["input_scale"]
    return torch.where(values.any(), _relative(values) * _root_mean_square(norms), norms)


def is_unfair(own: dict[str, Any], of_bias: dict[str, Any]) -> bool:
    """Whether some inputs are so large that their initial weights give them a lead. This waits for the device."""
    if "input_scale" not in own or not len(scales := own["input_scale"][own["input_scale"] > 0]):
        return False
    if _root_mean_square(scales) > _DOMINANCE * scales.median():
        return True
    if "exp_avg_sq" not in of_bias:
        return False
    # A bias has an input of 1, so the gradients' sizes compare as the inputs' do.
    moments = own["exp_avg_sq"], of_bias["exp_avg_sq"]
    size, unit = (math.sqrt(sharding.all_reduce_(sharding.local(v).sum(), v) / v.numel()) for v in moments)
    return _LARGE[0] * unit < size < _LARGE[1] * unit


def cut_in_small_units(own: dict[str, Any], group: Group, param: Tensor) -> list[int]:
    """Return the pruned inputs that are in small units, and not just seldom active. This waits for the device."""
    if "input_scale" not in own or not (is_seen := own["input_scale"] > 0).any():
        return []
    squares, kept = (_column_sums(group, param, sharding.local(own[key]).float()) for key in ("exp_avg_sq", "mask"))
    peaks, means = (values / values[is_seen].median() for values in (own["input_scale"], squares.sqrt()))
    return (is_seen & (kept == 0) & (means < _SMALL) & (means > _STEADY * peaks)).flatten().nonzero()[:, 0].tolist()


def _column_sums(group: Group, param: Tensor, entries: Tensor) -> Tensor:
    """Return the sums of this rank's part of a tensor like `param`, whole on every rank."""
    axes = cast(Lines, group_pattern(group)).summed_axes(param)
    return sharding.full_from_shard(sharding.all_reduce_(entries.sum(axes, keepdim=True), param, axes), param, axes)


def _relative(values: Tensor) -> Tensor:
    return (values / _root_mean_square(values)).nan_to_num_(0.0)


def _root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()
