"""Counting what would cost time or memory on a GPU: reads back to the host, kernel launches and bytes."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from examples.benchmarks.tools.pretend_gpu import PretendGpu

# Operations whose result, or its shape, the host must wait for.
_READS = {
    *("item", "_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_consecutive", "nanmedian", "_sparse_mm", "_sparse_sparse_matmul"),
    *("_linalg_check_errors", "linalg_svd", "_linalg_svd", "linalg_eigvalsh", "_linalg_eigh"),
}
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "lift_fresh", "_unsafe_view", "unflatten_dense_tensors"}
_SECTOR = 32  # The fewest bytes that a GPU reads at once.


@dataclass
class Counts:
    """What a GPU would pay for.

    Attributes:
        reads: The times that the host waits: for a value, for a shape, or for a copy from memory that is not pinned.
        launches: The operators that compute. One foreach call counts once.
        moved: The bytes that those read and write, as if there were no cache.
        sent: The bytes that cross the bus, either way.
    """

    reads: int = 0
    launches: int = 0
    moved: int = 0
    sent: int = 0


class _Operators(TorchDispatchMode):
    def __init__(self, counts: Counts, is_there: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.counts, self._is_there = counts, is_there

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = func.overloadpacket.__name__, func(*args, **kwargs or {})
        given = _tensors(args)
        if given and not any(map(self._is_there, given)):
            return result
        is_masked = name.startswith("index") and isinstance(args[1], list | tuple)
        is_masked = is_masked and any(own.dtype == torch.bool for own in _tensors(args[1]))
        is_copy = name in ("to", "contiguous") and result is not args[0]
        if name in _READS or is_masked or (name == "repeat_interleave" and "output_size" not in (kwargs or {})):
            self.counts.reads += 1
        elif name not in _FREE and (is_copy or not func.is_view):
            self.counts.launches += 1
            self.counts.moved += _bytes_moved(name, [own for own in given if self._is_there(own)], _tensors(result))
        return result


class _Calls(TorchFunctionMode):
    """Counts the copies between the host and the device. On the CPU, the dispatcher sees none as such."""

    def __init__(self, counts: Counts, is_there: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.counts, self._is_there = counts, is_there

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, counts = kwargs or {}, self.counts
        name, result = func.__name__, func(*args, **kwargs)
        if name in ("tolist", "numpy", "new_tensor"):
            counts.reads += self._is_there(args[0])
        elif name in ("tensor", "as_tensor") and not isinstance(args[0], Tensor):
            counts.reads += kwargs.get("device") not in (None, "cpu") and self._is_there(result)
        elif name in ("__getitem__", "__setitem__"):  # A list is made a tensor.
            indices = args[1] if isinstance(args[1], tuple) else args[1:2]
            counts.reads += self._is_there(args[0]) and any(isinstance(own, list) and bool(own) for own in indices)
        elif name in ("to", "cpu", "copy_"):
            source, target = (args[1], args[0]) if name == "copy_" else (args[0], result)
            if self._is_there(source) != self._is_there(target):
                counts.reads += not kwargs.get("non_blocking")
                counts.sent += target.nbytes
        return result


@contextmanager
def counting(gpu: PretendGpu | None = None) -> Iterator[Counts]:
    """Count inside the block, for the tensors on a pretended GPU.

    Without one, all tensors count, and deny being on the CPU so that the code takes its paths for a GPU.
    """
    counts, is_there = Counts(), gpu.has if gpu else lambda _: True
    before = gpu.event_waits if gpu else 0
    with (
        nullcontext() if gpu else patch.object(Tensor, "is_cpu", False),
        _Calls(counts, is_there),
        _Operators(counts, is_there),
    ):
        yield counts
    counts.reads += gpu.event_waits - before if gpu else 0


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor) and leaf.layout == torch.strided]


def _bytes_moved(name: str, given: list[Tensor], results: list[Tensor]) -> int:
    def distinct(tensor: Tensor) -> int:
        return (
            math.prod(size for size, step in zip(tensor.shape, tensor.stride(), strict=True) if step) * tensor.itemsize
        )

    written = sum(map(distinct, results))
    if name in ("gather", "index", "index_select"):  # They read only what they return.
        return written + (results[0].numel() * _SECTOR if name == "gather" else written)
    if name.startswith("new_") or name.endswith("_like"):
        return written
    read = [own for own in given if not (name == "copy_" and own is results[0])]
    return written + sum({id(own): distinct(own) for own in read}.values())


class _Allocations(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.peak, self._held = 0, WeakIdKeyDictionary()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        given = [leaf.untyped_storage() for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, Tensor)):
            if not any(storage is other for other in given):
                self._held[storage] = storage.nbytes()
        self.peak = max(self.peak, sum(self._held.values()))
        return result


def temporary_bytes(call: Callable[[], Any]) -> int:
    """Return the most that the tensors made by `call` hold at once. A kernel's own workspace is not seen."""
    with _Allocations() as allocations:
        call()
    return allocations.peak
