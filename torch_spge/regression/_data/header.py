"""A's columns as the user knows them. A category column has an entry of x for each level, and any other has one."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any


@dataclass(frozen=True, eq=False)
class Header:
    """The columns of a table.

    Attributes:
        width: Their number.
        names: Their names, if it is a frame.
        levels: The labels of each category column, by its position.
    """

    width: int
    names: list[Any] | None = None
    levels: dict[int, list[Any]] = field(default_factory=dict)

    @cached_property
    def owners(self) -> list[int]:
        """The column of each entry."""
        return [column for column in range(self.width) for _ in self.entries(column)]

    @property
    def keys(self) -> list[Any]:
        """The columns' names, or else their positions."""
        return self.names or list(range(self.width))

    def entries(self, column: int) -> range:
        """Return the entries of a column."""
        return range(self._starts[column], self._starts[column + 1]) if self.levels else range(column, column + 1)

    def columns(self, entries: Iterable[int]) -> list[int]:
        """Return the columns of some entries, once each and in order."""
        return sorted({self.owners[entry] for entry in entries} if self.levels else set(entries))

    def expanded(self) -> "Header":
        """Return the header that has a column for each entry. A level's is named "column=level"."""
        if not self.levels:
            return self
        names: list[Any] = []
        for column, name in enumerate(self.keys):
            names += [f"{name}={level}" for level in self.levels[column]] if column in self.levels else [name]
        return Header(len(names), names)

    def label(self, column: int) -> str:
        """Return how a message names a column."""
        return f"column {column} ({self.names[column]!r})" if self.names else f"column {column}"

    @cached_property
    def _starts(self) -> list[int]:
        widths = (len(self.levels[column]) if column in self.levels else 1 for column in range(self.width))
        return list(accumulate(widths, initial=0))
