"""Reductions over the rows of a problem, in one process or across several."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_PIVOTS = 256  # Values that each rank offers in a round of the median: three rounds settle millions of rows.


class Ranks:
    """The processes that share the rows. This base class is a single process."""

    first = True

    def sum_(self, values: Tensor) -> Tensor:
        """Add `values` up over the ranks, in place."""
        return values

    def max_(self, values: Tensor) -> Tensor:
        """Take the largest of `values` over the ranks, in place."""
        return values

    def copy_first_(self, values: Tensor) -> Tensor:
        """Overwrite `values` with the first rank's."""
        return values

    def agree(self, work: Callable[[], T], summary: Callable[[T], dict[str, Any]] = lambda _: {}) -> T:
        """Return `work()`. If it fails on one rank, or their summaries of it differ, all raise the same error."""
        return work()

    def median(self, values: Tensor, shares: Tensor, equal: bool) -> Tensor:
        """Return the least value with half the weight at or below it. NaNs are left out; none left gives NaN."""
        if equal:
            return values.nanmedian()
        values, mass = _sorted_mass(values, shares)
        return values[torch.searchsorted(mass[1:], mass[-1:] // 2)][0]


class GroupRanks(Ranks):
    """The ranks of a process group. Every rank must make the same calls in the same order."""

    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise ValueError(f"process_group must be a group with this rank in it, such as group.WORLD; got {group!r}")
        self._group, self._rank, self._size = group, dist.get_rank(group), dist.get_world_size(group)
        self.first = self._rank == 0

    def sum_(self, values: Tensor) -> Tensor:
        return self._reduce(values, dist.ReduceOp.SUM)

    def max_(self, values: Tensor) -> Tensor:
        return self._reduce(values, dist.ReduceOp.MAX)

    def copy_first_(self, values: Tensor) -> Tensor:
        dist.broadcast(values, dist.get_global_rank(self._group, 0), self._group)
        return values

    def agree(self, work: Callable[[], T], summary: Callable[[T], dict[str, Any]] = lambda _: {}) -> T:
        report: Any
        try:
            result = work()
            report = summary(result)
        except Exception as error:  # Whatever it is, the other ranks must not be left waiting.
            report = str(error)
        reports: list[Any] = [None] * self._size
        with torch.inference_mode(False):
            dist.all_gather_object(reports, report, self._group)
        for rank, report in enumerate(reports):
            if isinstance(report, str):
                raise ValueError(f"on rank {rank}: {report}")
        for rank, report in enumerate(reports):
            for name in (name for name in report if report[name] != reports[0][name]):
                raise ValueError(
                    f"{name} must be the same on every rank, got {reports[0][name]} on rank 0 "
                    f"and {report[name]} on rank {rank}"
                )
        return result

    def median(self, values: Tensor, shares: Tensor, equal: bool) -> Tensor:
        # Exact selection: each round, pivots from every rank narrow the interval (low, high] that holds the median.
        values, mass = _sorted_mass(values, shares)
        values = values.nan_to_num(math.inf, math.inf)
        half = self.sum_(mass[-1:].clone()) // 2
        low, high = -math.inf, math.inf
        while half > 0:
            inside = values[(values > low) & (values < high)]
            offers = values.new_full((self._size, _PIVOTS), -math.inf)
            if len(inside):
                offers[self._rank] = inside[torch.arange(_PIVOTS, device=values.device) * len(inside) // _PIVOTS]
            pivots = self.max_(offers).flatten()
            if pivots.isinf().all():
                break
            reached = self.sum_(mass[torch.searchsorted(values, pivots, right=True)]) >= half
            low = max(low, float(pivots.masked_fill(reached, -math.inf).max()))
            high = min(high, float(pivots.masked_fill(~reached, math.inf).min()))
        return values.new_full((), high if high < math.inf else math.nan)

    def _reduce(self, values: Tensor, operation: Any) -> Tensor:
        packed = values.contiguous()
        if packed.numel():
            dist.all_reduce(packed, operation, self._group)
        return packed if packed is values else values.copy_(packed)


class Rows:
    """This rank's rows of positive weight.

    Attributes:
        kept: Their positions in A, or None for all.
        shares: Their weights, which add up to 1 over all ranks.
        count: The number of rows on all ranks.
        effective: The number of equal rows that would give as precise a mean.
    """

    def __init__(self, ranks: Ranks, m: int, weights: Tensor | None, device: torch.device) -> None:
        self.ranks, self.weighted = ranks, weights is not None
        self.kept = None if weights is None or bool(weights.all()) else weights.nonzero()[:, 0]
        if weights is None:
            weights = torch.ones(m, dtype=torch.float64, device=device)
        else:
            weights = self.select(weights) / self.largest(weights)
        sums = torch.stack([weights.new_full((), len(weights)), weights.sum(), weights.square().sum()])
        count, total, squares = ranks.sum_(sums).tolist()
        if not count:
            raise ValueError(
                "sample_weight is all zero; give at least one row a positive weight"
                if self.weighted
                else "A has no rows (0 samples); pass at least one"
            )
        self.count, self.effective, self.shares = int(count), total**2 / squares, weights / total

    def select(self, values: Tensor) -> Tensor:
        """Return the kept rows of `values`, whose last dimension runs over A's rows."""
        return values if self.kept is None else values.index_select(-1, self.kept)

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted mean over the last dimension."""
        return self.ranks.sum_(values @ self.shares)

    def largest(self, values: Tensor) -> Tensor:
        """Return the maximum over the last dimension, or 0 on a rank without rows."""
        return self.ranks.max_(values.amax(-1) if values.shape[-1] else values.sum(-1))

    def median(self, values: Tensor) -> Tensor:
        """Return the weighted median of the values that are not NaN."""
        return self.ranks.median(values, self.shares, not self.weighted)


def _sorted_mass(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sorted values, and the share of the weight before each of them followed by the total.

    The shares are added as integers: that is exact in any order, and CUDA has no deterministic running sum of floats.
    """
    values, order = values.sort()
    mass = (shares[order] * 2.0**60).long().masked_fill_(values.isnan(), 0)
    return values, torch.cat([mass.new_zeros(1), mass]).cumsum(0)
