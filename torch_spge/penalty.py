"""The capped-l1 penalty and its proximal map on a box."""

import torch
from torch import Tensor

from ._core import checks
from ._core.box import Box, checked_box, project_, require_zero
from ._core.device_box import device_box

__all__ = ["capped_l1", "prox_capped_l1"]

_JUST_BELOW = {dtype: 1 - torch.finfo(dtype).eps for dtype in (torch.half, torch.bfloat16, torch.float, torch.double)}


def capped_l1(x: Tensor, v: float) -> Tensor:
    """Return `sum(min(1, |x| / v))`, which counts the nonzeros once each has reached `v`.

    Example:
        >>> capped_l1(torch.tensor([0.0, 0.25, -3.0]), v=0.5)
        tensor(1.5000)
    """
    return _capped(x, checks.positive("v", v)).sum()


def prox_capped_l1(w: Tensor, tau: float, v: float, *, at: Tensor | None = None, bounds: Box | None = None) -> Tensor:
    """Return the x in the box that minimises `tau * capped_l1(x, v) + |x - w|^2 / 2`.

    Args:
        w: The point to map. It is not changed.
        tau: The penalty's weight: `lam` times the step length.
        v: Where the penalty stops growing.
        at: If given, the penalty is replaced by its convex piece at this point, as in an SPGE step.
        bounds: `(lower, upper)`, each a number, None or a tensor that broadcasts. The box must hold 0.

    Example:
        >>> prox_capped_l1(torch.tensor([0.125, 3.0]), tau=0.25, v=1.0)
        tensor([0., 3.])
    """
    tau, v, box = checks.number("tau", tau), checks.positive("v", v), checked_box(bounds)
    require_zero(box)
    if not w.is_floating_point():
        raise ValueError(f"w must be a floating tensor, got {w.dtype}; call w.float()")
    if at is not None and at.shape != w.shape:
        raise ValueError(f"at must have w's shape {tuple(w.shape)}, got {tuple(at.shape)}")
    box = box and device_box(box, w.device, w.dtype)
    if at is not None:
        return project_(prox_of_piece(w, at.to(w.dtype), tau / v, v), box)
    # The penalty is the least of its pieces, so its prox is the best of theirs.
    shrunk = project_(prox_of_piece(w, torch.zeros_like(w), tau / v, v), box)
    free = project_(w.clone(), box)
    costs = [tau * _capped(x, v) + (x - w).square() / 2 for x in (shrunk, free)]
    return torch.where(costs[0] <= costs[1], shrunk, free)


def _capped(x: Tensor, v: float) -> Tensor:
    return (x.abs() / v).clamp(max=1)


def prox_of_piece(w: Tensor, at: Tensor, h: float | Tensor, v: float) -> Tensor:
    """Return the prox of the penalty's convex piece at `at`.

    It soft-thresholds `w + h * side` by `h`, where `side` is the sign of the entries of `at` that reach `v`.
    It is written as `w` minus a clip, so a large entry passes through exactly however large `h` is.
    """
    side = torch.hardshrink(at, v * _JUST_BELOW[at.dtype]).sign_()
    # The clip is to [-h * (1 + side), h * (1 - side)], in one operation for each end.
    upper = torch.addcmul(h, h, side, value=-1) if isinstance(h, Tensor) else torch.rsub(side, h, alpha=h)
    return w - w.clamp(upper.sub(h, alpha=2), upper)
