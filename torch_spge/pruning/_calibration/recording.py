"""Recording one forward pass as a chain of steps: each block's call, and the operations between the blocks.

An argument that depends on no earlier block of the chain is cached. Any other is recomputed on replay, once those
blocks are pruned. The chain ends where the model's control flow depends on such a value, since the model might then
take another path. It also ends before a block that reads an activation which is not among its arguments.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._layers.find import Layer
from .._operations import Operation, contents, tensors_in, tensors_within, version_of
from .calls import PLAIN, Call, StopForward, copied
from .uses import Use, UseObserver


@dataclass(eq=False)
class Step:
    """A call of a block or a function. Its outputs live as long as a later step refers to them."""

    callee: Callable[..., Any]
    call: Call
    outputs: list[Any] | None = None

    def resolved(self) -> Call:
        leaves = [leaf.value() if isinstance(leaf, _Output) else leaf for leaf in self.call.leaves]
        return replace(self.call, leaves=leaves)

    def run(self) -> None:
        call, self.call = self.resolved().copy(), replace(self.call, leaves=[])
        self.outputs = _outputs(call.run_in_place(self.callee), call.leaves)


@dataclass(frozen=True)
class _Output:
    """A reference to one output of an earlier step, which is resolved on replay."""

    step: Step
    index: int

    def value(self) -> Any:
        assert self.step.outputs is not None
        return self.step.outputs[self.index]


class _Record(NamedTuple):
    """What a value is recorded as: a copy, an `_Output` or `_UNREPLAYABLE`. It is valid until `_state` changes."""

    state: Any
    recorded_as: Any


_UNREPLAYABLE = object()  # This marks a value that depends on the chain in a way that cannot be replayed.


def record_chain(
    module: nn.Module, call: Call, blocks: Collection[nn.Module], wanted: set[nn.Module], others: list[Layer]
) -> list[Step]:
    """Return the steps from the first wanted block to the last that can be replayed, or to a use of the `others`."""

    def end(_: Use) -> None:
        raise StopForward

    with ExitStack() as stack:
        recorder = stack.enter_context(_Recorder(call, wanted))
        for block in blocks:
            # The recorder's hooks are outermost, so that the user's own hooks run again when the block is replayed.
            stack.enter_context(block.register_forward_pre_hook(recorder.enter, with_kwargs=True, prepend=True))
            stack.enter_context(block.register_forward_hook(recorder.leave))
        if others:
            stack.enter_context(UseObserver(others, call.padding, end))
        call.run(module)
    return recorder.chain


class _Recorder(TorchFunctionMode):
    """The hooks of `record_chain`."""

    def __init__(self, call: Call, wanted: set[nn.Module]) -> None:
        self.chain: list[Step] = []  # The chain has the steps up to the last wanted block that has returned.
        self._steps: list[Step] = []
        self._padding, self._wanted, self._remaining = call.padding, wanted, set(wanted)
        self._depth, self._is_paused = 0, False
        self._arguments: list[Any] = []  # These are the arguments of the block that is running.
        # Each activation maps to the step that produced it, or that was last given it.
        self._producers = private.weak_tensor_dictionary()
        self._dependent = private.weak_tensor_dictionary()  # These tensors depend on a block of the chain.
        # All other values are cached by id. Each is held too, so that its id is not reused.
        self._cached: dict[int, tuple[Any, _Record]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        if self._is_paused:
            return operation.run()
        operands = operation.operands
        block = self._steps[-1] if self._steps and self._depth else None
        if block and any(self._producers.get(operand, block) is not block for operand in operands):
            raise StopForward
        is_between = not block and any(map(self._depends, operands))
        call = self._recorded(args, operation.kwargs) if is_between else None
        result = operation.run()
        if not operation.reads_values(result):
            return result
        outputs = list(tensors_in(result))
        produced = [output for output in outputs if not any(output is operand for operand in operands)]
        for tensor in produced:
            self._producers[tensor] = block
        if block or is_between:
            written = operands[:1] if operation.is_write else list(tensors_in(operation.kwargs.get("out")))
            for tensor in (*produced, *written, *tensors_in([private.view_base(tensor) for tensor in written])):
                self._dependent[tensor] = _Record(None, _UNREPLAYABLE)
        if is_between and operation.name != "setitem":
            if not outputs or not all(output.is_floating_point() for output in outputs):
                raise StopForward
            if call is not None:
                self._steps.append(Step(func, call))
                self._record_outputs(private.pytree().tree_leaves(result))
        return result

    def enter(self, block: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._depth += 1
        if self._depth > 1 or not (self._steps or block in self._wanted):
            return
        with self._paused():
            call = self._recorded(args, kwargs)
        attributes = (value for inner in block.modules() for value in vars(inner).values())
        holds_activation = any(isinstance(value, Tensor) and value in self._producers for value in attributes)
        if call is None or holds_activation or (block in self._wanted and block not in self._remaining):
            raise StopForward
        self._steps.append(Step(block, call))
        self._arguments = private.pytree().tree_leaves((args, kwargs))
        for tensor in tensors_within(self._arguments):
            self._producers[tensor] = self._steps[-1]

    def leave(self, block: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        self._depth -= 1
        if self._depth or not self._steps:
            return
        with self._paused():
            self._record_outputs(_outputs(output, self._arguments))
        self._arguments = []
        if block in self._wanted:
            self.chain = list(self._steps)
            self._remaining.remove(block)
        if not self._remaining:
            raise StopForward

    @contextmanager
    def _paused(self) -> Iterator[None]:
        """Stop recording for a while, since a hook's own operations are not the model's."""
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    def _record_outputs(self, outputs: list[Any]) -> None:
        """Record these values as the outputs of the last step."""
        for index, leaf in enumerate(outputs):
            if not isinstance(leaf, PLAIN):
                record = _Record(_state(leaf), _Output(self._steps[-1], index))
                if isinstance(leaf, Tensor):
                    self._dependent[leaf] = record
                else:
                    self._cached[id(leaf)] = leaf, record

    def _depends(self, tensor: Tensor) -> bool:
        base = private.view_base(tensor)
        return tensor in self._dependent or (base is not None and base in self._dependent)

    def _recorded(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call | None:
        """Return a call with these arguments that can be replayed, or None if one of them cannot be."""
        leaves, structure = private.pytree().tree_flatten((args, kwargs))
        recorded = [self._record_argument(leaf) for leaf in leaves]
        return None if any(leaf is _UNREPLAYABLE for leaf in recorded) else Call(recorded, structure, self._padding)

    def _record_argument(self, leaf: Any) -> Any:
        """Return what to record for one argument: itself, a cached copy, an `_Output` or `_UNREPLAYABLE`."""
        if isinstance(leaf, PLAIN):
            return leaf
        if isinstance(leaf, Tensor) and leaf in self._dependent:
            record = self._dependent[leaf]
            return record.recorded_as if record.state == _state(leaf) else _UNREPLAYABLE
        if id(leaf) not in self._cached or self._cached[id(leaf)][1].state != _state(leaf):
            if any(map(self._depends, tensors_within(leaf))):
                return _UNREPLAYABLE
            self._cached[id(leaf)] = leaf, _Record(_state(leaf), copied(leaf, self._padding))
        return self._cached[id(leaf)][1].recorded_as


def _outputs(result: Any, arguments: list[Any]) -> list[Any]:
    """Return a block's results, and then the objects among its arguments, such as a cache that it may have filled."""
    return [
        *private.pytree().tree_leaves(result),
        *(leaf for leaf in arguments if not isinstance(leaf, (Tensor, *PLAIN))),
    ]


def _state(value: Any) -> list[Any]:
    """Return a fingerprint of a value, which changes whenever the value does."""
    return [leaf if isinstance(leaf, int | float | str) else (id(leaf), version_of(leaf)) for leaf in contents(value)]
