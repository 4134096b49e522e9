"""Values for A's columns that carry labels of their own: a dict, or a pandas Series."""

import warnings
from collections import Counter
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from ..._core.messages import listed
from .._data.arrays import comparable
from .._data.header import Header


def is_labelled(values: Any) -> bool:
    """Whether this is a dict or a pandas Series."""
    return isinstance(values, Mapping) or (hasattr(values, "keys") and getattr(values, "ndim", None) == 1)


def in_column_order(name: str, values: Any, header: Header, default: Any = None) -> Any:
    """Return labelled values as a list with one for each column, and any others as they are.

    Labels are a frame's column names, and otherwise positions. A column without one gets `default`, if given.
    """
    if not is_labelled(values):
        return values
    labels, columns = (list(map(comparable, own)) for own in (values.keys(), header.keys))
    entries = [entry for _, entry in values.items()]
    if labels == columns or _goes_by_position(name, values, labels, columns, header):
        return entries
    counts = Counter(columns)
    if unknown := [repr(label) for label in labels if label not in counts]:
        way_out = f"use those of {listed(list(map(repr, columns)))}"
        if not header.names:
            way_out = f"pass A as a frame, or use positions from 0 to {header.width - 1}"
        raise ValueError(f"{name} has labels that are not columns of A: {listed(unknown)}; {way_out}")
    if repeated := [repr(label) for label, count in Counter(labels).items() if max(count, counts[label]) > 1]:
        raise ValueError(f"{name} cannot be matched by name, as {listed(repeated)} is there twice; pass a list")
    by_label = dict(zip(labels, entries, strict=True))
    if default is None and (missing := [repr(column) for column in columns if column not in by_label]):
        raise ValueError(f"{name} has no value for the columns {listed(missing)}; give one for each")
    return [by_label.get(column, default) for column in columns]


def _goes_by_position(name: str, values: Any, labels: list[Any], columns: list[Any], header: Header) -> bool:
    """Whether this is a full Series whose labels say nothing of the columns. Unless they count from 0, it warns."""
    if isinstance(values, Mapping) or len(labels) != header.width or set(labels) == set(columns):
        return False
    if labels == list(range(header.width)):
        return True
    if header.names and not all(isinstance(label, Integral) and label not in columns for label in labels):
        return False
    warnings.warn(
        f"{name} is read by position, since its labels {listed(list(map(repr, labels)))} are not column names of A; "
        f"pass A as a frame with those names to match them, or {name} as a list",
        UserWarning,
        stacklevel=2,
    )
    return True
