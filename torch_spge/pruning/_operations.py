"""Running a model so that a `TorchFunctionMode` sees each of its operations, and making sense of them."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._core import private
from .._core.modes import evaluating
from .._core.settings import SharedSetting

# Operations that only select or rearrange the entries of their first argument.
_MOVES = {
    *("getitem", "select", "narrow", "index_select", "chunk", "split", "split_with_sizes", "unbind"),
    *("t", "T", "mT", "transpose", "swapaxes", "permute", "movedim", "expand", "expand_as", "repeat_interleave"),
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"),
}
_WRITES = {"__set__", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}  # Beside those like `add_`.
# Those that read a tensor's values without returning a tensor.
_READS = {
    *("item", "tolist", "numpy", "array", "bool", "int", "float", "index"),
    *("equal", "allclose", "is_nonzero", "setitem"),
}
_uncompiled = SharedSetting(lambda: torch.compiler.set_stance("force_eager"))


@contextmanager
def inference(model: nn.Module) -> Iterator[None]:
    """Run in eval mode, without gradients, and without compiled code, which would hide its operations."""
    with ExitStack() as stack:
        stack.enter_context(evaluating(model))
        if private.is_compiler_loaded():
            stack.enter_context(_uncompiled)
        # Ordinary tensors count their writes, which tells whether an activation was changed in place.
        stack.enter_context(torch.inference_mode(any(param.is_inference() for param in model.parameters())))
        stack.enter_context(torch.no_grad())
        yield


def refuse_exported(model: nn.Module, caller: str) -> None:
    """Refuse a module of `torch.export`, whose layers are gone and whose sizes are written into its graph."""
    if hasattr(model, "range_constraints"):
        raise ValueError(
            f"model comes from torch.export, so it has no layers; call {caller} first, and export afterwards"
        )


def unwrapped(model: Any) -> nn.Module:
    """Return the module inside the wrappers of torch and peft, whose own signatures say nothing."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    if (original := private.compiled_original(model)) is not None:
        return unwrapped(original)
    return unwrapped(model.get_base_model()) if hasattr(type(model), "get_base_model") else model


class PassThrough(TorchFunctionMode):
    """A mode that changes no operation. Torch's transformers avoid their fused kernels under any mode."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*args, **kwargs or {})


@dataclass(frozen=True)
class Operation:
    """One call of a torch function or a tensor's method."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def name(self) -> str:
        """The function's name without its underscores, so that `relu`, `relu_` and `Tensor.relu` are all one."""
        function: Any = self.function
        is_property = function.__name__ in ("__get__", "__set__")
        name = function.__self__.__name__ if is_property else function.__name__
        return name.partition(".")[0].strip("_")

    @property
    def operands(self) -> list[Tensor]:
        if self.name == "deepcopy":  # Its other argument is full of half-built objects.
            return [self.args[0]]
        return list(tensors_in((self.args, self.kwargs)))

    @property
    def is_move(self) -> bool:
        """Whether it only selects or rearranges the entries of `args[0]`."""
        return self.name in _MOVES and bool(self.args) and not isinstance(self.args[-1], torch.dtype)

    @property
    def is_write(self) -> bool:
        """Whether it changes its first argument."""
        name = self.function.__name__
        return name in _WRITES or (name.endswith("_") and not name.endswith("__")) or bool(self.kwargs.get("inplace"))

    def argument(self, place: int, name: str, default: Any = None) -> Any:
        """Return an argument, however it was passed."""
        return self.args[place] if place < len(self.args) else self.kwargs.get(name, default)

    def run(self) -> Any:
        return self.function(*self.args, **self.kwargs)

    def moved(self, labels: Tensor) -> list[Tensor]:
        """Return where a move puts each entry, by making it on labels of its first argument's shape."""
        if self.name == "view":  # The labels' strides may not allow a view.
            return [labels.reshape(*self.args[1:], *self.kwargs.values())]
        if self.name == "view_as":
            return [labels.reshape(self.operands[1].shape)]
        return list(tensors_in(self.function(labels, *self.args[1:], **self.kwargs)))

    def reads_values(self, result: Any) -> bool:
        """Whether it used its operands' values, and not just their shapes, types or devices."""
        return self.name in _READS or any(True for _ in tensors_in(result))


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield the tensors in nested lists, tuples and mappings."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)


def contents(value: Any) -> Iterator[Any]:
    """Yield all that a value holds, also in the attributes of its objects. Modules and functions stay closed."""
    waiting, opened = [value], set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, Tensor) or callable(item):
            yield item
        elif id(item) not in opened:
            parts = item if isinstance(item, Mapping | list | tuple | set | deque) else _attributes(item)
            if parts is None:
                yield item
            else:
                opened.add(id(item))
                waiting += parts.values() if isinstance(parts, Mapping) else parts


def _attributes(item: Any) -> Mapping[str, Any] | None:
    if slots := getattr(item, "__slots__", None):
        return {name: getattr(item, name, None) for name in slots} | getattr(item, "__dict__", {})
    return getattr(item, "__dict__", None)


def tensors_within(value: Any) -> list[Tensor]:
    """Return the tensors among a value's contents."""
    return [item for item in contents(value) if isinstance(item, Tensor)]


def writes(value: Any) -> int | None:
    """Return how often a tensor has been written to, if it counts that."""
    return private.version(value) if isinstance(value, Tensor) and not value.is_inference() else None
