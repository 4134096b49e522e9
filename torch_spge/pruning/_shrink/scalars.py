"""Which of the Python scalars in a forward pass may have other values on another batch.

An operation shows a scalar, but not where it came from. So the scalars in a module's call count as fixed only until the
call has been given one, or has read one from a tensor, such as a length.
"""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from .._operations import Operation, contents, is_number

_RANKS = {"dim", "ndim", "ndimension"}


class ScalarTracker:
    """Tracks, for each module call on the stack, whether its scalars may depend on the batch."""

    def __init__(self) -> None:
        self._vary = [False]

    @property
    def scalars_vary(self) -> bool:
        """Whether the innermost call has seen a scalar that may depend on the batch."""
        return self._vary[-1]

    @contextmanager
    def tracking(self, model: nn.Module) -> Iterator[None]:
        with ExitStack() as stack:
            for module in model.modules():
                # An `nn.Sequential` has no scalars of its own, and its children may be run one by one.
                if type(module).forward is not nn.Sequential.forward:
                    stack.enter_context(module.register_forward_pre_hook(self._enter, with_kwargs=True, prepend=True))
                    stack.enter_context(module.register_forward_hook(self._leave, always_call=True))
            yield

    def observe(self, operation: Operation, result: Any) -> None:
        """Note whether an operation has returned a scalar. A tensor's number of dimensions does not count."""
        self._vary[-1] |= operation.name not in _RANKS and _has_scalar(result)

    def _enter(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        forward = inspect.unwrap(module.forward)
        defaults = getattr(forward, "__defaults__", None), getattr(forward, "__kwdefaults__", None)
        self._vary.append(_has_scalar((args, kwargs, defaults)))

    def _leave(self, module: nn.Module, args: tuple[Any, ...], result: Any) -> None:
        self._vary.pop()
        self._vary[-1] |= _has_scalar(result)


def _has_scalar(value: Any) -> bool:
    return any(map(is_number, contents(value)))
