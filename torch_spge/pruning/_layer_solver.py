"""Pruning one layer so that its outputs change least.

For an (out, in) weight W and the (in, in) Gram G of its inputs, it seeks the sparse X that minimises
`trace((X - W) @ G @ (X - W).T)`, as SparseGPT does.

This is not the SPGE paper's step. G is too ill-conditioned for a gradient step, so the step is taken in G's own metric:
a Douglas-Rachford iteration with the firm threshold, closely related to ALPS (Meng et al., 2024).

The iteration magnifies rounding: another device or thread count gives another mask of the same quality.
"""

from typing import Any

import torch
from torch import Tensor

from .._core.precision import full_precision
from .._thresholds import select
from .._thresholds.patterns import Blocks, Pattern, as_pattern, as_share, require_share

# The least ridge is relative to a unit diagonal. It keeps the weights small where the Gram is singular, and helps on
# inputs that calibration did not see.
_RIDGE = 0.01
_RIDGE_SLOPE = 0.2  # Held-out errors are least near this factor in `sample_ridge`, from 64 samples to 8,192.
_RHO = 0.2  # The prox's penalty never changes, so one inverse serves all the steps, and a step is one product.
_STEPS = 32  # With 24 steps the error is about 1% higher.
_LAST_RHO = 0.9  # The effective rho rises to this. Below 0.75, the masks of uncorrelated inputs cycle.
_DELAY = 1.5  # The effective rho follows this power of the progress, since correlated inputs gain most while it is low.
_CAP = 1.2  # The firm threshold's upper knee starts at this multiple of the cutoff. It ends at 1, a hard threshold.
_RELAXATION = 1.3  # Over-relaxing speeds the iteration up, but from 1.5 the mask may not settle.
_REFIT_STEPS = 2  # The search ends so near the optimum on its mask that more steps gain under 0.1%.


def prune_layer(weight: Tensor, gram: Tensor, sparsity: float, *, pattern: str | None = None) -> Tensor:
    """Return a sparse X that keeps `trace((X - weight) @ gram @ (X - weight).T)` small. The inputs are not changed.

    Args:
        weight: An (out, in) matrix.
        gram: `inputs.T @ inputs` over some samples, at any scale. It may be singular.
        sparsity: The share of zeros in the result. It is exact, unless the weight's own zeros, which stay, add to it.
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


def check_request(sparsity: Any, pattern: str | None, name: str = "sparsity") -> tuple[float, Pattern]:
    """Check the arguments that `prune_layer` and `prune_model` have in common. An error calls the sparsity `name`."""
    if pattern in ("rows", "heads"):
        raise ValueError(
            f"pattern must be None or 'N:M' for one matrix, got {pattern!r}; prune_model or AdaSPGE prunes units"
        )
    if pattern == "columns":
        raise ValueError(
            "pattern='columns' needs training with AdaSPGE; to remove hidden units in one shot, pass 'rows'"
        )
    share, kind = as_share(name, sparsity), as_pattern(pattern)
    require_share(name, share, kind)
    return share, kind


def sample_ridge(inputs: int, samples: int) -> float:
    """Return the ridge for a Gram of this size. It grows with `inputs / samples`, since few samples are overfitted."""
    ratio = inputs / max(samples, 1)
    return max(_RIDGE, _RIDGE_SLOPE * ratio / (1 + ratio) ** 0.5)


def oas_regularised(gram: Tensor, samples: int) -> Tensor:
    """Return `(1 - a) * gram / trace(gram) + a * I / in`, for an (in, in) Gram of this many samples.

    The weight `a` is the oracle approximating shrinkage (OAS) of Chen, Wiesel, Eldar and Hero (2010). With one sample
    or none it is 1, which prunes by magnitude.
    """
    width = len(gram)
    identity = torch.eye(width, dtype=gram.dtype, device=gram.device)
    if not gram.trace() > 0:
        return identity
    gram = gram / gram.trace()
    squares = float(gram.square().sum())
    noise, signal = (1 - 2 / width) * squares + 1, (samples + 1 - 2 / width) * (squares - 1 / width)
    return gram.lerp_(identity / width, noise / signal if noise < signal else 1.0)


def solve_layer(
    weight: Tensor,
    gram: Tensor,
    sparsity: float,
    pattern: Pattern,
    ridge: float = _RIDGE,
    error_weights: Tensor | None = None,
) -> Tensor:
    """Prune a (matrices, out, in) weight, given a (matrices, in, in) Gram. Existing zeros stay.

    The sparsity holds for all the matrices together. The (matrices, out) `error_weights` multiply each output's squared
    error.
    """
    zeros = round(sparsity * weight.numel())
    if _is_sparse_already(weight, zeros, pattern):
        return weight.clone()
    dtype = torch.promote_types(weight.dtype, torch.float32)
    with torch.no_grad(), full_precision(weight.device):
        gram, scale = _saliency_scaled(*normalised(gram, dtype), ridge)
        if error_weights is not None:
            scale = scale * error_weights.to(scale).sqrt()[..., None]
        dense = (weight * scale).contiguous()
        free = None if weight.all() else (weight != 0).to(dtype)
        # With a diagonal Gram, keeping the largest scaled weights is optimal.
        is_diagonal = gram.count_nonzero() == gram.shape[:2].numel()
        z = dense if is_diagonal else _search(dense, gram, free, zeros, pattern)
        keep = _largest(z, zeros, pattern) & (weight != 0)
        x = (refit(dense, gram, z, keep.to(dtype)) / scale).to(weight.dtype)
        # Rounding to half precision must neither add a zero nor overflow.
        info = torch.finfo(weight.dtype)
        return torch.where(keep & (x == 0), info.tiny, x).clamp_(info.min, info.max)


def _is_sparse_already(weight: Tensor, zeros: int, pattern: Pattern) -> bool:
    if isinstance(pattern, Blocks):
        return not pattern.cutoff(weight.flatten(0, 1).abs(), torch.inf).any()
    return zeros <= weight.numel() - int(weight.count_nonzero())


def normalised(gram: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return `gram / (scale.mT * scale)` with a unit diagonal, and the relative input norms as (matrices, 1, in)."""
    gram = gram.to(torch.promote_types(gram.dtype, dtype))
    diagonal = gram.diagonal(0, 1, 2)
    largest = diagonal.max().clamp(min=torch.finfo(gram.dtype).tiny)
    # An input that is always zero counts as a tiny one, so its weights are pruned first.
    scale = (diagonal / largest).clamp(min=1e-16).sqrt()[:, None]
    gram = (gram / largest).div_(scale).div_(scale.mT).clamp_(-1, 1).to(dtype)
    gram.diagonal(0, 1, 2).fill_(1)
    return gram.lerp(gram.mT, 0.5), scale.to(dtype)


def _saliency_scaled(gram: Tensor, scale: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Add the ridge, and rescale each input j by `1 / sqrt(inverse(gram)[j, j])`. Return the new Gram and scale.

    A scaled weight's square is then its saliency in Optimal Brain Surgeon: the cost of removing it and refitting the
    rest.
    """
    ridged, inverse = ridged_inverse(gram, ridge)
    own = inverse.diagonal(0, 1, 2).rsqrt()[:, None]
    own /= own.log().mean().exp()
    return ridged.div_(own).div_(own.mT), scale * own


def ridged_inverse(gram: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Return `(gram + ridge * I) / (1 + ridge)`, which keeps a unit diagonal, and its inverse."""
    while True:
        ridged = _shifted(gram, ridge).div_(1 + ridge)
        factor, failed = torch.linalg.cholesky_ex(ridged)
        if not failed.any():
            return ridged, torch.cholesky_inverse(factor)
        ridge *= 4  # Rounding, to half precision above all, can leave a Gram indefinite.


def _shifted(gram: Tensor, shift: float) -> Tensor:
    gram = gram.clone()
    gram.diagonal(0, -2, -1).add_(shift)
    return gram


def _search(dense: Tensor, gram: Tensor, free: Tensor | None, zeros: int, pattern: Pattern) -> Tensor:
    """Return (matrices, out, in) values whose largest entries make a good mask. They are zero where `free` is.

    Each Douglas-Rachford step is `x = threshold(z)` and `z += relaxation * (prox(2 * x - z) - x)`. Off the mask, z
    holds the gradient divided by rho. A low rho lets the mask move, and a high one settles it. So the threshold's input
    `damped` has less and less of that gradient, which does what raising rho would, without a new inverse.
    """
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(_shifted(gram, _RHO)))
    z, damped = dense.clone(), dense
    for step in range(_STEPS):
        progress = step / (_STEPS - 1)
        cut = torch.inf if isinstance(pattern, Blocks) else select.kth_smallest(damped.abs().flatten(), zeros)
        x = pattern.threshold(damped.flatten(0, 1), cut, _CAP + (1 - _CAP) * progress).view_as(z)
        gradient = z - x
        # The quadratic's prox at u = 2 x - z is dense + rho * (u - dense) @ inverse.
        z.sub_(x.sub_(dense), alpha=_RELAXATION).baddbmm_(x.sub_(gradient), inverse, alpha=_RELAXATION * _RHO)
        damped = torch.sub(z, gradient, alpha=1 - (_RHO / _LAST_RHO) ** progress**_DELAY, out=gradient)
        if free is not None:
            damped *= free
    return damped


def _largest(z: Tensor, zeros: int, pattern: Pattern) -> Tensor:
    """Return the mask that keeps the largest entries of z, under the pattern."""
    if isinstance(pattern, Blocks):
        return pattern.winners(z.flatten(0, 1).abs()).view_as(z)
    return select.largest(z.abs(), zeros)


def refit(dense: Tensor, gram: Tensor, start: Tensor, mask: Tensor, steps: int = _REFIT_STEPS) -> Tensor:
    """Minimise `trace((x - dense) @ gram @ (x - dense).T)` on the mask, by conjugate gradients on all rows at once.

    `dense`, `start` and `mask` are (..., out, in), and `gram` is (..., in, in).
    """
    x = start * mask
    residual = ((dense - x) @ gram).mul_(mask)
    direction, size = residual.clone(), torch.linalg.vecdot(residual, residual)[..., None]
    for _ in range(steps):
        image = (direction @ gram).mul_(mask)
        length = (size / torch.linalg.vecdot(direction, image)[..., None]).nan_to_num_(0, 0, 0)
        x.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        before, size = size, torch.linalg.vecdot(residual, residual)[..., None]
        torch.addcmul(residual, direction, (size / before).nan_to_num_(0, 0, 0), out=direction)
    return x
