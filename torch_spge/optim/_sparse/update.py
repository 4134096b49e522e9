"""AdaSPGE's arithmetic. Each function works in place and entry by entry, on tensors that broadcast to one shape.

A weight has been edited if it differs from what its latent gives. The threshold only subtracts, multiplies and
compares, which round alike on every device and under a compiler.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import private
from ..._core.box import Bound, project_
from ..._core.scratch import scratch
from ..._thresholds.firm import firm
from .._batch import Number

# Of the latent of a shrunk or pruned weight. A smaller change passes for rounding, as when ranks average their weights.
ROUNDING = 1e-5


class Weights(NamedTuple):
    """Weights x, and what they are made from: `x = mask * sign(latent) * firm(|latent|, threshold, slope)`.

    Attributes:
        latent: None if the weights are their own latents.
        mask: Bools, or ones and zeros. None if the weights are dense.
        threshold: None for 0.
    """

    x: Tensor
    latent: Tensor | None
    mask: Tensor | None
    threshold: Number | None
    slope: Number
    lower: Bound
    upper: Bound


class Moments(NamedTuple):
    """Adam's moments, and what advances them. `eps` includes the bias correction."""

    gradient: Tensor
    exp_avg: Tensor
    exp_avg_sq: Tensor
    one_minus_beta1: Number
    one_minus_beta2: Number
    eps: Number


class Step(NamedTuple):
    """The rest of what a step takes.

    Attributes:
        direction: Adam's, if the moments have been advanced already.
        length: The learning rate with Adam's bias corrections.
        decay: The factor by which the latents decay, or None for 1.
        damping: The share of its move that a pruned latent takes, or None for 1.
        cutoff: The latents above this make the new mask. None holds the mask.
        threshold: The new one of the weights.
    """

    direction: Tensor | None
    length: Number
    decay: Number | None
    damping: Number | None
    cutoff: Number | None
    threshold: Number | None


def update_(weights: Weights, step: Step, moments: Moments | None = None) -> None:
    """Take AdamW's step on the latents, and write the weights."""
    z, mask = weights.x if weights.latent is None else weights.latent, weights.mask
    take_edits_(weights)
    direction = step.direction if moments is None else adam_(moments)
    assert direction is not None
    if step.decay is not None:
        z.mul_(step.decay)
    if mask is None or step.damping is None:
        _move_(z, direction, step.length)
    else:
        _move_(z, direction, step.length * step.damping)
        _move_(z, direction, step.length * (1 - step.damping), mask)
    del direction
    project_(z, (_widened(weights.lower, -1, weights, step), _widened(weights.upper, 1, weights, step)))
    if mask is not None and step.cutoff is not None:
        _into(mask, torch.gt, torch.abs(z, out=scratch("spare", z)), step.cutoff)
    write_(weights._replace(threshold=step.threshold))


def adam_(moments: Moments) -> Tensor:
    """Advance the moments, and return the direction `-exp_avg / (sqrt(exp_avg_sq) + eps)`."""
    gradient, mean, square, one_minus_beta1, one_minus_beta2, eps = moments
    gradient = gradient.to(mean.dtype)
    if not torch.compiler.is_compiling() and suits_torchs_kernel(([gradient], [mean], [square]), eps):
        direction = torch.zeros_like(mean) if (spare := scratch("spare", mean)) is None else spare.zero_()
        private.fused_adamw_([direction], [gradient], [mean], [square], 1 - one_minus_beta1, 1 - one_minus_beta2, eps)
        return direction
    _lerp_(mean, gradient, one_minus_beta1)
    denominator = _lerp_(square, gradient * gradient, one_minus_beta2).sqrt()
    return _into(denominator, torch.div, mean, denominator.add_(eps)).neg_()


def suits_torchs_kernel(lists: Sequence[list[Tensor]], *numbers: Number) -> bool:
    """Whether torch's kernel for AdamW takes these, which is several times faster than the separate operations."""
    first = lists[0][0]
    return (
        first.device.type in ("cpu", "cuda", "meta")
        and all(isinstance(number, float) for number in numbers)
        and all(own.dtype == first.dtype and own.is_contiguous() and own.numel() for each in lists for own in each)
    )


def take_edits_(weights: Weights) -> None:
    """Let edited weights replace their latents, and enter the mask or leave it."""
    x, z = weights.x, weights.latent
    if z is None:
        return
    expected = _made(weights, z).to(x.dtype)
    is_compiled = torch.compiler.is_compiling()
    if x.is_cpu and not is_compiled and not _differs(expected, x):  # The usual case.
        return
    if x.dtype == z.dtype:
        slack = z.abs().mul_(expected != z).mul_(ROUNDING)
        is_unedited = expected.sub_(x).abs_() <= slack
        del slack
    else:
        is_unedited = expected == x
        if is_compiled and x.element_size() == 2:  # A compiler may skip a rounding whose bits nothing reads.
            is_unedited |= expected.view(torch.int16) == x.view(torch.int16)
    del expected
    _into(z, torch.where, is_unedited, z, x)
    if weights.mask is not None:
        _into(weights.mask, torch.ne, x, 0)


def write_(weights: Weights) -> None:
    """Write the weights that the latents give."""
    x, z = weights.x, weights.latent
    if z is not None and (made := _made(weights, z, x if x.dtype == z.dtype else None)) is not x:
        x.copy_(made)


def _made(weights: Weights, z: Tensor, out: Tensor | None = None) -> Tensor:
    """Return the weights that the latents z give, before they are rounded. Only those outside the mask are zero.

    Without `out` they may lie in scratch memory.
    """
    if weights.mask is None:
        return z
    sizes = torch.abs(z, out=scratch("result" if weights.threshold is None else "spare", z))
    if weights.threshold is not None:
        sizes = firm(sizes, weights.threshold, weights.slope, scratch("result", z))
    sizes.clamp_(min=_least(weights.x.dtype)).mul_(weights.mask)
    if torch.compiler.is_compiling() and weights.lower is None and weights.upper is None:
        return sizes.where(z >= 0, -sizes)  # The compiler's copysign would take a quarter of a step on the CPU.
    x = _into(sizes if out is None else out, torch.copysign, sizes, z)
    return project_(x, (weights.lower, weights.upper))


def _differs(first: Tensor, second: Tensor) -> bool:
    """Whether any entry differs. This is several times faster than `equal`."""
    flags = scratch("spare", first)
    return bool(torch.ne(first, second, out=torch.empty_like(first) if flags is None else flags).sum())


def _widened(bound: Bound, side: int, weights: Weights, step: Step) -> Bound:
    """Return a bound on the latents: the weights' own unless that is 0, and `cap * threshold` more.

    Pruned latents would otherwise catch up with the kept ones on the bound, and position would decide between them.
    """
    if bound is None or step.threshold is None:
        return bound
    wider = bound + step.threshold * (side * weights.slope / (weights.slope - 1))
    return bound.where(bound == 0, wider) if isinstance(bound, Tensor) else bound and wider


def _least(dtype: torch.dtype) -> float:
    """Return the least size of a kept weight. Products with a still smaller one could be subnormal, and slow."""
    return 2.0**-24 if dtype == torch.float16 else 2.0**-60


def _move_(z: Tensor, direction: Tensor, length: Number, mask: Tensor | None = None) -> None:
    """Add `length * direction * mask` to z, in one pass if the length is a float."""
    if isinstance(length, Tensor):
        z.addcmul_(direction if mask is None else direction * mask, length)
    elif mask is None:
        z.add_(direction, alpha=length)
    else:
        z.addcmul_(direction, mask, value=length)


def _lerp_(start: Tensor, end: Tensor, weight: Number) -> Tensor:
    """Move `start` towards `end`. The compiler's own `lerp` chooses between two formulas anew at each entry."""
    return start.add_((end - start) * weight) if torch.compiler.is_compiling() else start.lerp_(end, weight)


def _into(out: Tensor, operation: Callable[..., Tensor], *operands: Any) -> Tensor:
    """Write a result to `out`. The compiler plans its own memory, and breaks its graph at a strided `out`."""
    return out.copy_(operation(*operands)) if torch.compiler.is_compiling() else operation(*operands, out=out)
