"""Tensor bounds, rounded for their parameters and kept on their device, so that a step need not copy them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from . import private
from .box import Bound, Box, round_down, round_up
from .devices import to_device

# This maps each bound to its copies. A group keeps the bound as it was given, which is what a state dict saves.
_copies_by_bound = cache(private.weak_tensor_dictionary)


def device_box(box: Box, device: torch.device, dtype: torch.dtype) -> Box:
    """Return the box on `device`, and rounded inwards to `dtype`."""
    return _device_bound(box[0], round_up, device, dtype), _device_bound(box[1], round_down, device, dtype)


def _device_bound(bound: Bound, rounded: Callable[..., Any], device: torch.device, dtype: torch.dtype) -> Bound:
    if not isinstance(bound, Tensor) or bound.device == device:
        return rounded(bound, dtype)
    version, copies = 0 if bound.is_inference() else private.version(bound), _copies_by_bound().setdefault(bound, {})
    key = rounded, device, dtype
    if key not in copies or copies[key][0] != version:
        copies[key] = version, to_device(rounded(bound, dtype), device)
    return copies[key][1]
