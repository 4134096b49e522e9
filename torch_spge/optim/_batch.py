"""Many parameters seen as one flat tensor, so that a step launches few kernels and its maths is written once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from .._core import sharding
from .._core.box import Bound, Box, round_inwards

# On the CPU a tensor this large gains nothing from company. Elsewhere launches cost more than copies.
_ALONE_ON_CPU = 2**14
# A batch stops growing here, which bounds a step's temporary memory.
_FULL = 2**24


def wide(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype in which parameters of `dtype` are computed."""
    return torch.float64 if dtype == torch.float64 else torch.float32


class Batch:
    """Parameters of one device, dtype and sharding."""

    def __init__(self, params: list[Tensor]) -> None:
        self.params = params
        self._sharded = sharding.is_sharded(params[0])
        self._parts = self.local(params)

    def local(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return this rank's part of one tensor for each parameter."""
        return [sharding.local(tensor) for tensor in tensors] if self._sharded else list(tensors)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return one tensor for each parameter as a single one of at least float32. It may share their memory."""
        parts = self.local(tensors)
        joined = parts[0] if len(parts) == 1 else _flatten_dense_tensors(parts)
        return joined if joined.element_size() >= 4 else joined.float()

    def split(self, joined: Tensor) -> list[Tensor]:
        """Return views of `joined`, one for each parameter."""
        return [joined] if len(self._parts) == 1 else list(_unflatten_dense_tensors(joined, self._parts))

    def write_(self, joined: Tensor, *destinations: Sequence[Tensor]) -> None:
        """Copy `joined` into each list of tensors."""
        dtype = destinations[0][0].dtype
        parts = self.split(joined if joined.dtype == dtype else joined.to(dtype))
        for tensors in destinations:
            torch._foreach_copy_(self.local(tensors), parts)

    def each(self, values: Sequence[Any]) -> Any:
        """Return one number for each parameter in the joined layout, or as one number if they are all the same."""
        if len(values) == 1:
            return values[0]
        if not isinstance(values[0], Tensor):
            if len(set(values)) == 1:
                return values[0]
            values = [self._parts[0].new_full((), value, dtype=wide(self.params[0].dtype)) for value in values]
        return torch.cat([value.expand(part.numel()) for value, part in zip(values, self._parts, strict=True)])

    def total(self, value: Tensor) -> Tensor:
        """Complete a sum over the batch with the other ranks' parts."""
        return sharding.reduce_(value, self.params[0])

    def box(self, bounds: Box | None) -> Box | None:
        """Return a group's bounds in the joined layout, rounded so that the parameters' dtype stays inside."""
        if bounds is None:
            return None
        lower, upper = round_inwards(bounds, self.params[0].dtype)
        return self._spread(lower), self._spread(upper)

    def _spread(self, bound: Bound) -> Bound:
        if not isinstance(bound, Tensor):
            return bound
        bound = sharding.whole(bound).to(self.params[0].device)
        return self.join([sharding.share(bound.expand(param.shape), param) for param in self.params])


def batches(params: Iterable[Tensor]) -> list[Batch]:
    """Divide parameters into batches, in the same way on every rank."""
    kinds: dict[Any, list[list[Tensor]]] = defaultdict(lambda: [[]])
    sizes: dict[Any, int] = defaultdict(int)
    alone = []
    for param in params:
        size = param.numel()
        if size >= (_ALONE_ON_CPU if param.is_cpu else _FULL):
            alone.append([param])
            continue
        kind = param.device, param.dtype, sharding.layout(param)
        if sizes[kind] >= _FULL:
            kinds[kind].append([])
            sizes[kind] = 0
        kinds[kind][-1].append(param)
        sizes[kind] += size
    return [Batch(members) for lists in (alone, *kinds.values()) for members in lists]
