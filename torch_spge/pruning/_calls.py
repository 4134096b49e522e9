"""Calls of a module that can be made again, and chains of blocks whose activations can be carried along."""

import copy
import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

_PLAIN = type(None), bool, int, float, str, torch.dtype, torch.device, nn.Module


class Stop(BaseException):
    """Raised by a hook to end a pass that has seen enough. A model's own `except Exception` lets it through."""


@dataclass(frozen=True)
class _Carried:
    """An argument that is the block before's output at this place."""

    place: int


@dataclass
class Call:
    """A module's arguments, flattened, and the attention mask of the batch that they came from."""

    leaves: list[Any]
    structure: Any
    mask: Tensor | None

    def run(self, module: nn.Module) -> Any:
        """Call the module on copies, since it may write to its arguments. A stopped pass returns None."""
        args, kwargs = pytree.tree_unflatten([_copied(leaf) for leaf in self.leaves], self.structure)
        with suppress(Stop):
            return module(*args, **kwargs)
        return None

    def fed(self, output: Any) -> "Call":
        """Return this call with the output of the block before it filled in."""
        outputs = pytree.tree_leaves(output)
        leaves = [outputs[leaf.place] if isinstance(leaf, _Carried) else leaf for leaf in self.leaves]
        return Call(leaves, self.structure, self.mask)


def as_calls(model: nn.Module, batches: Any, device: torch.device) -> list[Call]:
    """Read the batches once. What the model's forward has no place for, such as labels, is left out."""
    if isinstance(batches, Tensor | Mapping) or not (hasattr(batches, "__iter__") or hasattr(batches, "__getitem__")):
        raise ValueError(f"batches must be an iterable of batches, got a {type(batches).__name__}; wrap one as [batch]")
    accepted = inspect.signature(model.forward).parameters
    kinds = [parameter.kind for parameter in accepted.values()]
    places = (
        None
        if inspect.Parameter.VAR_POSITIONAL in kinds
        else sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)
    )
    calls = []
    for batch in batches:
        args: tuple[Any, ...] = (batch,)
        kwargs = {}
        if isinstance(batch, Mapping) and (inspect.Parameter.VAR_KEYWORD in kinds or batch.keys() & accepted.keys()):
            args, kwargs = (
                (),
                {k: v for k, v in batch.items() if k in accepted or inspect.Parameter.VAR_KEYWORD in kinds},
            )
        elif isinstance(batch, tuple | list):
            args = tuple(batch[:places])
        named = dict(zip(accepted, args, strict=False)) | (dict(batch) if isinstance(batch, Mapping) else {})
        if "use_cache" in accepted and "use_cache" not in named:  # A cache of keys and values is only a cost here.
            kwargs["use_cache"] = False
        mask = named.get("attention_mask")
        leaves, structure = pytree.tree_flatten((args, kwargs))
        # A copy, since a generator may fill the same tensor again.
        leaves = [leaf.detach().to(device, copy=True) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        calls.append(Call(leaves, structure, mask != 0 if isinstance(mask, Tensor) and mask.ndim == 2 else None))
    if not calls:
        raise ValueError("batches is empty; pass at least one batch of typical inputs (a generator can be read once)")
    return calls


def capture_chain(
    module: nn.Module,
    calls: list[Call],
    first: nn.Module,
    siblings: Collection[nn.Module],
    may_join: Callable[[nn.Module], bool],
) -> list[tuple[nn.Module, list[Call]]]:
    """Return `first` and the siblings that follow it in a chain, each with its call in each batch that gets there.

    A block continues the chain if each argument is the untouched output of the block before, or was there before the
    chain began. Nothing else can be known to stay the same when the chain's layers change.
    """
    chains = [_Recorder(first, may_join, call.mask).record(module, call, siblings) for call in calls]
    longest = 1 if not all(chains) else max(map(len, chains))
    result = []
    for links in list(zip(*filter(None, chains), strict=False))[:longest]:
        if len({block for block, _ in links}) > 1:
            break
        result.append((links[0][0], [call for _, call in links]))
    return result


class _Recorder:
    """The hooks that follow a chain through one pass."""

    def __init__(self, first: nn.Module, may_join: Callable[[nn.Module], bool], mask: Tensor | None) -> None:
        self.first, self.may_join, self.mask = first, may_join, mask
        self.chain: list[tuple[nn.Module, Call]] = []
        self.earlier: dict[int, tuple[Any, Any, Any]] = {}  # By id: the object, its version, and a copy.
        self.outputs: list[tuple[Any, Any]] = []
        self.depth = 0

    def record(self, module: nn.Module, call: Call, siblings: Collection[nn.Module]) -> list[tuple[nn.Module, Call]]:
        with ExitStack() as stack:
            for block in siblings:
                # Outermost, so that the user's own hooks run again with the block.
                stack.enter_context(block.register_forward_pre_hook(self._enter, with_kwargs=True, prepend=True))
                stack.enter_context(block.register_forward_hook(self._leave))
            call.run(module)
        return self.chain

    def _enter(self, block: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.depth += 1
        if self.depth > 1:
            return
        leaves, structure = pytree.tree_flatten((args, kwargs))
        if not self.chain:
            self.earlier |= {id(leaf): (leaf, _version(leaf), None) for leaf in leaves}
            if block is self.first:
                self.earlier = {
                    key: (leaf, _version(leaf), _copied(leaf)) for key, (leaf, _, _) in self.earlier.items()
                }
                self.chain.append((block, Call([self.earlier[id(leaf)][2] for leaf in leaves], structure, self.mask)))
        elif self.may_join(block):
            self.chain.append((block, Call([self._source(leaf) for leaf in leaves], structure, self.mask)))
        else:
            raise Stop

    def _leave(self, block: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.outputs = [(leaf, _version(leaf)) for leaf in pytree.tree_leaves(output)]

    def _source(self, leaf: Any) -> Any:
        if isinstance(leaf, _PLAIN):
            return leaf
        for place, (output, version) in enumerate(self.outputs):
            if output is leaf and version == _version(leaf):
                return _Carried(place)
        if id(leaf) in self.earlier and self.earlier[id(leaf)][1] == _version(leaf):
            return self.earlier[id(leaf)][2]
        raise Stop


def _version(leaf: Any) -> int | None:
    """Return a tensor's count of writes."""
    return leaf._version if isinstance(leaf, Tensor) and not leaf.is_inference() else None


def _copied(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf.clone()
    return leaf if isinstance(leaf, _PLAIN) or callable(leaf) else copy.deepcopy(leaf)
