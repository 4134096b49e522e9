"""Which of the Python numbers in a pass may be others in the next.

An operation shows a number, but not where it came from. So the numbers in a module's call count as fixed only until the
call has been given one, or has read one from a tensor, such as a length.
"""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Number
from typing import Any

from torch import nn

from .._operations import Operation, contents

_RANKS = {"dim", "ndim", "ndimension"}


class Scopes:
    """The calls of modules that are under way."""

    def __init__(self) -> None:
        self._vary = [False]

    @property
    def numbers_vary(self) -> bool:
        """Whether the innermost call has seen a number that depends on the batch."""
        return self._vary[-1]

    @contextmanager
    def following(self, model: nn.Module) -> Iterator[None]:
        with ExitStack() as stack:
            for module in model.modules():
                if type(module).forward is not nn.Sequential.forward:  # It has no numbers, and may be run in parts.
                    stack.enter_context(module.register_forward_pre_hook(self._enter, with_kwargs=True, prepend=True))
                    stack.enter_context(module.register_forward_hook(self._leave, always_call=True))
            yield

    def see(self, operation: Operation, result: Any) -> None:
        """Take note of what an operation has returned."""
        self._vary[-1] |= operation.name not in _RANKS and _has_number(result)

    def _enter(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        forward = inspect.unwrap(module.forward)
        defaults = getattr(forward, "__defaults__", None), getattr(forward, "__kwdefaults__", None)
        self._vary.append(_has_number((args, kwargs, defaults)))

    def _leave(self, module: nn.Module, args: tuple[Any, ...], result: Any) -> None:
        self._vary.pop()
        self._vary[-1] |= _has_number(result)


def _has_number(value: Any) -> bool:
    return any(isinstance(item, Number) and not isinstance(item, bool) for item in contents(value))
