"""Sparsity patterns: what is zeroed together, and what competes with what."""

import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._core import checks, sharding
from .firm import firm, slope_of

_NETWORK = 8  # Blocks up to this long are sorted by comparing whole slices, which beats a sort along a short axis.


@dataclass(frozen=True)
class Pattern:
    """Single weights. A cell is whatever a pattern zeroes as one.

    Attributes:
        transposed: Whether a weight's inputs come before its outputs.
        stacked: Whether an axis before both runs over separate matrices.
    """

    transposed: bool = False
    stacked: bool = False

    @property
    def input_axis(self) -> int:
        return int(self.stacked) + (0 if self.transposed else 1)

    @property
    def output_axis(self) -> int:
        return int(self.stacked) + (1 if self.transposed else 0)

    def check(self, name: str, shape: torch.Size) -> None:
        """Refuse a weight that cannot take the pattern."""

    def magnitudes(self, z: Tensor, like: Tensor | None = None) -> Tensor:
        """Return the size of each cell, in a shape that broadcasts to z's. z may be this rank's part of `like`."""
        return z.abs()

    def cutoff(self, magnitudes: Tensor, threshold: float | Tensor) -> float | Tensor:
        """Return the threshold that applies to each cell."""
        return threshold

    def rescale(self, z: Tensor, magnitudes: Tensor, new: Tensor) -> Tensor:
        """Return z with its cells at `new` magnitudes. It may overwrite `new`."""
        return new.copysign_(z)

    def above(self, z: Tensor, threshold: float | Tensor, like: Tensor | None = None) -> Tensor:
        """Return the mask of the cells that a threshold keeps. z may be this rank's part of `like`."""
        return self.magnitudes(z, like) > threshold

    def threshold(self, z: Tensor, threshold: float | Tensor, cap: float) -> Tensor:
        """Return the firm threshold of z's cells."""
        magnitudes = self.magnitudes(z)
        return self.rescale(z, magnitudes, firm(magnitudes, self.cutoff(magnitudes, threshold), slope_of(cap)).relu_())


@dataclass(frozen=True)
class Lines(Pattern):
    """Whole rows (the weights into an output) or whole columns (those out of an input), by their Euclidean norm."""

    rows: bool = True

    def check(self, name: str, shape: torch.Size) -> None:
        if len(shape) < 2:
            raise ValueError(f"{name} has shape {tuple(shape)}, so no rows or columns; keep it dense with param_groups")

    def magnitudes(self, z: Tensor, like: Tensor | None = None) -> Tensor:
        axes = self.summed_axes(z)
        return sharding.all_reduce_(z.square().sum(axes, keepdim=True), like, axes).sqrt_()

    def rescale(self, z: Tensor, magnitudes: Tensor, new: Tensor) -> Tensor:
        return z * (new / magnitudes.clamp(min=torch.finfo(z.dtype).tiny))

    def summed_axes(self, weight: Tensor) -> list[int]:
        """Return the axes that a line runs along."""
        kept = self.output_axis if self.rows else self.input_axis
        return [axis for axis in range(int(self.stacked), weight.ndim) if axis != kept]


@dataclass(frozen=True)
class Blocks(Pattern):
    """At most `n` of each `m` consecutive inputs (input channels, in a convolution)."""

    n: int = 2
    m: int = 4

    @property
    def share(self) -> float:
        """The share of zeros."""
        return 1 - self.n / self.m

    def check(self, name: str, shape: torch.Size) -> None:
        if len(shape) < 2 or shape[self.input_axis] % self.m:
            raise ValueError(
                f"{name} has shape {tuple(shape)}, and pattern '{self.n}:{self.m}' needs its inputs to be a multiple "
                f"of {self.m}; name it in exclude"
            )

    def cutoff(self, magnitudes: Tensor, threshold: float | Tensor) -> Tensor:
        # A block's n largest are never cut, so an infinite threshold gives the pattern itself.
        places = self._places(magnitudes)
        edges = self._edge(places).clamp(max=threshold).expand_as(places)
        return edges.movedim(0, self.input_axis + 1).reshape(magnitudes.shape)

    def above(self, z: Tensor, threshold: float | Tensor, like: Tensor | None = None) -> Tensor:
        magnitudes = z.abs()
        return self.winners(magnitudes, like).logical_or_(magnitudes > threshold)

    def winners(self, magnitudes: Tensor, like: Tensor | None = None) -> Tensor:
        """Return the mask of each block's n largest. Of equals, the later wins. They may be a part of `like`."""
        if sharding.splits_blocks(like, self.input_axis, self.m):
            return sharding.shard_of(self.winners(sharding.full_from_shard(magnitudes, like)), like)
        places = self._places(magnitudes)
        # Each weight counts those of its block that it beats. It starts with all the later ones, and loses some.
        counts = torch.int8 if self.m <= 2**7 else torch.int32
        later = torch.arange(self.m - 1, -1, -1, dtype=counts, device=places.device)
        beaten = later.view(-1, *[1] * (places.ndim - 1)).repeat(1, *places.shape[1:])
        flags = torch.empty_like(beaten, dtype=torch.bool)
        for gap in range(1, self.m):
            later_wins = torch.ge(places[gap:], places[:-gap], out=flags[gap:]).to(counts)
            beaten[gap:].add_(later_wins)
            beaten[:-gap].sub_(later_wins)
        wins = beaten.sub_(self.m - self.n - 1).clamp_(min=0).bool()
        return torch.stack([wins[place] for place in range(self.m)], self.input_axis + 1).reshape(magnitudes.shape)

    def _places(self, values: Tensor) -> Tensor:
        """Return a view whose first axis is the place in a block, and whose inputs' axis runs over the blocks."""
        blocks = values.unflatten(self.input_axis, (values.shape[self.input_axis] // self.m, self.m))
        return blocks.movedim(self.input_axis + 1, 0)

    def _edge(self, places: Tensor) -> Tensor:
        """Return the largest loser of each block."""
        if self.m > _NETWORK:
            if 2 * self.n < self.m:  # The shorter list takes less memory.
                return places.topk(self.n + 1, 0, sorted=False).values.amin(0)
            return places.topk(self.m - self.n, 0, largest=False, sorted=False).values.amax(0)
        return _kth_smallest_slice([places[place] for place in range(self.m)], self.m - self.n)


def as_pattern(pattern: Any, transposed: bool = False, stacked: bool = False) -> Pattern:
    """Return the Pattern that a user's `pattern` names."""
    if not (pattern is None or isinstance(pattern, str)):
        raise ValueError(f"pattern must be None, 'rows', 'columns' or a string such as '2:4', got {pattern!r}")
    if pattern is None:
        return Pattern()
    if pattern in ("rows", "columns"):
        return Lines(transposed, stacked, pattern == "rows")
    if not (match := re.fullmatch(r"([1-9]\d*):([1-9]\d*)", pattern)):
        raise ValueError(f"pattern must be None, 'rows', 'columns' or 'N:M' such as '2:4', got {pattern!r}")
    n, m = map(int, match.groups())
    if n >= m:
        meant = f"did you mean '{m}:{n}'?" if n > m else "use pattern=None for no pattern"
        raise ValueError(f"pattern 'N:M' keeps N of each M weights, so needs N < M, got {pattern!r}; {meant}")
    return Blocks(transposed, stacked, n, m)


def as_share(name: str, value: Any) -> float:
    """Return a share of zeros."""
    if isinstance(value, int | float) and 1 < value < 100:
        raise ValueError(f"{name} is a share of zeros below 1, got {value!r}; for {value:g}% write {value / 100:g}")
    return checks.number(name, value, 0, 1)


def require_share(name: str, share: float, pattern: Pattern) -> None:
    """Refuse a share of zeros that contradicts the pattern."""
    if isinstance(pattern, Blocks) and abs(share - pattern.share) > 1e-3:
        fixed = f"{pattern.share:.4g}"
        raise ValueError(f"pattern '{pattern.n}:{pattern.m}' fixes {name} at {fixed}, got {share}; pass {fixed}")


def _kth_smallest_slice(slices: list[Tensor], k: int) -> Tensor:
    """Return the k-th smallest of the slices, entry by entry. Each sweep of a bubble sort drops the smallest."""
    for _ in range(k - 1):
        smallest, *others = slices
        slices = []
        for other in others:
            slices.append(smallest.maximum(other))
            smallest = smallest.minimum(other)
    return reduce(torch.minimum, slices)
