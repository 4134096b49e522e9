"""One layer pruned so that its outputs change least.

This is not the paper's step. The inputs' Gram is too ill-conditioned for a gradient step, so the step is taken in the
Gram's own metric: a Douglas-Rachford iteration with the firm threshold, close kin to ALPS (Meng et al., 2024).
"""

import torch
from torch import Tensor

from .. import _select
from .._patterns import Blocks, Pattern, as_pattern, as_share, require_share

_RIDGE = 0.01
_STEPS = 30
_RHO = 0.1, 2.0
_CAP = 1.5
_RELAXATION = 1.5
_REFIT_STEPS = 10
_SAMPLE = 2**16


def prune_layer(weight: Tensor, gram: Tensor, sparsity: float, *, pattern: str | None = None) -> Tensor:
    """Return a sparse X that keeps `trace((X - weight) @ gram @ (X - weight).T)` small. The inputs are not changed.

    Args:
        weight: An (out, in) matrix.
        gram: `inputs.T @ inputs` over some samples, at any scale. It may be singular.
        sparsity: The share of zeros in the result, which is exact.
        pattern: None for single weights, or "N:M" to keep N of each M inputs.

    Example:
        >>> prune_layer(torch.tensor([[1.0, 2.0]]), torch.tensor([[9.0, 0.0], [0.0, 1.0]]), 0.5)
        tensor([[1., 0.]])
    """
    sparsity, kind = check_request(sparsity, pattern)
    for name, value in (("weight", weight), ("gram", gram)):
        if not (isinstance(value, Tensor) and value.ndim == 2 and value.is_floating_point()):
            found = (
                f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise ValueError(f"{name} must be a floating tensor of two dimensions, got {found}; convert or flatten it")
        if not value.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity; check the model and its inputs")
    if gram.shape != (weight.shape[1],) * 2:
        raise ValueError(
            f"gram has shape {tuple(gram.shape)} but weight {tuple(weight.shape)}; pass (in, in) and (out, in)"
        )
    if gram.device != weight.device:
        raise ValueError(f"weight is on {weight.device} but gram is on {gram.device}; move one with .to(device)")
    if (gram.diagonal() < 0).any():
        raise ValueError(f"gram has {float(gram.diagonal().min())} on its diagonal; pass inputs.T @ inputs")
    kind.check("weight", weight.shape)
    return solve_layer(weight.detach()[None], gram.detach()[None], sparsity, kind)[0]


def check_request(sparsity: float, pattern: str | None) -> tuple[float, Pattern]:
    """Check the arguments that `prune_layer` and `prune_model` share."""
    sparsity, kind = as_share("sparsity", sparsity), as_pattern(pattern)
    if pattern in ("rows", "columns"):
        raise ValueError(f"pattern must be None or 'N:M' for one-shot pruning, got {pattern!r}; AdaSPGE prunes those")
    require_share("sparsity", sparsity, kind)
    return sparsity, kind


def solve_layer(weight: Tensor, gram: Tensor, sparsity: float, pattern: Pattern) -> Tensor:
    """Prune a (groups, out, in) weight with a Gram for each group. The groups share one count of zeros."""
    zeros = round(sparsity * weight.numel())
    if not isinstance(pattern, Blocks) and zeros <= weight.numel() - int(weight.count_nonzero()):
        return weight.clone()
    dtype = torch.promote_types(weight.dtype, torch.float32)
    with torch.no_grad(), torch.autocast(weight.device.type, enabled=False):
        gram, scale = _normalised(gram.to(torch.promote_types(gram.dtype, dtype)))
        gram, scale = gram.to(dtype), scale.to(dtype)
        dense = weight * scale
        z = _search(dense, gram, zeros, pattern)
        keep = (
            pattern.winners(z.flatten(0, 1).abs()).view_as(z)
            if isinstance(pattern, Blocks)
            else _select.largest(z.abs(), zeros)
        )
        x = (_refit(dense, gram, z, keep.to(dtype)) / scale).to(weight.dtype)
        # Rounding to half precision must neither add a zero nor overflow.
        info = torch.finfo(weight.dtype)
        return torch.where(keep & (x == 0) & (weight != 0), info.tiny, x).clamp_(info.min, info.max)


def _normalised(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Gram with a unit diagonal and a ridge, and the inputs' relative sizes as (groups, 1, in)."""
    diagonal = gram.diagonal(0, 1, 2)
    largest = diagonal.max().clamp(min=torch.finfo(gram.dtype).tiny)
    # A dead input counts as a tiny one, so its weights go first.
    scale = (diagonal / largest).clamp(min=1e-16).sqrt()[:, None]
    gram = (gram + gram.mT) / (2 * largest) / scale / scale.mT
    gram.diagonal(0, 1, 2).fill_(1 + _RIDGE)
    return gram, scale


def _search(dense: Tensor, gram: Tensor, zeros: int, pattern: Pattern) -> Tensor:
    """Return latents whose largest entries make a good mask."""
    values, vectors = torch.linalg.eigh(gram)
    values = values.clamp(min=_RIDGE)[:, None]
    z, x, before = dense.clone(), dense, 0.0
    for step in range(_STEPS):
        progress = step / (_STEPS - 1)
        rho = _RHO[0] * (_RHO[1] / _RHO[0]) ** progress
        x = pattern.threshold(z.flatten(0, 1), _threshold(z, zeros, pattern), _CAP + (1 - _CAP) * progress).view_as(z)
        if before:
            z = x.lerp(z, before / rho)
        before = rho
        pull = (x.lerp(z, -1.0).sub_(dense) @ vectors).mul_(rho / (values + rho)) @ vectors.mT
        z.add_(pull.add_(dense).sub_(x), alpha=_RELAXATION)
    return z


def _threshold(z: Tensor, zeros: int, pattern: Pattern) -> float | Tensor:
    if isinstance(pattern, Blocks):
        return torch.inf
    return _select.kth_smallest(z.abs().flatten(), zeros)


def _refit(dense: Tensor, gram: Tensor, start: Tensor, mask: Tensor) -> Tensor:
    """Return the best values on the mask, by conjugate gradients on all rows at once."""
    x = start * mask
    residual = ((dense - x) @ gram).mul_(mask)
    direction, size = residual.clone(), torch.linalg.vecdot(residual, residual)[..., None]
    for _ in range(_REFIT_STEPS):
        image = (direction @ gram).mul_(mask)
        length = (size / torch.linalg.vecdot(direction, image)[..., None]).nan_to_num_(0, 0, 0)
        x.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        before, size = size, torch.linalg.vecdot(residual, residual)[..., None]
        torch.addcmul(residual, direction, (size / before).nan_to_num_(0, 0, 0), out=direction)
    return x
