"""Box constraints: checking a pair of bounds, and rounding it into a dtype."""

import math
from collections.abc import Mapping, Set
from numbers import Real
from typing import Any

import torch
from torch import Tensor

Bound = float | Tensor | None
Box = tuple[Bound, Bound]


def checked_box(bounds: Any) -> Box | None:
    """Return `bounds` as a pair of plain floats, copied tensors or None."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), with None for an open side; got {bounds!r}")
    box = _checked_bound(bounds[0]), _checked_bound(bounds[1])
    lower, upper = with_infinities(box)
    try:
        ordered = _all(lower <= upper) and _all(lower < math.inf) and _all(upper > -math.inf)
    except RuntimeError as error:
        raise ValueError(f"bounds must have sides of one shape and on one device, got {bounds!r}") from error
    if not ordered:
        raise ValueError(f"bounds must have lower <= upper and no NaN, got {bounds!r}")
    return box


def require_zero(box: Box | None) -> None:
    """Refuse a box in which a penalised value could not be zero."""
    lower, upper = with_infinities(box)
    if not (_all(lower <= 0) and _all(upper >= 0)):
        raise ValueError(f"bounds must hold 0 wherever values can be set to zero, got {box!r}; widen them to reach 0")


def with_infinities(box: Box | None) -> tuple[float | Tensor, float | Tensor]:
    """Return the box with infinities for its open sides."""
    lower, upper = box or (None, None)
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def round_inwards(box: Box, dtype: torch.dtype) -> Box:
    """Return the largest box inside `box` whose sides `dtype` holds exactly, so that no rounding leaves it."""
    return round_up(box[0], dtype), round_down(box[1], dtype)


def round_up(bound: Bound, dtype: torch.dtype) -> Bound:
    """Return the least value from `bound` up that `dtype` holds."""
    return None if bound is None else -_round_down(-bound, dtype)


def round_down(bound: Bound, dtype: torch.dtype) -> Bound:
    """Return the largest value up to `bound` that `dtype` holds."""
    return None if bound is None else _round_down(bound, dtype)


def project_(x: Tensor, box: Box | None) -> Tensor:
    """Clip `x` to the box. The sides go one by one, since a number beside a tensor would wait for the device."""
    if box is not None:
        if box[0] is not None:
            x.clamp_min_(box[0])
        if box[1] is not None:
            x.clamp_max_(box[1])
    return x


def _round_down(bound: float | Tensor, dtype: torch.dtype) -> float | Tensor:
    if isinstance(bound, Tensor):
        near = bound.to(dtype)
        return torch.where(near > bound, torch.nextafter(near, torch.full_like(near, -math.inf)), near)
    if math.isinf(bound):
        return bound
    info = torch.finfo(dtype)
    spacing = max(2.0 ** (math.frexp(bound)[1] - 1), info.tiny) * info.eps
    return min(math.floor(bound / spacing) * spacing, info.max)


def _checked_bound(bound: Any) -> Bound:
    if bound is None:
        return None
    if isinstance(bound, Real):
        return float(bound)
    if isinstance(bound, Tensor):
        if bound.is_floating_point():
            return bound.detach().clone()
        return bound.double() if bound.is_cpu else bound.float()  # Apple's devices have no float64.
    refusal = "each side of bounds must be a number, None or an array of numbers, got {!r}"
    if isinstance(bound, Mapping | Set) or hasattr(type(bound), "columns"):  # These are labelled or unordered.
        raise ValueError(refusal.format(bound))
    try:
        return torch.tensor(
            bound.tolist() if getattr(bound, "ndim", 0) > 1 else list(bound), dtype=torch.float64, device="cpu"
        )
    except (TypeError, ValueError) as error:
        raise ValueError(refusal.format(bound)) from error


def _all(condition: bool | Tensor) -> bool:
    if isinstance(condition, Tensor):
        return condition.is_meta or bool(condition.all())
    return condition
