"""An exponential that does not overflow."""

import math

import torch
from torch import Tensor

# The share of the dtype's exponents that are used. The rest is room for the tangent, and for a sum over rows.
_RANGE = 0.75


def linearised_exp(values: Tensor) -> Tensor:
    """Return the exponential up to 66 in float32, or 532 in float64, and its tangent beyond."""
    within = values.clamp(max=_RANGE * math.log(torch.finfo(values.dtype).max))
    return within.exp() * (values - within + 1)
