"""Changes to attributes, which can be applied and undone."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

Changes = dict[tuple[Any, str], Any]  # The key is an attribute's owner and name, and the value is its new value.

_ABSENT = object()


def commit(changes: Changes) -> None:
    """Make all the changes, or none."""
    with applied(changes) as undo:
        undo.clear()


@contextmanager
def applied(changes: Changes) -> Iterator[Changes]:
    """Apply the changes inside this context. It yields the old values, and clearing those makes the changes last."""
    undo: Changes = {}
    try:
        for (owner, name), value in changes.items():
            undo[owner, name] = getattr(owner, name, _ABSENT)
            setattr(owner, name, value)
        yield undo
    finally:
        for (owner, name), value in reversed(undo.items()):  # Two names may stand for one attribute.
            if value is not _ABSENT:
                setattr(owner, name, value)
            elif hasattr(owner, name):
                delattr(owner, name)


def replacement_for(old: Tensor, values: Tensor) -> Tensor:
    """Return a copy of `values` that can replace `old`, with its device, dtype, memory format and kind of tensor."""
    formats = {4: torch.channels_last, 5: torch.channels_last_3d}
    channels_are_last = values.ndim == old.ndim and old.ndim in formats and old.stride(1) < old.stride(-1)
    layout = formats[old.ndim] if channels_are_last else torch.contiguous_format
    own = values.detach().to(old.device, old.dtype, copy=True).contiguous(memory_format=layout)
    return nn.Parameter(own, old.requires_grad) if isinstance(old, nn.Parameter) else own
