"""Calls of a module or a function that can be made again."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import private
from .padding import Padding

# Arguments of these types need no copy.
PLAIN = type(None), bool, int, float, str, torch.dtype, torch.device, nn.Module, nn.Parameter


class StopForward(BaseException):
    """Raised to end a forward pass early. It is no `Exception`, so a model's own `except Exception` lets it through."""


@dataclass(frozen=True)
class Call:
    """A call's `(args, kwargs)` as a flattened pytree, and the padding of the batch that they came from."""

    leaves: list[Any]
    structure: Any
    padding: Padding

    def run(self, callee: Callable[..., Any]) -> Any:
        """Make the call on copies, since the callee may write to its arguments. A stopped pass returns None."""
        return self.copy().run_in_place(callee)

    def copy(self) -> "Call":
        # An argument that is passed twice is copied once, since attention tests whether `query is key`.
        distinct = {id(leaf): leaf for leaf in self.leaves}
        copies = {key: copied(leaf, self.padding) for key, leaf in distinct.items()}
        return replace(self, leaves=[copies[id(leaf)] for leaf in self.leaves])

    def run_in_place(self, callee: Callable[..., Any]) -> Any:
        args, kwargs = private.pytree().tree_unflatten(self.leaves, self.structure)
        with suppress(StopForward), self.padding.tracking(callee):
            return callee(*args, **kwargs)
        return None


def copied(leaf: Any, padding: Padding) -> Any:
    """Return an argument that a callee may write to without changing `leaf`."""
    if isinstance(leaf, PLAIN) or callable(leaf):
        return leaf
    duplicate = leaf.clone() if isinstance(leaf, Tensor) else copy.deepcopy(leaf)
    padding.inherit(duplicate, leaf)
    return duplicate
