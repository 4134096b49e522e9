"""Reductions across the processes that share the rows, and the decisions that the first takes for all.

A sum over the ranks has the same bits on all of them. What a rank computes from it may not, since unlike hardware
rounds differently. So only the first rank's results count, though sharing them waits for the device:

- A `SharedBlock` scores the first rank's coefficients, so numerical code that works on blocks need not know of ranks.
- A value that chooses columns or ends a loop comes through `Problem.decide` in the search, and `Ranks.from_first` in a
  refit. The function that `decide` calls must not sum over the ranks.
- No collective may depend on a rank's own rows, storage or logger.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..._core.devices import medians
from ..._core.sharding import require_group

T = TypeVar("T")

_PIVOTS = 256  # Values that each rank offers in a round of a quantile: three rounds settle millions of rows.
_JUST_UNDER = 1 - 1e-12  # A level errs low, so that rounding cannot pass over a value that just reaches it.


class Ranks:
    """The processes that share the rows. This base class is a single process."""

    is_group = False
    first = True
    size = 1

    def check_device(self, device: torch.device) -> None:
        """Refuse a device for A whose tensors the ranks cannot exchange."""

    def sum_(self, values: Tensor) -> Tensor:
        """Add `values` up over the ranks, in place."""
        return values

    def max_(self, values: Tensor) -> Tensor:
        """Take the largest of `values` over the ranks, in place."""
        return values

    def from_first(self, values: T) -> T:
        """Return the first rank's `values`. Ranks may round differently, so what ends a loop passes through here.

        A tensor, or a tuple of them, must have the same shapes on all ranks, and costs one broadcast. Plain Python
        values may have any size, and cost two.
        """
        return values

    def gather(self, values: Tensor) -> list[Tensor]:
        """Return every rank's `values`, which have one shape."""
        return [values]

    def total(self, count: int, device: torch.device) -> int:
        """Return the sum of a whole number over the ranks."""
        return count

    def agree(self, work: Callable[[], T], summary: Callable[[T], dict[str, Any]] = lambda _: {}) -> T:
        """Return `work()`. If it fails on one rank, or their summaries of it differ, all raise the same error."""
        return work()

    def quantile(self, values: Tensor, shares: Tensor, level: float, equal: bool) -> Tensor:
        """Return the least value with `level` of the weight at or below it. `equal` promises equal shares.

        NaNs are left out; none left gives NaN.
        """
        if equal and level == 0.5:
            return medians(values)
        values, mass = _sorted_mass(values, shares)
        return values[torch.searchsorted(mass[1:], (mass[-1:].double() * (level * _JUST_UNDER)).long())][0]


class GroupRanks(Ranks):
    """The ranks of a process group. Every rank must make the same calls in the same order."""

    is_group = True

    def __init__(self, group: Any) -> None:
        require_group(group)
        self._group, self._rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        self.first, self._source = self._rank == 0, dist.get_global_rank(group, 0)

    def check_device(self, device: torch.device) -> None:
        backends = dist.get_backend_config(self._group)  # Such as "cpu:gloo,cuda:nccl".
        if device.type not in (pair.partition(":")[0] for pair in backends.split(",")):
            raise ValueError(
                f"A is on {device.type}, for which process_group has no backend, only {backends!r}; move A and b to "
                "this rank's device, or use a group that serves theirs, as 'gloo' does the CPU"
            )

    def sum_(self, values: Tensor) -> Tensor:
        return self._reduce(values, dist.ReduceOp.SUM)

    def max_(self, values: Tensor) -> Tensor:
        return self._reduce(values, dist.ReduceOp.MAX)

    def from_first(self, values: Any) -> Any:
        if isinstance(values, Tensor):
            return self._broadcast(values)[0]
        if isinstance(values, tuple) and values and all(isinstance(part, Tensor) for part in values):
            return self._broadcast(*values)
        parcel = [values]
        with torch.inference_mode(False):
            dist.broadcast_object_list(parcel, self._source, self._group)
        return parcel[0]

    def gather(self, values: Tensor) -> list[Tensor]:
        everyone = values.new_zeros(self.size, *values.shape)
        everyone[self._rank] = values
        return list(self.sum_(everyone))

    def total(self, count: int, device: torch.device) -> int:
        return int(self.sum_(torch.tensor([count], dtype=torch.long, device=device)))

    def agree(self, work: Callable[[], T], summary: Callable[[T], dict[str, Any]] = lambda _: {}) -> T:
        report: Any
        try:
            result = work()
            report = summary(result)
        except Exception as error:  # Whatever it is, the other ranks must not be left waiting.
            report = str(error)
        reports: list[Any] = [None] * self.size
        with torch.inference_mode(False):
            dist.all_gather_object(reports, report, self._group)
        for rank, report in enumerate(reports):
            if isinstance(report, str):
                raise ValueError(f"on rank {rank}: {report}")
        for rank, report in enumerate(reports):
            for name, value in report.items():
                if value != reports[0][name]:
                    raise ValueError(
                        f"{name} must be the same on every rank, got {reports[0][name]} on rank 0 "
                        f"and {value} on rank {rank}"
                    )
        return result

    def quantile(self, values: Tensor, shares: Tensor, level: float, equal: bool) -> Tensor:
        # Exact selection: each round, pivots from every rank narrow the interval (low, high] that holds it.
        values, mass = _sorted_mass(values, shares)
        values = values.nan_to_num(math.inf, math.inf)
        wanted = int(int(self.sum_(mass[-1:].clone())) * (level * _JUST_UNDER))
        low, high = -math.inf, math.inf
        while wanted > 0:
            inside = values[(values > low) & (values < high)]
            offers = values.new_full((self.size, _PIVOTS), -math.inf)
            if len(inside):
                offers[self._rank] = inside[torch.arange(_PIVOTS, device=values.device) * len(inside) // _PIVOTS]
            pivots = self.max_(offers).flatten()
            if pivots.isinf().all():
                break
            reached = self.sum_(mass[torch.searchsorted(values, pivots, right=True)]) >= wanted
            low = max(low, float(pivots.masked_fill(reached, -math.inf).max()))
            high = min(high, float(pivots.masked_fill(~reached, math.inf).min()))
        return values.new_full((), high if high < math.inf else math.nan)

    def _broadcast(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        packed = torch.cat([own.flatten().double() for own in tensors])  # Exact for masks and positions too.
        if packed.numel():
            dist.broadcast(packed, self._source, self._group)
        parts = packed.split([own.numel() for own in tensors])
        return tuple(part.view(own.shape).to(own.dtype) for part, own in zip(parts, tensors, strict=True))

    def _reduce(self, values: Tensor, operation: Any) -> Tensor:
        packed = values.contiguous()
        if packed.numel():
            dist.all_reduce(packed, operation, self._group)
        return values if packed is values else values.copy_(packed)


def _sorted_mass(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sorted values, and the share of the weight before each of them followed by the total.

    The shares are added as integers: that is exact in any order, and CUDA has no deterministic running sum of floats.
    """
    values, order = values.sort()
    mass = (shares[order] * 2.0**60).long().masked_fill_(values.isnan(), 0)
    return values, torch.cat([mass.new_zeros(1), mass]).cumsum(0)
