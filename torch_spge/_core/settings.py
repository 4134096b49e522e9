"""Changing a setting of the whole process temporarily, though several threads may do so at once."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any


class SharedSetting:
    """A change that lasts until the last of the calls that want it has ended.

    If each call saved and restored the setting itself, the second would save the first one's change, and leave it.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._change())
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Ignore the warnings that start with `message`.

    `catch_warnings` would put a whole list of filters back, and so undo what other threads have done meanwhile.
    """
    filters: Any = warnings.filters
    entry = "ignore", re.compile(message), Warning, None, 0
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # Another thread has reset the filters.
            filters.remove(entry)
