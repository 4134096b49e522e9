"""Chains of blocks, along which activations can be carried without running the model from its start.

One pass records each block's call, and the operations between the blocks. An argument that no earlier block of the
chain had a part in is kept as it is. Any other is worked out again, once those blocks are pruned. The chain ends where
the model takes a decision on such a value, since it might then decide otherwise.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils.weak import WeakIdKeyDictionary

from .._layers.find import Layer
from .._operations import Operation, tensors_in, writes
from .calls import PLAIN, Call, Stop, copied
from .uses import Use, Watcher


def replay(
    module: nn.Module, calls: list[Call], blocks: Collection[nn.Module], wanted: set[nn.Module], others: list[Layer]
) -> Iterator[tuple[nn.Module, list[Call]]]:
    """Yield wanted blocks in the order of use, each with its calls, while every batch goes the same way.

    A block may be changed before the next is asked for. The chain ends before a use of the `others`.
    """
    chains = [_Recorder(call, wanted).record(module, blocks, others) for call in calls]
    while all(chains):
        for chain in chains:
            while chain[0].callee not in wanted:
                chain.pop(0).run()
        block, *rest = (chain[0].callee for chain in chains)
        if any(other is not block for other in rest):
            return
        assert isinstance(block, nn.Module)
        yield block, [chain[0].resolved() for chain in chains]
        for chain in chains:
            step = chain.pop(0)
            if chain:
                step.run()


@dataclass(eq=False)
class _Step:
    """A call of a block or a function. Its outputs live as long as a later step refers to them."""

    callee: Callable[..., Any]
    call: Call
    outputs: list[Any] | None = None

    def resolved(self) -> Call:
        leaves = [leaf.value() if isinstance(leaf, _Output) else leaf for leaf in self.call.leaves]
        return replace(self.call, leaves=leaves)

    def run(self) -> None:
        self.outputs = pytree.tree_leaves(self.resolved().run(self.callee))
        self.call = replace(self.call, leaves=[])


@dataclass(frozen=True)
class _Output:
    """An argument that an earlier step puts out at this place."""

    step: _Step
    place: int

    def value(self) -> Any:
        assert self.step.outputs is not None
        return self.step.outputs[self.place]


class _Known(NamedTuple):
    """What stands for a value while it has been written to this often."""

    writes: int | None
    stand_in: Any


_LOST = object()  # Stands for a value that depends on the chain in a way that cannot be repeated.


class _Recorder(TorchFunctionMode):
    """Records the chain of one pass, from its first wanted block on."""

    def __init__(self, call: Call, wanted: set[nn.Module]) -> None:
        self._call, self._wanted, self._ahead = call, wanted, set(wanted)
        self._steps: list[_Step] = []
        self._length = 0  # Up to the last wanted block.
        self._depth = 0
        self._is_in_hook = False
        self._dependent = WeakIdKeyDictionary()  # The tensors that the chain had a part in.
        self._kept: dict[
            int, tuple[Any, _Known]
        ] = {}  # By id, all other values, which are held so that it stays theirs.

    def record(self, module: nn.Module, blocks: Collection[nn.Module], others: list[Layer]) -> list[_Step]:
        with ExitStack() as stack:
            for block in blocks:
                # Outermost, so that the user's own hooks run again with the block.
                stack.enter_context(block.register_forward_pre_hook(self._enter, with_kwargs=True, prepend=True))
                stack.enter_context(block.register_forward_hook(self._leave))
            stack.enter_context(self)
            if others:
                stack.enter_context(Watcher(others, self._call.padding, self._end))
            self._call.run(module)
        return self._steps[: self._length]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        if not self._steps or self._is_in_hook:
            return operation.run()
        operands = operation.operands
        is_between = not self._depth
        if is_between and not any(map(self._depends, operands)):
            return operation.run()
        call = self._recorded(operation.args, operation.kwargs) if is_between else None
        result = operation.run()
        if not operation.reads_values(result):
            return result
        outputs = list(tensors_in(result))
        written = operands[:1] if operation.is_write else list(tensors_in(operation.kwargs.get("out")))
        made = [output for output in outputs if not any(output is operand for operand in operands)]
        for tensor in (*made, *written, *(tensor._base for tensor in written if tensor._base is not None)):
            self._dependent[tensor] = _Known(None, _LOST)
        if is_between and operation.name != "setitem":
            if not outputs or not all(output.is_floating_point() for output in outputs):
                raise Stop
            if call is not None:
                self._steps.append(_Step(func, call))
                self._put_out(result)
        return result

    def _end(self, _: Use) -> None:
        raise Stop

    def _enter(self, block: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._depth += 1
        if self._depth > 1 or not (self._steps or block in self._wanted):
            return
        self._is_in_hook = True
        call = self._recorded(args, kwargs)
        self._is_in_hook = False
        if call is None or block in self._wanted - self._ahead:
            raise Stop
        self._steps.append(_Step(block, call))
        if block in self._wanted:
            self._length = len(self._steps)
            self._ahead.remove(block)
        if not self._ahead:
            raise Stop

    def _leave(self, block: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        self._depth -= 1
        if self._steps and not self._depth:
            self._is_in_hook = True
            self._put_out(output)
            self._is_in_hook = False

    def _put_out(self, result: Any) -> None:
        """Note that the last step gives these values."""
        for place, leaf in enumerate(pytree.tree_leaves(result)):
            known = _Known(writes(leaf), _Output(self._steps[-1], place))
            if isinstance(leaf, PLAIN):
                continue
            if isinstance(leaf, Tensor):
                self._dependent[leaf] = known
            else:
                self._kept[id(leaf)] = leaf, known

    def _depends(self, tensor: Tensor) -> bool:
        return tensor in self._dependent or (tensor._base is not None and tensor._base in self._dependent)

    def _recorded(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call | None:
        """Return a call with these arguments that can be made later, if there is one."""
        leaves, structure = pytree.tree_flatten((args, kwargs))
        stand_ins = [self._stand_in(leaf) for leaf in leaves]
        return None if any(leaf is _LOST for leaf in stand_ins) else Call(stand_ins, structure, self._call.padding)

    def _stand_in(self, leaf: Any) -> Any:
        if isinstance(leaf, PLAIN):
            return leaf
        if isinstance(leaf, Tensor) and leaf in self._dependent:
            known = self._dependent[leaf]
            return known.stand_in if known.writes == writes(leaf) else _LOST
        if id(leaf) not in self._kept or self._kept[id(leaf)][1].writes != writes(leaf):
            if any(map(self._depends, tensors_in(leaf))):
                return _LOST
            self._kept[id(leaf)] = leaf, _Known(writes(leaf), copied(leaf, self._call.padding))
        return self._kept[id(leaf)][1].stand_in
