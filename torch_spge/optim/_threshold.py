"""The threshold at which weights that compete with each other have exactly a given share of zeros."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch._utils import _unflatten_dense_tensors

from .._core import sharding
from .._thresholds import select
from .._thresholds.firm import unfirm
from .._thresholds.patterns import Blocks, Lines, Pattern


@dataclass
class Weight:
    """A parameter's latent and its cells' magnitudes: this rank's part for single weights, and otherwise whole."""

    param: Tensor
    pattern: Pattern
    cap: float
    latent: Tensor
    magnitudes: Tensor

    def lift_(self, keep: Tensor, threshold: float | Tensor) -> None:
        """Raise the cells that must survive but would be cut, ties above all, so that they keep their present size."""
        cutoff = self.pattern.cutoff(self.magnitudes, threshold)
        lifted = torch.where(
            keep & (self.magnitudes <= cutoff), unfirm(self.magnitudes, cutoff, self.cap), self.magnitudes
        )
        self.latent.copy_(self.pattern.rescale(self.latent, self.magnitudes, lifted))


def threshold_(weights: list[Weight], share: float) -> float | Tensor:
    """Return the threshold, having adjusted any latent that stands in the way. No weight loses its last cell."""
    total = sum(weight.param.numel() for weight in weights)
    zeros, pattern = min(round(share * total), total - len(weights)), weights[0].pattern
    if zeros <= 0:
        return 0.0
    if isinstance(pattern, Blocks):
        return _complete_blocks_(weights) if share >= pattern.share - 1e-9 else _among_losers(weights, zeros)
    if isinstance(pattern, Lines):
        return _lines_(weights, zeros)
    if any(sharding.is_sharded(weight.param) for weight in weights):
        return _sharded_entries_(weights, zeros)
    return _entries_(weights, zeros)


def _entries_(weights: list[Weight], zeros: int) -> float | Tensor:
    """Single weights, all on this rank."""
    if weights[0].magnitudes.is_cpu and (plain := _plain(weights, zeros)) is not None:
        return plain
    parts = [weight.magnitudes for weight in weights]
    magnitudes = select.join(parts)
    scores = _protect_largest(magnitudes, parts)
    keep = select.largest(scores, zeros)
    threshold = scores.masked_fill(keep, 0).max()
    if len({(weight.cap, weight.latent.dtype, weight.latent.device) for weight in weights}) > 1:
        _lift_each_(weights, _unflatten_dense_tensors(keep, parts), threshold)
        return threshold
    latents = [weight.latent for weight in weights]  # Lifted as one, so launches do not grow with the layers.
    joined = replace(weights[0], latent=select.join(latents), magnitudes=magnitudes)
    joined.lift_(keep, threshold)
    torch._foreach_copy_(latents, _unflatten_dense_tensors(joined.latent, latents))
    return threshold


def _lines_(weights: list[Weight], zeros: int) -> Tensor:
    """Whole rows or columns."""
    parts = [weight.magnitudes for weight in weights]
    scores = _protect_largest(select.join(parts), parts)
    keep = _largest_lines(weights, scores, zeros)
    threshold = scores.masked_fill(keep, 0).max()
    _lift_each_(weights, _unflatten_dense_tensors(keep, parts), threshold)
    return threshold


def _lift_each_(weights: list[Weight], masks: Sequence[Tensor], threshold: Tensor) -> None:
    for weight, mask in zip(weights, masks, strict=True):
        device = weight.latent.device
        weight.lift_(mask.view(weight.magnitudes.shape).to(device), threshold.to(device))


def _plain(weights: list[Weight], zeros: int) -> float | None:
    """Return the quantile if it is all that is needed, as it usually is. Only the CPU can find out for free."""
    scores = select.join([weight.magnitudes for weight in weights])
    threshold = float(select.kth_smallest(scores, zeros))
    exact = np.count_nonzero(scores.numpy() <= threshold) == zeros
    return threshold if exact and all(float(weight.magnitudes.amax()) > threshold for weight in weights) else None


def _protect_largest(joined: Tensor, parts: list[Tensor]) -> Tensor:
    """Return the joined magnitudes, with the last of the largest in each part made infinite."""
    largest = _at_maximum(joined, parts)
    return joined.masked_fill(largest & _at_maximum(largest.cumsum(0), parts), torch.inf)


def _at_maximum(joined: Tensor, parts: list[Tensor]) -> Tensor:
    """Return where `joined`, which is laid out as `parts`, equals the maximum of its part."""
    maxima = torch._foreach_max(_unflatten_dense_tensors(joined, parts))
    return joined == torch.cat([top.expand(part.numel()) for top, part in zip(maxima, parts, strict=True)])


def _protect_sharded(magnitudes: Tensor, like: Tensor) -> Tensor:
    """Return this rank's flat magnitudes, with the last of the largest over all ranks made infinite."""
    flat = magnitudes.flatten()
    found = magnitudes == sharding.reduce_(flat.max() if len(flat) else flat.sum(), like, "MAX")
    places, count = _numbered(found, like)
    return flat.masked_fill(found.flatten() & (places == count), torch.inf)


def _numbered(flags: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the flat running count of `flags` over the whole parameter, for this rank's part, and their total."""
    whole = sharding.assemble(flags.byte(), like)
    counts = whole.flatten().cumsum(0)
    return sharding.share(counts.view(whole.shape), like).flatten(), counts[-1]


def _largest_lines(weights: list[Weight], scores: Tensor, zeros: int) -> Tensor:
    """Return the mask that drops the smallest lines, until their weights come nearest to `zeros`."""
    lengths = [(w.magnitudes.numel(), w.param.numel() // w.magnitudes.numel()) for w in weights]
    order = scores.argsort(stable=True)
    sizes = torch.cat([order.new_full((count,), length) for count, length in lengths])[order]
    keep = (sizes.cumsum(0) - sizes // 2 > zeros) | scores[order].isinf()
    return torch.empty_like(keep).index_put_((order,), keep)


def _among_losers(weights: list[Weight], zeros: int) -> Tensor:
    """N:M on the ramp, where only the weights outside each block's n largest compete."""
    scores = []
    for weight in weights:
        edge = weight.pattern.cutoff(weight.magnitudes, torch.inf)
        scores.append(weight.magnitudes.masked_fill(weight.magnitudes > edge, torch.inf))
    return select.kth_smallest(select.join(scores), zeros)


def _complete_blocks_(weights: list[Weight]) -> float:
    """N:M at the end of the ramp, where all the losers go."""
    for weight in weights:
        magnitudes, pattern = weight.magnitudes, cast(Blocks, weight.pattern)
        if magnitudes.is_cpu:  # Only ties need lifting, and the CPU can look for them for free.
            survivors = (magnitudes > pattern.cutoff(magnitudes, torch.inf)).count_nonzero()
            if survivors * pattern.m == magnitudes.numel() * pattern.n:
                continue
        weight.lift_(pattern.winners(magnitudes), torch.inf)
    return torch.inf


def _sharded_entries_(weights: list[Weight], zeros: int) -> Tensor:
    """Single weights on several ranks, without bringing their magnitudes together."""
    scores = [_protect_sharded(weight.magnitudes, weight.param) for weight in weights]
    alike = defaultdict(list)
    for place, weight in enumerate(weights):
        alike[sharding.layout(weight.param)].append(place)
    parts = [(select.join([scores[place] for place in places]), weights[places[0]].param) for places in alike.values()]

    def count(bound: Tensor) -> Tensor:
        return torch.stack([sharding.reduce_((values <= bound).sum(), like) for values, like in parts]).sum()

    threshold = select.least_reaching(count, zeros, scores[0])
    just_below = threshold.nextafter(threshold.new_full((), -1))
    spare = zeros - count(just_below)  # How many of the weights at the threshold must go.
    masks = []
    for weight, score in zip(weights, scores, strict=True):
        tied = score == threshold
        places, count_tied = _numbered(tied.view(weight.magnitudes.shape), weight.param)
        masks.append(~(score <= threshold) | (tied & (places > spare)))
        spare = spare - count_tied
    _lift_each_(weights, masks, threshold)
    return threshold
