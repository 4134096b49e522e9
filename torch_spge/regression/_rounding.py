"""Results in A's dtype, and what they lose there."""

import torch
from torch import Tensor

_HARMLESS = 0.05  # Of the predictions' deviation. An error of this size has a quarter of a percent of their variance.
_FEW_ROWS = 10  # So few predictions may lie close together by chance.


def narrowed(name: str, values: Tensor, dtype: torch.dtype, scales: Tensor | None = None) -> Tensor:
    """Return a copy of some results in A's dtype, and refuse them if they overflow.

    Given the `scales` that standardise them, refuse them too if they are so small that they lose half their digits.
    """
    result = values.to(dtype, copy=True)
    is_lost = ~result.isfinite()
    if scales is not None:
        sizes, errors = ((own * scales).abs_().nan_to_num_(0) for own in (values, result - values))
        is_lost |= errors > sizes.clamp_(min=1) * torch.finfo(dtype).eps ** 0.5
    if is_lost.any():
        way_out = "rescale A or b" if dtype == torch.float64 else "pass A as float64"
        size = "small" if result[is_lost][0].isfinite() else "large"
        raise ValueError(f"the {name} reach {float(values[is_lost][0]):g}, beyond A's {dtype} (too {size}); {way_out}")
    return result


def is_coarse(dtype: torch.dtype) -> bool:
    """Whether results in this dtype can lose much of a fit."""
    return dtype.itemsize < torch.float32.itemsize


def about_errors(name: str, dtype: torch.dtype, error: Tensor, variance: Tensor) -> str | None:
    """Return a warning if rounding gives the predictions a mean square error that is large beside their variance."""
    if (share := float((error / variance).sqrt_().nan_to_num_(0, 0))) <= _HARMLESS:
        return None
    return (
        f"the {name} are rounded to A's {dtype}, which moves the predictions by {share:.0%} of their deviation; "
        "pass A as float32"
    )


def about_predictions(exact: Tensor, rounded: Tensor) -> str | None:
    """Return that warning for some rows' predictions, which their mean can make too coarse."""
    if not is_coarse(rounded.dtype) or len(exact) <= _FEW_ROWS:
        return None
    variance = exact.double().var(0, correction=0).mean()
    return about_errors("predictions", rounded.dtype, (rounded - exact).square_().mean(), variance)
