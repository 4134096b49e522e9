"""Selecting the masks that give weights exactly their share of zeros.

All of it must fit beside a model that fills its device, so little is held at a time, and no value is read.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..._core import sharding
from ..._core.devices import to_device
from ..._core.scratch import as_numbers, scratch
from ..._thresholds import select
from ..._thresholds.patterns import Blocks, Lines, Pattern
from ..._thresholds.scores import Scores
from .._batch import Batch, batches_in_order
from .._groups import Group
from . import columns, rows, scales
from .groups import group_pattern, merged, trained_pruned
from .state import State, apply_mask_, prepare_, read_latents_

# A pattern swaps weights at their whole size, which upsets the model. So it does so only for a clear gain.
_LEAD = 0.25  # Under N:M, a kept weight counts this much more.
_RETURN = 0.1  # Where pruned rows or columns may return, they count this much.
_TILE = 2**17  # The scores that one core's cache holds.


@dataclass(frozen=True)
class Request:
    """What a scheduler asks for.

    Attributes:
        share: The share of zeros that is due to a pattern.
        holds: Whether single weights keep their masks until the next selection. Patterns always do.
        lines_return: Whether a pruned row or column may return.
    """

    share: Callable[[Pattern], float]
    scope: str
    holds: bool
    lines_return: bool


@dataclass
class Part:
    """A batch of the weights that compete. It has one parameter if that is sharded or has a pattern.

    Attributes:
        scales: One for each parameter. A score is a magnitude over its parameter's scale.
        largest: The largest score of each parameter without a pattern, once they are known.
    """

    group: Group
    batch: Batch
    states: list[dict[str, Any]]
    scales: Tensor
    largest: Tensor | None = None

    @property
    def param(self) -> Tensor:
        return self.batch.params[0]

    @property
    def lengths(self) -> list[int]:
        """The number of this rank's weights of each parameter."""
        return [part.numel() for part in self.batch.local(self.batch.params)]

    def latents(self) -> Tensor:
        return self.batch.join([own["latent"] for own in self.states])

    def scores_(self, magnitudes: Tensor) -> Tensor:
        return magnitudes.div_(self.batch.each(self.batch.numbers(self.scales)))


def select_(state: State, all_groups: list[Group], groups: list[Group], request: Request) -> None:
    """Select and apply the masks of `groups`, and set their thresholds. Tied parameters may lie in `all_groups`."""
    for pattern in dict.fromkeys(group["pattern"] for group in groups):
        alike = [group for group in groups if group["pattern"] == pattern]
        members = [(group, batch) for group in merged(alike) for batch in _batches(group, request.scope)]
        pools = [members] if request.scope == "global" else [[member] for member in members]
        levels, parts = zip(*(_select_among_(state, all_groups, pool, request) for pool in pools), strict=True)
        level = select.join(levels).mean()
        threshold = float(level) if level.is_cpu else level
        for group in alike:
            group.update(threshold=threshold, held_threshold=threshold if request.holds or pattern else None)
        for part, thresholds in chain.from_iterable(parts):
            ratios = (thresholds / part.batch.placed(level)).nan_to_num_(1.0, 1.0)
            for own, ratio in zip(part.states, part.batch.numbers(ratios), strict=True):
                own["scale"] = ratio


def _batches(group: Group, scope: str) -> list[Batch]:
    """Return the group's weights in their order, which breaks ties."""
    params = trained_pruned(group)
    if scope == "layer" or group["pattern"] or any(map(sharding.is_sharded, params)):
        return [Batch([param]) for param in params]
    return batches_in_order(params)


def _select_among_(
    state: State, all_groups: list[Group], pool: list[tuple[Group, Batch]], request: Request
) -> tuple[Tensor, list[tuple[Part, Tensor]]]:
    """Write weights that compete. Return the threshold on the scores, and each part with its parameters' thresholds."""
    pattern = group_pattern(pool[0][0])
    share, sizes = request.share(pattern), [param.numel() for _, batch in pool for param in batch.params]
    zeros = min(round(share * sum(sizes)), sum(sizes) - len(sizes))
    is_complete = isinstance(pattern, Blocks) and share >= pattern.share - 1e-9
    parts = _parts(state, pool, compete=len(sizes) > 1 and not is_complete)
    if isinstance(pattern, Lines):
        level, masks = _lines(parts, zeros, request.lines_return)
    else:
        level, masks = _complete_blocks(parts) if is_complete else _entries(parts, zeros)
    results, row_masks = [], dict[Tensor, Tensor]()
    for part, mask in zip(parts, masks, strict=True):
        if part.group["pattern"] == "rows":
            row_masks[part.param] = mask
        group, levels = part.group, part.batch.placed(level)
        if shrinks := part.largest is not None and group["cap"] != 1:
            # The largest weight stays whole. If all that is kept tied with it, as on a bound, all would shrink to 0.
            levels = levels.minimum(part.largest / group["cap"])
        thresholds = part.scales * levels
        applied = part.batch.numbers(thresholds) if shrinks else ()
        apply_mask_(part.states, group, part.batch, _without_zeros(mask, part, level), applied)
        results.append((part, thresholds))
    rows.mask_tied_(state, all_groups, row_masks)
    return level, results


def _without_zeros(mask: Tensor, part: Part, level: Tensor) -> Tensor:
    """Take latents of 0 out of a mask, where they are more than the share of zeros. A layer keeps one even so."""
    if part.group["pattern"]:
        return mask & part.latents().bool()
    if level.is_cpu and level > 0:
        return mask
    return mask.logical_and_(part.latents().bool().logical_or_(part.batch.placed(level) > 0))


def _parts(state: State, pool: list[tuple[Group, Batch]], compete: bool) -> list[Part]:
    """Take the weights' edits, and measure the scales of layers that `compete`."""
    parts, norms = [], []
    for group, batch in pool:
        states = [prepare_(state[param], group, param, is_masked=True) for param in batch.params]
        z = read_latents_(states, group, batch)
        parts.append(Part(group, batch, states, z.new_ones(len(states))))
        if compete:
            norms.append(scales.norms(states, batch, z))
    if compete:
        members = [(group, param, state[param]["step"]) for group, batch in pool for param in batch.params]
        measured = select.split(scales.scales(norms, members), [len(part.states) for part in parts])
        for part, own in zip(parts, measured, strict=True):
            part.scales = part.batch.placed(own)
    return parts


def _entries(parts: list[Part], zeros: int) -> tuple[Tensor, Iterator[Tensor]]:
    """Return the threshold on the scores of single weights, and each part's mask. Of equals, the earlier go."""
    level, masks = _entries_on_cpu(parts, zeros) or _entries_anywhere(parts, zeros)
    return level, (mask.view(part.batch.shape) for mask, part in zip(masks, parts, strict=True))


def _entries_anywhere(parts: list[Part], zeros: int) -> tuple[Tensor, Iterable[Tensor]]:
    scores = Scores(map(_protected_scores, parts), [part.param for part in parts])
    level = scores.kth_smallest(zeros) if zeros else scores.parts[0].new_zeros(())
    return level, list(scores.survivors(level, zeros))


def _entries_on_cpu(parts: list[Part], zeros: int) -> tuple[Tensor, Iterable[Tensor]] | None:
    """Return the same in a fraction of the time, or None where a block's winners or a layer's last must stay."""
    if not all(own.param.is_cpu and not sharding.is_sharded(own.param) and not own.group["pattern"] for own in parts):
        return None
    latents = [own["latent"].flatten().numpy() for part in parts for own in part.states]
    divisors = [scale for part in parts for scale in part.scales.tolist()]
    largest = np.zeros(len(latents))

    def scores() -> Iterator[np.ndarray]:
        """NumPy does all of it, since moving the scores between the caches of torch's threads would take longer."""
        for place, (z, scale) in enumerate(zip(latents, divisors, strict=True)):
            for start in range(0, len(z), _TILE):
                tile = np.abs(z[start : start + _TILE])
                tile /= scale
                largest[place] = max(largest[place], tile.max())
                yield tile

    sample = np.concatenate([np.abs(z[:: select.STRIDE]) / scale for z, scale in zip(latents, divisors, strict=True)])
    found = select.largest_in_one_pass(scores(), sample, zeros, sum(map(len, latents)))
    if found is None or largest.min() <= float(found[0]):
        return None
    for part, own in zip(parts, select.split(torch.from_numpy(largest), [len(p.states) for p in parts]), strict=True):
        part.largest = own.to(part.batch.dtype)
    return found[0], select.split(found[1], [sum(part.lengths) for part in parts])


def _protected_scores(part: Part) -> Tensor:
    """Return flat scores that are infinite where a weight must stay: a block's winners, or a parameter's largest."""
    pattern, scores = group_pattern(part.group), part.scores_(part.latents().abs())
    if isinstance(pattern, Blocks):
        return scores.masked_fill_(_winners(part), torch.inf).flatten()
    scores = scores.flatten()
    places = select.last_largest(scores, part.lengths) if len(scores) else scores.new_zeros(0, dtype=torch.long)
    part.largest = largest = scores[places]
    if not sharding.is_sharded(part.param):
        return scores.index_fill_(0, places, torch.inf)
    maxima, place = sharding.gather_scalars(largest[0] if len(scores) else scores.new_full((), -1), part.param)
    part.largest = maxima.amax()
    is_largest = select.last_largest(maxima, [len(maxima)])[: len(places)] == place
    return scores.index_copy_(0, places, largest.masked_fill(is_largest, torch.inf))


def _winners(part: Part) -> Tensor:
    """Return the mask of each block's largest, among which a weight that is kept has a lead."""
    z, mask = part.latents(), sharding.local(part.states[0]["mask"])
    sizes = torch.abs(z, out=scratch("result", z))
    ahead = sizes.addcmul_(sizes, as_numbers(mask, z.dtype) if z.is_cpu else mask, value=_LEAD)
    return cast(Blocks, group_pattern(part.group)).winners(ahead, part.param)


def _complete_blocks(parts: list[Part]) -> tuple[Tensor, Iterator[Tensor]]:
    """N:M at its own share, where all the losers go. The threshold is the largest that there is."""
    return parts[0].scales.new_full((), torch.inf), map(_winners, parts)


def _lines(parts: list[Part], zeros: int, may_return: bool) -> tuple[Tensor, Iterator[Tensor]]:
    """Whole rows or columns. Their scores are few, so every rank gets them all."""
    each = [_line_scores(part, may_return) for part in parts]
    scores, counts = select.join(each), [own.numel() for own in each]
    protected = scores.index_fill(0, select.last_largest(scores, counts), torch.inf)
    order = protected.argsort(stable=True)
    sizes = zip(counts, (part.param.numel() for part in parts), strict=True)
    lengths = torch.cat([order.new_full((count,), size // count) for count, size in sizes])[order]
    # The lowest go, until their weights come nearest to `zeros`.
    keep = (lengths.cumsum(0) - lengths // 2 > zeros) | protected[order].isinf()
    keep = torch.empty_like(keep).index_put_((order,), keep)
    masks = zip(parts, each, select.split(keep, counts), strict=True)
    level = scores.masked_fill(~keep, torch.inf).min().clamp_(min=0)
    return level, (
        sharding.shard_of(to_device(mask, own.device).view(own.shape), part.param) for part, own, mask in masks
    )


def _line_scores(part: Part, may_return: bool) -> Tensor:
    pattern, (own,), z = cast(Lines, group_pattern(part.group)), part.states, part.latents()

    def norms(values: Tensor) -> Tensor:
        return sharding.full_from_shard(pattern.magnitudes(values, part.param), part.param, pattern.summed_axes(z))

    sizes = norms(z) if pattern.rows else columns.magnitudes(own, part.group, norms(z))
    scores, is_kept = part.scores_(sizes), norms(sharding.local(part.param).sign().to(z.dtype)) > 0
    # Of lines that may not return, the longest go last, so that rounding to the nearest count never spares one.
    return scores.where(is_kept, scores * _RETURN if may_return else -scores.numel() / part.param.numel())
