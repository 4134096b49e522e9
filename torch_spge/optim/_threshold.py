"""The threshold at which weights that compete with each other have exactly a given share of zeros.

All of it must fit beside a model that fills its device, so little is held at a time and scratch is reused.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._core import sharding
from .._core.devices import sent
from .._thresholds import select
from .._thresholds.firm import unfirm
from .._thresholds.patterns import Blocks, Lines, Pattern
from . import _scales
from ._batch import Batch, Number
from ._scores import Scores


@dataclass
class Latents:
    """This rank's latents of some parameters. They are those of one if it is sharded or has a pattern.

    Attributes:
        z: The latents, flat if they are of several parameters.
        like: A tensor that is sharded as z is.
        factors: One over each parameter's scale. Without them the magnitudes compete as they are.
    """

    batch: Batch
    pattern: Pattern
    cap: float
    z: Tensor
    like: Tensor
    factors: Tensor | None = None

    def magnitudes(self) -> Tensor:
        return self.pattern.magnitudes(self.z, self.like)

    def scores_(self, magnitudes: Tensor) -> Tensor:
        """Turn the magnitudes into scores."""
        return magnitudes if self.factors is None else magnitudes.mul_(self.each(self.factors))

    def thresholds(self, threshold: Number) -> Tensor:
        """Return the magnitudes that a threshold on the scores stands for: one for each parameter, or one for all."""
        placed = self.batch.placed(threshold)
        return placed if self.factors is None else _scales.thresholds(placed, self.factors)

    def each(self, values: Tensor) -> Number:
        """Return one value for each parameter, or one for all, in a shape that broadcasts to z's."""
        return self.batch.each(self.batch.numbers(values)) if values.ndim else values

    @property
    def lengths(self) -> list[int]:
        """The number of latents of each parameter."""
        params = self.batch.params
        return [self.z.numel()] if len(params) == 1 else [param.numel() for param in params]


def is_complete(pattern: Pattern, share: float) -> bool:
    """Whether an N:M pattern has reached its share, where it leaves nothing to compete for."""
    return isinstance(pattern, Blocks) and share >= pattern.share - 1e-9


def threshold_(rivals: list[Latents], share: float) -> float | Tensor:
    """Return the threshold on the scores, having adjusted any latent in the way. No weight loses its last cell."""
    sizes = [param.numel() for own in rivals for param in own.batch.params]
    zeros, pattern = min(round(share * sum(sizes)), sum(sizes) - len(sizes)), rivals[0].pattern
    if zeros <= 0:
        return 0.0
    if isinstance(pattern, Blocks):
        return _complete_blocks_(rivals) if is_complete(pattern, share) else _among_losers(rivals, zeros)
    return _lines_(rivals, zeros) if isinstance(pattern, Lines) else _entries_(rivals, zeros)


class _Protected(NamedTuple):
    """The largest entry of each parameter, which must survive.

    Attributes:
        is_largest: False where the entry is only this rank's largest.
    """

    places: Tensor
    is_largest: Tensor


def _entries_(rivals: list[Latents], zeros: int) -> float | Tensor:
    """Single weights. Those that must survive but would be cut, ties above all, are raised so as to keep their size."""
    scores = Scores((own.scores_(own.magnitudes()).flatten() for own in rivals), [own.like for own in rivals])
    if (plain := _plain(rivals, scores, zeros)) is not None:
        return plain
    protected = [_protect_(own, part) for own, part in zip(rivals, scores.parts, strict=True)]
    threshold = scores.kth_smallest(zeros)
    spare = zeros - scores.count(torch.lt, threshold)  # How many of the weights at the threshold must go.
    for own, part, (places, is_largest) in zip(rivals, scores.parts, protected, strict=True):
        tied, spare = _tied_winners(own, part, sent(threshold, part.device), sent(spare, part.device))
        cut, magnitudes = own.thresholds(threshold), part.view(own.z.shape).copy_(own.z).abs_()  # In the scores' place.
        lifted = torch.as_tensor(own.each(unfirm(cut, cut, own.cap)), dtype=part.dtype, device=part.device)
        torch.where(tied, lifted, part, out=part)
        largest = _lifted(part[places].to(own.z.dtype), is_largest, cut, own.cap)
        part.index_copy_(0, places, torch.where(is_largest, largest, part[places]))
        torch.copysign(magnitudes, own.z, out=own.z)
        del tied, lifted
    return threshold


def _plain(rivals: list[Latents], scores: Scores, zeros: int) -> float | None:
    """Return the quantile if it is all that is needed, as it usually is. Only the CPU can find out for free."""
    if (whole := scores.whole) is None or not whole.is_cpu:
        return None
    threshold = float(scores.kth_smallest(zeros))
    weights = whole.split([length for own in rivals for length in own.lengths])
    exact = np.count_nonzero(whole.numpy() <= threshold) == zeros
    return threshold if exact and all(float(weight.amax()) > threshold for weight in weights) else None


def _protect_(own: Latents, scores: Tensor) -> _Protected:
    """Make the last of each parameter's largest scores infinite."""
    places = select.last_largest(scores, own.lengths) if len(scores) else scores.new_zeros(0, dtype=torch.long)
    largest = scores[places]
    is_largest = torch.ones_like(largest, dtype=torch.bool)
    if sharding.is_sharded(own.like):
        maxima, place = sharding.of_each_part(largest[0] if len(scores) else scores.new_full((), -1), own.like)
        is_largest = select.last_largest(maxima, [len(maxima)])[: len(places)] == place
    scores.index_copy_(0, places, largest.masked_fill(is_largest, torch.inf))
    return _Protected(places, is_largest)


def _tied_winners(own: Latents, scores: Tensor, threshold: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mask of the scores at the threshold but for the first `spare`, and how many of those are to come."""
    tied = scores == threshold
    counts, place = sharding.of_each_part(select.count(tied), own.like)
    tied &= select.running_count(tied) > (spare - counts[:place].sum()).clamp(0, len(tied))
    return tied, spare - counts.sum()


def _lifted(magnitudes: Tensor, keep: Tensor, threshold: Tensor, cap: float) -> Tensor:
    """Return the magnitudes, with those to keep raised if they would be cut."""
    return torch.where(keep & (magnitudes <= threshold), unfirm(magnitudes, threshold, cap), magnitudes)


def _lines_(rivals: list[Latents], zeros: int) -> Tensor:
    """Whole rows or columns. Their norms are few, so every rank gets them all."""
    summed = [cast(Lines, own.pattern).summed_axes(own.z) for own in rivals]
    norms = [sharding.assemble(own.magnitudes(), own.like, axes) for own, axes in zip(rivals, summed, strict=True)]
    counts = [part.numel() for part in norms]
    scores = select.join([own.scores_(part.clone()) for own, part in zip(rivals, norms, strict=True)])
    scores.index_fill_(0, select.last_largest(scores, counts), torch.inf)
    keep = _largest_lines(scores, counts, [own.batch.params[0].numel() for own in rivals], zeros)
    threshold = scores.masked_fill(keep, 0).max()
    for own, before, mask in zip(rivals, norms, select.split(keep, counts), strict=True):
        after = _lifted(before, sent(mask, before.device).view(before.shape), own.thresholds(threshold), own.cap)
        own.z.copy_(own.pattern.rescale(own.z, sharding.share(before, own.like), sharding.share(after, own.like)))
    return threshold


def _largest_lines(scores: Tensor, counts: list[int], sizes: list[int], zeros: int) -> Tensor:
    """Return the mask that drops the smallest lines, until their weights come nearest to `zeros`."""
    order = scores.argsort(stable=True)
    lengths = torch.cat([order.new_full((count,), size // count) for count, size in zip(counts, sizes, strict=True)])
    lengths = lengths[order]
    keep = (lengths.cumsum(0) - lengths // 2 > zeros) | scores[order].isinf()
    return torch.empty_like(keep).index_put_((order,), keep)


def _among_losers(rivals: list[Latents], zeros: int) -> Tensor:
    """N:M on the ramp, where only the weights outside each block's n largest compete."""

    def losers(own: Latents) -> Tensor:
        magnitudes = own.magnitudes()
        magnitudes.masked_fill_(magnitudes > own.pattern.cutoff(magnitudes, torch.inf), torch.inf)
        return own.scores_(magnitudes).flatten()

    return Scores(map(losers, rivals), [own.like for own in rivals]).kth_smallest(zeros)


def _complete_blocks_(rivals: list[Latents]) -> float:
    """N:M at the end of the ramp, where all the losers go. A winner that ties with one is raised."""
    for own in rivals:
        pattern = cast(Blocks, own.pattern)
        blocks = pattern.blocks(own.magnitudes())
        edge = pattern.edge(blocks)
        # Only the CPU can look for ties for free.
        if not (blocks.is_cpu and (blocks > edge).count_nonzero() == edge.numel() * pattern.n):
            torch.where(pattern.tied_winners(blocks, edge), unfirm(edge, edge, own.cap), blocks, out=blocks)
            torch.copysign(blocks.view(own.z.shape), own.z, out=own.z)
    return torch.inf
