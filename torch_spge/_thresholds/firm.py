"""Firm thresholding: small values become exactly zero, large ones pass unchanged, and a line joins the two."""

import torch
from torch import Tensor

from .._core.wrappers import reusable


def firm(magnitude: Tensor, threshold: float | Tensor, cap: float, out: Tensor | None = None) -> Tensor:
    """Return `min(magnitude, max(magnitude - threshold, 0) * cap / (cap - 1))`. At `cap=1` it is a hard threshold."""
    excess = torch.sub(magnitude, threshold, out=out).relu_()
    if cap == 1:
        return excess.sign_().mul_(magnitude)
    return torch.minimum(excess.mul_(cap / (cap - 1)), magnitude, out=reusable(excess))


def unfirm(magnitude: Tensor, threshold: float | Tensor, cap: float) -> Tensor:
    """Return the magnitude that `firm` takes to this one, and at the least one that it does not take to zero."""
    latent = torch.maximum(magnitude * ((cap - 1) / cap) + threshold, magnitude)
    # A few roundings more, where the sum alone could round back to the threshold.
    return latent * (1 + 8 * torch.finfo(latent.dtype).eps * (magnitude <= threshold))
