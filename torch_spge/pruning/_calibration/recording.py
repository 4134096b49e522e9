"""Recording one pass as a chain of steps: each block's call, and the operations between the blocks.

An argument that no earlier block of the chain had a part in is kept as it is. Any other is worked out again, once those
blocks are pruned. The chain ends where the model takes a decision on such a value, since it might then decide
otherwise, and before a block that reads an activation which is not among its arguments.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._layers.find import Layer
from .._operations import Operation, contents, tensors_in, tensors_within, writes
from .calls import PLAIN, Call, Stop, copied
from .uses import Use, Watcher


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
    """An argument that an earlier step puts out at this place."""

    step: Step
    place: int

    def value(self) -> Any:
        assert self.step.outputs is not None
        return self.step.outputs[self.place]


class _Known(NamedTuple):
    """What stands for a value while it is in this state."""

    state: Any
    stand_in: Any


_LOST = object()  # Stands for a value that depends on the chain in a way that cannot be repeated.


def record_chain(
    module: nn.Module, call: Call, blocks: Collection[nn.Module], wanted: set[nn.Module], others: list[Layer]
) -> list[Step]:
    """Return the steps from the first wanted block to the last that can be repeated, or to a use of the `others`."""

    def end(_: Use) -> None:
        raise Stop

    with ExitStack() as stack:
        recorder = stack.enter_context(_Recorder(call, wanted))
        for block in blocks:
            # Outermost, so that the user's own hooks run again with the block.
            stack.enter_context(block.register_forward_pre_hook(recorder.enter, with_kwargs=True, prepend=True))
            stack.enter_context(block.register_forward_hook(recorder.leave))
        if others:
            stack.enter_context(Watcher(others, call.padding, end))
        call.run(module)
    return recorder.chain


class _Recorder(TorchFunctionMode):
    """The hooks of `record_chain`."""

    def __init__(self, call: Call, wanted: set[nn.Module]) -> None:
        self.chain: list[Step] = []  # The steps up to the last wanted block that has returned.
        self._steps: list[Step] = []
        self._padding, self._wanted, self._ahead = call.padding, wanted, set(wanted)
        self._depth, self._is_paused = 0, False
        self._arguments: list[Any] = []  # Those of the block that is running.
        # For each activation, the step that made it or was given it last.
        self._makers = private.weak_tensor_dictionary()
        self._dependent = private.weak_tensor_dictionary()  # The tensors that the chain had a part in.
        self._kept: dict[int, tuple[Any, _Known]] = {}  # All other values by id, and held so that it stays theirs.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        if self._is_paused:
            return operation.run()
        operands = operation.operands
        block = self._steps[-1] if self._steps and self._depth else None
        if block and any(self._makers.get(operand, block) is not block for operand in operands):
            raise Stop
        is_between = not block and any(map(self._depends, operands))
        call = self._recorded(args, operation.kwargs) if is_between else None
        result = operation.run()
        if not operation.reads_values(result):
            return result
        outputs = list(tensors_in(result))
        made = [output for output in outputs if not any(output is operand for operand in operands)]
        for tensor in made:
            self._makers[tensor] = block
        if block or is_between:
            written = operands[:1] if operation.is_write else list(tensors_in(operation.kwargs.get("out")))
            for tensor in (*made, *written, *tensors_in([private.view_base(tensor) for tensor in written])):
                self._dependent[tensor] = _Known(None, _LOST)
        if is_between and operation.name != "setitem":
            if not outputs or not all(output.is_floating_point() for output in outputs):
                raise Stop
            if call is not None:
                self._steps.append(Step(func, call))
                self._put_out(private.pytree().tree_leaves(result))
        return result

    def enter(self, block: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._depth += 1
        if self._depth > 1 or not (self._steps or block in self._wanted):
            return
        with self._paused():
            call = self._recorded(args, kwargs)
        attributes = (value for inner in block.modules() for value in vars(inner).values())
        holds_activation = any(isinstance(value, Tensor) and value in self._makers for value in attributes)
        if call is None or holds_activation or (block in self._wanted and block not in self._ahead):
            raise Stop
        self._steps.append(Step(block, call))
        self._arguments = private.pytree().tree_leaves((args, kwargs))
        for tensor in tensors_within(self._arguments):
            self._makers[tensor] = self._steps[-1]

    def leave(self, block: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        self._depth -= 1
        if self._depth or not self._steps:
            return
        with self._paused():
            self._put_out(_outputs(output, self._arguments))
        self._arguments = []
        if block in self._wanted:
            self.chain = list(self._steps)
            self._ahead.remove(block)
        if not self._ahead:
            raise Stop

    @contextmanager
    def _paused(self) -> Iterator[None]:
        """A hook's own operations are not the model's."""
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    def _put_out(self, outputs: list[Any]) -> None:
        """Note that the last step gives these values."""
        for place, leaf in enumerate(outputs):
            if not isinstance(leaf, PLAIN):
                known = _Known(_state(leaf), _Output(self._steps[-1], place))
                if isinstance(leaf, Tensor):
                    self._dependent[leaf] = known
                else:
                    self._kept[id(leaf)] = leaf, known

    def _depends(self, tensor: Tensor) -> bool:
        base = private.view_base(tensor)
        return tensor in self._dependent or (base is not None and base in self._dependent)

    def _recorded(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call | None:
        """Return a call with these arguments that can be made later, if there is one."""
        leaves, structure = private.pytree().tree_flatten((args, kwargs))
        stand_ins = [self._stand_in(leaf) for leaf in leaves]
        return None if any(leaf is _LOST for leaf in stand_ins) else Call(stand_ins, structure, self._padding)

    def _stand_in(self, leaf: Any) -> Any:
        if isinstance(leaf, PLAIN):
            return leaf
        if isinstance(leaf, Tensor) and leaf in self._dependent:
            known = self._dependent[leaf]
            return known.stand_in if known.state == _state(leaf) else _LOST
        if id(leaf) not in self._kept or self._kept[id(leaf)][1].state != _state(leaf):
            if any(map(self._depends, tensors_within(leaf))):
                return _LOST
            self._kept[id(leaf)] = leaf, _Known(_state(leaf), copied(leaf, self._padding))
        return self._kept[id(leaf)][1].stand_in


def _outputs(result: Any, arguments: list[Any]) -> list[Any]:
    """Return a block's results, and then the objects among its arguments, in which it may have left more."""
    return [
        *private.pytree().tree_leaves(result),
        *(leaf for leaf in arguments if not isinstance(leaf, (Tensor, *PLAIN))),
    ]


def _state(value: Any) -> list[Any]:
    """Return what changes whenever the value does."""
    return [leaf if isinstance(leaf, int | float | str) else (id(leaf), writes(leaf)) for leaf in contents(value)]
