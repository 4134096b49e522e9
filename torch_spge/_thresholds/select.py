"""Choosing the smallest of many magnitudes: exactly, with ties broken by position, and without waiting for a device."""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from .._core import private
from .._core.devices import to_device

STRIDE = 61  # Between sampled values. It is prime, so a sample does not fall on a few columns.
_DEVIATIONS = 4  # How far a sample's quantile may stray. Beyond that, all the values are searched.


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Return the k-th smallest of flat `values`, counting from 1. NaN counts as the largest."""
    if values.is_cpu:  # NumPy's selection is several times faster than kthvalue.
        array = values.numpy()
        found = largest_in_one_pass([array], array[::STRIDE], k, len(array))
        return found[0] if found else torch.from_numpy(np.array(np.partition(array, k - 1)[k - 1]))
    # kthvalue runs one thread block on a flat CUDA tensor, and is refused in deterministic mode.
    if 2 * k <= len(values):
        return values.topk(k, largest=False, sorted=False).values.max()
    return values.topk(len(values) - k + 1, sorted=False).values.nan_to_num_(torch.inf, torch.inf).min()


def _band(sample: np.ndarray, share: float) -> tuple[float, float]:
    """Return two values between which this quantile of all the values most likely lies."""
    sample, place = np.sort(sample), int(share * len(sample))
    reach = int(_DEVIATIONS * (place * (1 - share)) ** 0.5) + 2
    low, high = place - reach, place + reach
    return sample[low] if low >= 0 else -np.inf, sample[high] if high < len(sample) else np.inf


def largest_in_one_pass(
    parts: Iterable[np.ndarray], sample: np.ndarray, zeros: int, size: int
) -> tuple[Tensor, Tensor] | None:
    """Return the largest of the `zeros` smallest of `size` values in flat parts, and the mask without them.

    A part is read once and then dropped, since fresh memory for all would cost more than the selection. Only a band of
    values around the sample's quantile is kept. The result is None if that has missed.
    """
    low, high = _band(sample, zeros / size)
    mask, start, places, bands = np.empty(size, bool), 0, [], []
    for values in parts:
        is_kept = np.logical_not(values < low, out=mask[start : start + len(values)])
        near = np.flatnonzero(is_kept & (values <= high))
        places.append(start + near)
        bands.append(values[near])
        start += len(values)
    band, zeros = np.concatenate(bands), zeros - (size - int(np.count_nonzero(mask)))
    if not 1 <= zeros <= len(band):
        return None
    threshold = np.partition(band, zeros - 1)[zeros - 1]
    kept = band > threshold
    kept[np.flatnonzero(band == threshold)[zeros - np.count_nonzero(band < threshold) :]] = True
    mask[np.concatenate(places)] = kept
    return torch.from_numpy(np.array(threshold)), torch.from_numpy(mask)


def least_reaching(count_up_to: Callable[[Tensor], Tensor], k: int, like: Tensor) -> Tensor:
    """Return the least t >= 0 with `count_up_to(t) >= k`, bit by bit. It serves where no device has all the values."""
    integers = torch.int64 if like.dtype == torch.float64 else torch.int32
    bits = torch.zeros(1, dtype=integers, device=like.device)
    for bit in reversed(range(8 * like.element_size() - 1)):
        # Floats that are not negative have the order of their bits. A NaN pattern stands for infinity.
        below = (bits + (2**bit - 1)).view(like.dtype).nan_to_num(torch.inf, torch.inf)
        bits = bits + (count_up_to(below) < k).to(integers) * 2**bit
    return bits.view(like.dtype)[0]


def count(flags: Tensor) -> Tensor:
    """Return the number of true flags. A sum first converts them all, so it is taken in the least type that will do."""
    if flags.is_cpu:
        return flags.new_full((), int(np.count_nonzero(flags.numpy())), dtype=torch.long)
    return flags.sum(dtype=_counting_type(flags)).long()


def running_count(flags: Tensor) -> Tensor:
    """Return the number of true flags up to each one."""
    return flags.to(_counting_type(flags)).cumsum_(0)


def _counting_type(flags: Tensor) -> torch.dtype:
    return torch.int32 if flags.numel() < 2**31 else torch.int64


def last_largest(values: Tensor, lengths: Sequence[int]) -> Tensor:
    """Return the place of the last maximum in each part of flat `values`, in the same launches for any number."""
    parts = split(values, lengths)
    if values.is_cpu:
        ends = zip(accumulate(lengths), parts, strict=True)
        return values.new_tensor(
            [end - 1 - _last_largest_from_end(part.numpy()) for end, part in ends], dtype=torch.long
        )
    tops = [top.expand(len(part)) for top, part in zip(private.foreach_max(parts), parts, strict=True)]
    counts = running_count(values == (torch.cat(tops) if len(tops) > 1 else tops[0]))
    return torch.searchsorted(counts, torch.stack([part[-1] for part in split(counts, lengths)]))


def _last_largest_from_end(values: np.ndarray) -> int:
    is_largest = values == values.max()
    return len(values) - 1 - int(np.flatnonzero(is_largest)[-1]) if is_largest.any() else 0


def survivors(values: Tensor, threshold: Tensor, spare: Tensor) -> Tensor:
    """Return the mask of flat `values` above `threshold`, and of those equal to it after the first `spare`."""
    tied = values == threshold
    return ~(values <= threshold) | (tied & (running_count(tied) > spare))


def largest(values: Tensor, zeros: int) -> Tensor:
    """Return the mask that leaves out the `zeros` smallest of `values`."""
    if not zeros:
        return torch.ones_like(values, dtype=torch.bool)
    flat = values.flatten()
    if flat.is_cpu and (found := largest_in_one_pass([flat.numpy()], flat.numpy()[::STRIDE], zeros, len(flat))):
        return found[1].view(values.shape)
    threshold = kth_smallest(flat, zeros)
    return survivors(flat, threshold, zeros - count(flat < threshold)).view(values.shape)


def join(parts: Sequence[Tensor]) -> Tensor:
    """Return the parts as one flat tensor on the first one's device."""
    flat = [to_device(part.flatten(), parts[0].device) for part in parts]
    return flat[0] if len(flat) == 1 else torch.cat(flat)


def split(flat: Tensor, lengths: Sequence[int]) -> list[Tensor]:
    """Return views of consecutive parts. Those of `Tensor.split` are broken on torch's lazy device."""
    return [flat[start:end] for start, end in pairwise(accumulate(lengths, initial=0))]
