"""Chains of blocks, along which activations can be carried without running the model from its start.

A block continues a chain if each argument is the untouched output of the block before, or was there before the chain
began. Nothing else can be known to stay the same when the chain's layers change.
"""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .calls import PLAIN, Call, Carried, Stop, copied


class Link(NamedTuple):
    """A block, and its call in each batch that gets there."""

    block: nn.Module
    calls: list[Call]


def capture_chain(
    module: nn.Module,
    calls: list[Call],
    first: nn.Module,
    siblings: Collection[nn.Module],
    may_join: Callable[[nn.Module], bool],
) -> list[Link]:
    """Return `first` and the siblings that follow it in the same chain in every batch."""
    chains = [_Follower(first, may_join, call.mask).follow(module, call, siblings) for call in calls]
    reaching = [chain for chain in chains if chain]
    if len(reaching) < len(chains):  # A batch that passes the first block by may still reach the later ones.
        reaching = [chain[:1] for chain in reaching]
    links = []
    for steps in zip(*reaching, strict=False):
        blocks = {block for block, _ in steps}
        if len(blocks) > 1:
            break
        links.append(Link(blocks.pop(), [call for _, call in steps]))
    return links


class _Seen(NamedTuple):
    """An object, with its count of writes and a copy from when it was seen."""

    original: Any
    version: int | None
    copy: Any = None

    def is_still(self, leaf: Any) -> bool:
        return leaf is self.original and _version(leaf) == self.version


class _Follower:
    """The hooks that follow a chain through one pass."""

    def __init__(self, first: nn.Module, may_join: Callable[[nn.Module], bool], mask: Tensor | None) -> None:
        self._first, self._may_join, self._mask = first, may_join, mask
        self._chain: list[tuple[nn.Module, Call]] = []
        self._arguments: dict[int, Any] = {}  # By id: what the blocks up to the first were given.
        self._earlier: dict[int, _Seen] = {}  # The same, as it was when the chain began.
        self._outputs: list[_Seen] = []
        self._depth = 0

    def follow(self, module: nn.Module, call: Call, siblings: Collection[nn.Module]) -> list[tuple[nn.Module, Call]]:
        with ExitStack() as stack:
            for block in siblings:
                # Outermost, so that the user's own hooks run again with the block.
                stack.enter_context(block.register_forward_pre_hook(self._enter, with_kwargs=True, prepend=True))
                stack.enter_context(block.register_forward_hook(self._leave))
            call.run(module)
        return self._chain

    def _enter(self, block: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._depth += 1
        if self._depth > 1:
            return
        leaves, structure = pytree.tree_flatten((args, kwargs))
        if self._chain:
            if not self._may_join(block):
                raise Stop
            self._chain.append((block, Call([self._source(leaf) for leaf in leaves], structure, self._mask)))
            return
        self._arguments |= {id(leaf): leaf for leaf in leaves}
        if block is self._first:
            self._earlier = {key: _Seen(leaf, _version(leaf), copied(leaf)) for key, leaf in self._arguments.items()}
            copies = [self._earlier[id(leaf)].copy for leaf in leaves]
            self._chain.append((block, Call(copies, structure, self._mask)))

    def _leave(self, block: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._outputs = [_Seen(leaf, _version(leaf)) for leaf in pytree.tree_leaves(output)]

    def _source(self, leaf: Any) -> Any:
        """Return what stands for an argument in a later call, or end the chain if nothing can."""
        if isinstance(leaf, PLAIN):
            return leaf
        for place, output in enumerate(self._outputs):
            if output.is_still(leaf):
                return Carried(place)
        earlier = self._earlier.get(id(leaf))
        if earlier is not None and earlier.is_still(leaf):
            return earlier.copy
        raise Stop


def _version(leaf: Any) -> int | None:
    """Return a tensor's count of writes."""
    return leaf._version if isinstance(leaf, Tensor) and not leaf.is_inference() else None
