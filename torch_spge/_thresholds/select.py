"""Choosing the smallest of many magnitudes: exactly, with ties broken by position, and without waiting for a device."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_STRIDE = 61  # Between sampled values. It is prime, so a sample does not fall on a few columns.
_DEVIATIONS = 4  # How far a sample's quantile may stray. Beyond that, all the values are searched.


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Return the k-th smallest of flat `values`, counting from 1. NaN counts as the largest."""
    if values.is_cpu:  # NumPy's selection is several times faster than kthvalue.
        band, k = _narrowed(values.numpy(), k)
        return torch.from_numpy(np.partition(band, k - 1)[k - 1 : k].copy())[0]
    # kthvalue runs one thread block on a flat CUDA tensor, and is refused in deterministic mode.
    if 2 * k <= len(values):
        return values.topk(k, largest=False, sorted=False).values.max()
    return values.nan_to_num(torch.inf, torch.inf).topk(len(values) - k + 1, sorted=False).values.min()


def _narrowed(values: np.ndarray, k: int) -> tuple[np.ndarray, int]:
    """Return a band of values that holds the k-th smallest, guessed from a sample, and its rank there."""
    sample, place = np.sort(values[::_STRIDE]), k // _STRIDE
    reach = int(_DEVIATIONS * (place * (1 - k / len(values))) ** 0.5) + 2
    below = values < sample[max(place - reach, 0)]
    band = values[(values <= sample[min(place + reach, len(sample) - 1)]) & ~below]
    rank = k - int(np.count_nonzero(below))
    return (band, rank) if 1 <= rank <= len(band) else (values, k)


def least_reaching(count: Callable[[Tensor], Tensor], k: int, like: Tensor) -> Tensor:
    """Return the least t >= 0 with `count(t) >= k`, bit by bit. It serves where no rank holds all the values."""
    integers = torch.int64 if like.dtype == torch.float64 else torch.int32
    bits = torch.zeros((), dtype=integers, device=like.device)
    for bit in reversed(range(8 * like.element_size() - 1)):
        # Floats that are not negative have the order of their bits. A NaN pattern stands for infinity.
        below = (bits + (2**bit - 1)).view(like.dtype).nan_to_num(torch.inf, torch.inf)
        bits = bits + (count(below) < k).to(integers) * 2**bit
    return bits.view(like.dtype)


def survivors(values: Tensor, threshold: Tensor, spare: Tensor) -> Tensor:
    """Return the mask of flat `values` above `threshold`, and of those equal to it after the first `spare`."""
    tied = values == threshold
    return ~(values <= threshold) | (tied & (tied.cumsum(0) > spare))


def largest(values: Tensor, zeros: int) -> Tensor:
    """Return the mask that leaves out the `zeros` smallest of `values`."""
    if not zeros:
        return torch.ones_like(values, dtype=torch.bool)
    flat = values.flatten()
    threshold = kth_smallest(flat, zeros)
    return survivors(flat, threshold, zeros - (flat < threshold).sum()).view(values.shape)


def join(parts: Sequence[Tensor]) -> Tensor:
    """Return the parts as one flat tensor on the first one's device."""
    flat = [part.flatten().to(parts[0].device) for part in parts]
    return flat[0] if len(flat) == 1 else torch.cat(flat)
