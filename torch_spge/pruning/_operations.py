"""Running a model so that a `TorchFunctionMode` sees each operation, and inspecting operations and their values.

Module hooks would miss a weight that a parent reads, and an input that a layer pads. `torch.export` and `torch.fx` need
a graph without decisions on values, which routed experts do not have. The autograd graph, which Torch-Pruning reads,
shows which channels are coupled, but not which are constant, nor their values.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._core import private
from .._core.modes import evaluating
from .._core.settings import SharedSetting

# These operations only select or rearrange the entries of their first argument.
_REINDEXING = {
    *("getitem", "select", "narrow", "index_select", "chunk", "split", "split_with_sizes", "unbind"),
    *("t", "T", "mT", "transpose", "swapaxes", "permute", "movedim", "expand", "expand_as", "repeat_interleave"),
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"),
}
# These operations write in place, as do those whose names end in one underscore, such as `add_`.
_WRITES = {"__set__", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
# These operations read a tensor's values without returning a tensor.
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
        # Tensors outside inference mode have a version counter, which shows whether an activation was changed in place.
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
    """Return the module inside the wrappers of torch and peft, whose own `forward` takes only `*args, **kwargs`."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    if (original := private.compiled_original(model)) is not None:
        return unwrapped(original)
    return unwrapped(model.get_base_model()) if hasattr(type(model), "get_base_model") else model


def inherits_from(module: nn.Module, class_name: str) -> bool:
    """Whether the module's class or one of its bases has this name. This avoids importing the class's library."""
    return any(kind.__name__ == class_name for kind in type(module).__mro__)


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
        """The function's name without its underscores, so that `relu`, `relu_` and `Tensor.relu` have the same name."""
        function: Any = self.function
        is_property = function.__name__ in ("__get__", "__set__")
        name = function.__self__.__name__ if is_property else function.__name__
        return name.partition(".")[0].strip("_")

    @property
    def operands(self) -> list[Tensor]:
        # The other argument of `deepcopy` is its memo, which is full of half-built objects.
        if self.name == "deepcopy":
            return [self.args[0]]
        return list(tensors_in((self.args, self.kwargs)))

    @property
    def is_reindexing(self) -> bool:
        """Whether it only selects or rearranges the entries of `args[0]`."""
        return self.name in _REINDEXING and bool(self.args) and not isinstance(self.args[-1], torch.dtype)

    @property
    def is_write(self) -> bool:
        """Whether it changes its first argument."""
        name = self.function.__name__
        return name in _WRITES or (name.endswith("_") and not name.endswith("__")) or bool(self.kwargs.get("inplace"))

    def argument(self, index: int, name: str, default: Any = None) -> Any:
        """Return an argument, whether it was passed at this position or by this name."""
        return self.args[index] if index < len(self.args) else self.kwargs.get(name, default)

    def run(self) -> Any:
        return self.function(*self.args, **self.kwargs)

    def outputs(self, result: Any) -> list[Tensor]:
        """Return the tensors in the result, or the tensor that was assigned to by `setitem`, which returns None."""
        return list(tensors_in(self.args[0] if self.name == "setitem" else result))

    def reindex(self, labels: Tensor) -> list[Tensor]:
        """Apply this reindexing operation to `labels`, of the shape of `args[0]`, to show where each entry goes."""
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
    """Yield the leaves of nested containers and of objects' attributes. Callables, such as modules, are leaves."""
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
    """Return the tensors that a value holds. Unlike `tensors_in`, this also searches the attributes of objects."""
    return [item for item in contents(value) if isinstance(item, Tensor)]


def version_of(value: Any) -> int | None:
    """Return a tensor's count of in-place writes, or None for an inference tensor or any other value."""
    return private.version(value) if isinstance(value, Tensor) and not value.is_inference() else None


def is_number(value: Any) -> bool:
    """Whether the value is a Python or NumPy scalar other than a bool."""
    return isinstance(value, Number) and not isinstance(value, bool)


def at_least_float32(tensor: Tensor) -> Tensor:
    """Return a half-precision tensor in float32, and a wider one as it is."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))
