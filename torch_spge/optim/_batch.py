"""Many parameters seen as one flat tensor, so that a step launches few kernels and its maths is written once.

Some work still goes layer by layer: the line search, a selection with a pattern or by layer, and a step while columns
are being chosen.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import private, sharding
from .._core.box import Bound, Box
from .._core.device_box import device_box
from .._core.devices import to_device
from .._core.precision import clear_autocast_cache

Number = float | Tensor  # A scalar that may lie on a device.

# On the CPU a tensor this large gains nothing from company. Elsewhere launches cost more than copies.
_ALONE_ON_CPU = 2**17
# A batch stops growing here, which bounds a step's temporary memory, and on the CPU keeps it in the cache.
_FULL, _FULL_ON_CPU = 2**24, 2**18


def wide(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype in which parameters of `dtype` are computed."""
    return torch.float64 if dtype == torch.float64 else torch.float32


class Batch:
    """Parameters of one device, dtype and sharding.

    Off the CPU several are joined as they lie in memory, since a foreach operation is one kernel only if the strides
    of its tensors match.

    Attributes:
        dtype: That in which they are computed.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self.params, self.dtype = params, wide(params[0].dtype)
        self._sharded = sharding.is_sharded(params[0])
        self._parts = self.local(params)
        self._strides = None
        if len(params) > 1 and (self._sharded or not (params[0].is_cpu or all(map(Tensor.is_contiguous, params)))):
            self._strides = [_dense_strides(part) for part in self._parts]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a joined tensor."""
        return self._parts[0].shape if len(self._parts) == 1 else (sum(part.numel() for part in self._parts),)

    def local(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return this rank's part of one tensor for each parameter."""
        return [sharding.local(tensor) for tensor in tensors] if self._sharded else list(tensors)

    def join(self, tensors: Sequence[Tensor], widen: bool = True) -> Tensor:
        """Return one tensor for each parameter as a single one, widened to float32. It may share their memory."""
        parts = self.local(tensors)
        if self._strides:
            parts = [_in_memory_order(part, strides) for part, strides in zip(parts, self._strides, strict=True)]
        joined = parts[0] if len(parts) == 1 else private.flatten(parts)
        return joined.float() if widen and joined.element_size() < 4 else joined

    def split(self, joined: Tensor) -> list[Tensor]:
        """Return views of `joined`, one for each parameter."""
        if len(self._parts) == 1:
            return [joined]
        if not self._strides:
            return list(private.unflatten(joined, self._parts))
        # This also mends the shape that older releases of torch give an empty shard.
        pieces = zip(private.unflatten(joined, self._parts), self._parts, self._strides, strict=True)
        return [piece.as_strided(part.shape, strides) for piece, part, strides in pieces]

    def write_(self, joined: Tensor, tensors: Sequence[Tensor]) -> None:
        """Copy `joined` into one tensor for each parameter, unless it is that tensor itself."""
        parts = self.local(tensors)
        if joined is not parts[0]:
            dtype = parts[0].dtype
            private.foreach_copy_(parts, self.split(joined if joined.dtype == dtype else joined.to(dtype)))
        clear_autocast_cache()

    def each(self, values: Sequence[Number] | Tensor) -> Number:
        """Return one number for each parameter in the joined layout, or as one number if they are all the same."""
        if not isinstance(values, Tensor) and not any(isinstance(value, Tensor) for value in values):
            if len(set(values)) == 1:
                return values[0]
            if self._parts[0].is_cpu:
                return torch.from_numpy(_repeated(tuple(values), tuple(map(Tensor.numel, self._parts)), self.dtype))
            values = self.vector(values)
        if isinstance(values, Tensor):
            values = [values[place] for place in range(len(values))]
        if all(value is values[0] for value in values):
            return self.placed(values[0])
        pairs = zip(values, self._parts, strict=True)
        return torch.cat([self.placed(value).expand(part.numel()) for value, part in pairs])

    def placed(self, value: Number) -> Tensor:
        """Return a number as a scalar on the batch's device."""
        like = self._parts[0]
        if not isinstance(value, Tensor):
            return like.new_full((), value, dtype=self.dtype)
        is_placed = value.dtype == self.dtype and value.device == like.device
        return value if is_placed else to_device(value.to(self.dtype), like.device)

    def vector(self, values: Sequence[Number]) -> Tensor:
        """Return one number for each parameter as a vector on the batch's device."""
        # A copy from the host would wait for Apple's devices.
        if self._parts[0].is_mps or any(isinstance(value, Tensor) for value in values):
            return torch.stack([self.placed(value) for value in values])
        return to_device(torch.tensor(values, dtype=self.dtype, device="cpu"), self._parts[0].device)

    def numbers(self, vector: Tensor) -> list[Number]:
        """Return the entries of a vector: as floats on the CPU, which reads them for free."""
        return vector.tolist() if vector.is_cpu else [vector[place] for place in range(len(vector))]

    def total(self, value: Tensor) -> Tensor:
        """Complete a sum over the batch with the other ranks' parts."""
        return sharding.all_reduce_(value, self.params[0])

    def box(self, bounds: Box | None) -> Box | None:
        """Return a group's bounds in the joined layout, rounded so that the parameters' dtype stays inside."""
        if bounds is None:
            return None
        lower, upper = device_box(bounds, self._parts[0].device, self.params[0].dtype)
        return self._spread(lower), self._spread(upper)

    def _spread(self, bound: Bound) -> Bound:
        if not isinstance(bound, Tensor):
            return bound
        broadcasts = not bound.ndim or (len(self.params) == 1 and not self._sharded)
        if broadcasts and not sharding.is_sharded(bound):
            return bound.to(wide(bound.dtype))
        parts = zip(self.params, self._parts, strict=True)
        return self.join([_part_of(bound, param).expand(part.shape) for param, part in parts])


def batches(params: Iterable[Tensor]) -> list[Batch]:
    """Divide parameters into batches, in the same way on every rank."""
    kinds: dict[Any, list[list[Tensor]]] = defaultdict(lambda: [[]])
    sizes: dict[Any, int] = defaultdict(int)
    alone = []
    for param in params:
        if (kind := _kind(param)) is None:
            alone.append([param])
            continue
        if sizes[kind] >= (_FULL_ON_CPU if param.is_cpu else _FULL):
            kinds[kind].append([])
            sizes[kind] = 0
        kinds[kind][-1].append(param)
        sizes[kind] += param.numel()
    return [Batch(members) for lists in (alone, *kinds.values()) for members in lists]


def batches_in_order(params: Iterable[Tensor]) -> list[Batch]:
    """Divide parameters into batches without changing their order."""
    return [batch for _, run in groupby(params, _kind) for batch in batches(run)]


def _kind(param: Tensor) -> Any:
    """Return what the parameters of a batch share, or None for one that goes alone."""
    if param.numel() >= (_ALONE_ON_CPU if param.is_cpu else _FULL):
        return None
    return param.device, param.dtype, sharding.layout(param)


@lru_cache(maxsize=4)
def _repeated(values: tuple[float, ...], counts: tuple[int, ...], dtype: torch.dtype) -> np.ndarray:
    """Repeat each value. The thresholds are the same from one selection to the next, and are only read."""
    return np.array(values, np.float64 if dtype == torch.float64 else np.float32).repeat(counts)


def _dense_strides(tensor: Tensor) -> tuple[int, ...]:
    """Return the strides of a tensor without gaps, in this one's order of axes. On the CPU that is the usual order."""
    order = torch.contiguous_format if tensor.is_cpu else torch.preserve_format
    return torch.empty_like(tensor, device="meta", memory_format=order).stride()


def _in_memory_order(tensor: Tensor, strides: tuple[int, ...]) -> Tensor:
    return tensor.permute(sorted(range(tensor.ndim), key=strides.__getitem__, reverse=True))


def _part_of(bound: Tensor, param: Tensor) -> Tensor:
    """Return what broadcasts to this rank's part of `param`."""
    if sharding.is_sharded(bound) and bound.shape == param.shape and sharding.is_sharded(param):
        return sharding.local(sharding.redistributed(bound, param))
    bound = sharding.full_tensor(bound)
    return sharding.shard_of(bound[(None,) * (param.ndim - bound.ndim)], param)
