"""The private parts of torch that no public API replaces.

Each is looked up when it is called, so a rename in torch breaks only the call that needs it, and never the import.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])


def eager(function: F) -> F:
    """Keep a function from `torch.compile`, which would compile it anew for each value of its counters.

    The public decorator imports the compiler with our package, which takes seconds, so it is only the fallback.
    """
    return cast(F, getattr(torch, "_disable_dynamo", torch.compiler.disable)(function))


def version(tensor: Tensor) -> int:
    """Return the number of writes in place that autograd has counted."""
    return tensor._version


def foreach_copy_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy many tensors in one launch."""
    torch._foreach_copy_(list(targets), list(sources))


def foreach_norm(tensors: Sequence[Tensor], order: float = 2) -> Sequence[Tensor]:
    """Return the norms of many tensors in one launch."""
    return torch._foreach_norm(list(tensors), order)


def foreach_max(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """Return the maxima of many tensors in one launch."""
    return torch._foreach_max(list(tensors))


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Return many tensors as one flat one, without a Python call for each."""
    return torch._utils._flatten_dense_tensors(tensors)


def unflatten(flat: Tensor, likes: Sequence[Tensor]) -> Sequence[Tensor]:
    """Return views of a flat tensor in the shapes of these, without a Python call for each."""
    return torch._utils._unflatten_dense_tensors(flat, likes)
