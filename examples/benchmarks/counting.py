"""Counting what would cost time or memory on a GPU: reads back to the host, kernel launches and bytes."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

# Operations whose result, or its shape, the host must wait for.
_READS = {
    "item",
    "_local_scalar_dense",
    "is_nonzero",
    "equal",
    "nonzero",
    "masked_select",
    "_unique2",
    "_linalg_check_errors",
}
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "lift_fresh", "_unsafe_view", "unflatten_dense_tensors"}


@dataclass
class Counts:
    """A launch is an operator that computes. One foreach call counts once."""

    reads: int = 0
    launches: int = 0


class _Mode(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = func.overloadpacket.__name__, func(*args, **kwargs or {})
        masked = (
            name.startswith("index")
            and isinstance(args[1], list | tuple)
            and any(i is not None and i.dtype == torch.bool for i in args[1])
        )
        if name in _READS or masked:
            self.counts.reads += 1
        elif name not in _FREE and not (func.is_view and not (name == "to" and result is not args[0])):
            self.counts.launches += 1
        return result


@contextmanager
def counting() -> Iterator[Counts]:
    """Count inside the block, with tensors that deny being on the CPU so that the code takes its paths for a GPU."""
    counts = Counts()

    def counted(method: Any) -> Any:
        def read(*args: Any) -> Any:
            counts.reads += 1
            return method(*args)

        return read

    with ExitStack() as stack:
        stack.enter_context(patch.object(Tensor, "is_cpu", False))
        for name in ("tolist", "numpy"):  # On the CPU these never reach the dispatcher.
            stack.enter_context(patch.object(Tensor, name, counted(getattr(Tensor, name))))
        stack.enter_context(_Mode(counts))
        yield counts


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
