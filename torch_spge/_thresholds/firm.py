"""Firm thresholding: small values become exactly zero, large ones pass unchanged, and a line joins the two."""

import torch
from torch import Tensor

from .._core.wrappers import as_out

_STEEP = 2.0**60  # At this slope the line passes every value above the threshold, however near.


def slope_of(cap: float) -> float:
    """Return the slope of the line that reaches the identity at `cap` times the threshold. 1 is a hard threshold."""
    return _STEEP if cap == 1 else cap / (cap - 1)


def firm(magnitude: Tensor, threshold: float | Tensor, slope: float | Tensor, out: Tensor | None = None) -> Tensor:
    """Return `min(magnitude, (magnitude - threshold) * slope)`. The caller clamps what is negative."""
    line = torch.sub(magnitude, threshold, out=out).mul_(slope)
    return torch.minimum(line, magnitude, out=as_out(line))
