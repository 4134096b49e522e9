"""Calls of a module that can be made again."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

PLAIN = type(None), bool, int, float, str, torch.dtype, torch.device, nn.Module  # Arguments that need no copy.


class Stop(BaseException):
    """Raised by a hook to end a pass that has seen enough. A model's own `except Exception` lets it through."""


@dataclass(frozen=True)
class Carried:
    """An argument that is the block before's output at this place."""

    place: int


@dataclass(frozen=True)
class Call:
    """A module's arguments, flattened, and the attention mask of the batch that they came from."""

    leaves: list[Any]
    structure: Any
    mask: Tensor | None

    def run(self, module: nn.Module) -> Any:
        """Call the module on copies, since it may write to its arguments. A stopped pass returns None."""
        args, kwargs = pytree.tree_unflatten([copied(leaf) for leaf in self.leaves], self.structure)
        with suppress(Stop):
            return module(*args, **kwargs)
        return None

    def fed(self, output: Any) -> "Call":
        """Return this call with the output of the block before it filled in."""
        outputs = pytree.tree_leaves(output)
        leaves = [outputs[leaf.place] if isinstance(leaf, Carried) else leaf for leaf in self.leaves]
        return Call(leaves, self.structure, self.mask)


def copied(leaf: Any) -> Any:
    """Return an argument that a module may write to without changing `leaf`."""
    if isinstance(leaf, Tensor):
        return leaf.clone()
    return leaf if isinstance(leaf, PLAIN) or callable(leaf) else copy.deepcopy(leaf)
