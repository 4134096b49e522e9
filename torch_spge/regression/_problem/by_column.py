"""The arguments that speak of A's columns: `bounds`, `keep`, `groups` and `x0`.

All but `x0` take a category as one column. They come out with a value for each entry of x.
"""

import math
import warnings
from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.box import checked_box, with_infinities
from ..._core.messages import listed
from .._data.arrays import is_missing
from .._data.header import Header
from .._data.inputs import as_vector
from .._data.matrix import Matrix
from .labels import in_column_order, is_labelled


def as_box(bounds: Any, matrix: Matrix, keep: list[int]) -> Tensor | None:
    """Return the lower and upper bounds as (2, n), or None if none is finite."""
    header = matrix.header
    if bounds is None:
        return None
    if isinstance(bounds, dict):
        raise ValueError(f"bounds must be a pair, got {bounds!r}; write ({{column: lower}}, {{column: upper}})")
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = _side(bounds[0], header, -math.inf), _side(bounds[1], header, math.inf)
    box = torch.empty(2, header.width, dtype=torch.float64, device=matrix.device)
    for side, bound in zip(box, with_infinities(checked_box(bounds)), strict=True):
        if isinstance(bound, Tensor) and bound.shape not in ((), (1,), (header.width,)):
            raise ValueError(
                f"bounds must be numbers or have A's {header.width} columns, got shape {tuple(bound.shape)}"
            )
        side[:] = bound
    excludes_zero = (box[0] > 0) | (box[1] < 0)
    excludes_zero[header.columns(keep)] = False
    if excludes_zero.any():
        column = int(excludes_zero.nonzero()[0])
        raise ValueError(
            f"bounds must hold 0 for a column that can be left out, got {tuple(box[:, column].tolist())} for "
            f"{header.label(column)}; widen them, or put the column in keep"
        )
    if not box.isfinite().any():
        return None
    return box[:, header.owners] if header.levels else box


def as_keep(keep: Any, header: Header) -> list[int]:
    """Return the sorted entries that a list of positions and names, or a mask, stands for."""
    return [] if keep is None else [entry for column in _kept_columns(keep, header) for entry in header.entries(column)]


def _kept_columns(keep: Any, header: Header) -> list[int]:
    entries = list(keep.values()) if isinstance(keep, dict) else _listed("keep", keep)
    if _is_mask_of_numbers(keep, entries, header):
        raise ValueError(
            f"keep holds only 0 and 1, got {listed(list(map(str, entries)))}, which would be read as positions; pass a "
            "mask as booleans, or a list of the columns"
        )
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if is_labelled(keep):
            entries = in_column_order("keep", keep, header, default=False)
        if len(entries) != header.width:
            raise ValueError(
                f"keep is a mask of {len(entries)} values but A has {header.width} columns; pass one for each"
            )
        return [column for column, kept in enumerate(entries) if kept]
    if isinstance(keep, dict) and keep:
        raise ValueError(f"keep must map columns to True or False if it is a dict, got {keep!r}; or pass a list")
    columns = sorted({_position(entry, header) for entry in entries})
    numbers, names = {entry for entry in entries if isinstance(entry, Integral)}, header.names or []
    named = [place for place, name in enumerate(names) if isinstance(name, Integral) and name in numbers]
    if named := sorted(set(named) - set(columns)):
        warnings.warn(
            f"keep's integers are read as positions, but A also has a column named {names[named[0]]}, at position "
            f"{named[0]}; pass a dict such as {{{names[named[0]]}: True}} to keep columns by name",
            UserWarning,
            stacklevel=2,
        )
    return columns


def as_groups(groups: Any, header: Header) -> list[int] | None:
    """Return each entry's group, numbered from 0, or None if every entry is alone."""
    if groups is None:
        return header.owners if header.levels else None
    labels = _listed("groups", in_column_order("groups", groups, header))
    if len(labels) != header.width:
        raise ValueError(
            f"groups has {len(labels)} labels but A has {header.width} columns; pass one label for each column"
        )
    numbers: dict[Any, int] = {}
    for column, label in enumerate(labels):
        if is_missing(label) or not isinstance(label, Hashable):
            raise ValueError(f"groups must give each column one label, got {label!r} for {header.label(column)}")
        numbers.setdefault(label, len(numbers))
    return [numbers[labels[column]] for column in header.owners] if len(numbers) < len(header.owners) else None


def as_start(x0: Any, matrix: Matrix) -> Tensor | None:
    """Return all coefficients, if a start is given."""
    if x0 is None:
        return None
    if hasattr(x0, "predict"):
        raise ValueError(f"x0 must be coefficients, got a {type(x0).__name__}; pass its x, or an estimator's coef_")
    values = in_column_order("x0", x0, matrix.header.expanded(), default=0.0)
    if is_labelled(x0) and (shape := max(map(np.shape, values))):  # A column that it leaves out is 0 in each output.
        values = [own if np.ndim(own) else np.full(shape, own) for own in values]
    return as_vector("x0", values, matrix, per="coefficient" if matrix.header.levels else "column", several=True)


def _side(bound: Any, header: Header, open_end: float) -> Any:
    """Return one side of the box without labels. It is open for a column that they leave out, or give None."""
    if not is_labelled(bound):
        return bound
    return [open_end if value is None else value for value in in_column_order("bounds", bound, header, open_end)]


def _is_mask_of_numbers(keep: Any, entries: list[Any], header: Header) -> bool:
    """Whether 0s and 1s are meant as a mask: they have the columns' names, or are one for each of many columns."""
    if not entries or not all(type(entry) is int and entry in (0, 1) for entry in entries):
        return False
    has_names = is_labelled(keep) and all(isinstance(label, str) for label, _ in keep.items())
    return has_names or len(entries) == header.width > 2


def _position(entry: Any, header: Header) -> int:
    if isinstance(entry, Integral) and 0 <= int(entry) < header.width:
        return int(entry)
    if isinstance(entry, str) and header.names and entry in header.names:
        return header.names.index(entry)
    raise ValueError(f"keep must hold positions from 0 to {header.width - 1} or a frame's text labels, got {entry!r}")


def _listed(name: str, values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    elif hasattr(values, "to_list"):
        values = values.to_list()
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list, got {values!r}; write [{values!r}] for a single entry")
    return list(values)
