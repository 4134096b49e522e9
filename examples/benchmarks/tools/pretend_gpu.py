"""The CPU, passing itself off as a GPU. It has every kernel, unlike the lazy device, and is as strict about mixing."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

GPU = torch.device("cuda", 0)
# These take tensors of both devices. An index may lie on the host, and `to` and its like only look at the other.
MIXING = {"to", "copy_", "_foreach_copy_", "type_as", "view_as", "expand_as", "_has_compatible_shallow_copy_type"}
INDEXING = {"__getitem__", "__setitem__", "index_put_"}


def memory(tensor: Tensor) -> Any:
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def is_device(value: Any) -> bool:
    return isinstance(value, torch.device) or (isinstance(value, str) and value.partition(":")[0] in ("cpu", "cuda"))


class Stream:
    """It runs its work at once, and keeps a vector clock of what a real one would know to be done. So does the host."""

    def __init__(self, gpu: "PretendGpu") -> None:
        self._gpu, self.clock = gpu, Counter[Stream]()

    def record_event(self) -> "Event":
        return Event(self._gpu, self.clock.copy())

    def wait_event(self, event: "Event") -> None:
        self.clock |= event.clock


class Event(NamedTuple):
    gpu: "PretendGpu"
    clock: Counter[Stream]

    def synchronize(self) -> None:
        self.gpu.host.wait_event(self)
        self.gpu.event_waits += 1


class PretendGpu(TorchFunctionMode):
    """Inside it a tensor that is sent to "cuda" says that it is there, and so does all that is made from it."""

    def __init__(self) -> None:
        super().__init__()
        self.there, self.pinned, self.event_waits = WeakIdKeyDictionary(), WeakIdKeyDictionary(), 0
        self.host, self.stream = Stream(self), Stream(self)

    def has(self, tensor: Tensor) -> bool:
        return memory(tensor) in self.there

    @contextmanager
    def card(self, free: float = 8e10) -> Iterator["PretendGpu"]:
        """Enter the mode, and let `torch.cuda` find a GPU with streams and so many free bytes."""
        answers = {
            "is_available": lambda: True,
            "get_device_name": lambda _: "a pretended GPU",
            "mem_get_info": lambda _: (free, free),
            "memory_allocated": lambda _: 0,
            "memory_reserved": lambda _: 0,
            "get_per_process_memory_fraction": lambda _: 1.0,
            "Stream": lambda _: Stream(self),
            "current_stream": lambda _: self.stream,
            "stream": lambda stream: patch.object(self, "stream", stream),
        }
        with patch.multiple(torch.cuda, **answers), self:
            yield self

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        is_there = any(map(self.has, tensors))
        if is_there and name in ("device", "is_cpu", "is_cuda"):
            return {"device": GPU, "is_cpu": False, "is_cuda": True}[name]
        if is_there and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("a tensor on the GPU cannot be converted to NumPy")
        if is_there and name not in MIXING | {"__set__"}:
            self.refuse_mixing(name, tensors, args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.moved(name, func, args, kwargs)
        if kwargs.get("device") is not None:
            is_there = torch.device(kwargs["device"]).type == "cuda"
            kwargs = kwargs | {"device": "cpu"} if is_there else kwargs
            if is_there and (generator := kwargs.get("generator")) is not None:
                raise RuntimeError(f"{name} on the GPU got a generator of {generator.device}")
        result = func(*args, **{key: value for key, value in kwargs.items() if key != "pin_memory"})
        if kwargs.get("pin_memory"):
            self.pinned[memory(result)] = None
        if name in ("as_tensor", "asarray") and tensors and is_there != self.has(tensors[0]):
            result = result.clone()
        if is_there and not name.endswith("copy_"):
            self.mark(result)
        return result

    def refuse_mixing(self, name: str, tensors: list[Tensor], args: Any) -> None:
        if name in INDEXING and self.has(args[0]):
            is_scattering = name == "__setitem__" and any(torch.is_tensor(leaf) for leaf in tree_leaves(args[1]))
            tensors = [value for value in args[2:] if torch.is_tensor(value)] if is_scattering else []
        if any(tensor.ndim and not self.has(tensor) for tensor in tensors):
            raise RuntimeError(f"{name} got tensors on both the CPU and the GPU")

    def moved(self, name: str, func: Any, args: Any, kwargs: Any) -> Tensor:
        source, *options = args
        was_there = is_there = self.has(source)
        for option in (name, *options, kwargs.get("device")):
            if is_device(option) or torch.is_tensor(option):
                is_there = self.has(option) if torch.is_tensor(option) else torch.device(option).type == "cuda"
        options, kwargs = tree_map(lambda leaf: "cpu" if is_device(leaf) else leaf, (options, kwargs))
        result = source if name == "cuda" else func(source, *options, **kwargs)
        result = result.clone() if result is source and is_there != was_there else result
        return self.mark(result) if is_there else result

    def mark(self, result: Any) -> Any:
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor):
                self.there[memory(leaf)] = None
        return result
