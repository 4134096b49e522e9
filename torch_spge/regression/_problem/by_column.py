"""The arguments that speak of A's columns: `bounds`, `keep`, `groups` and `x0`."""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.box import checked_box, closed
from ..._core.wording import listed
from .._data.inputs import as_vector
from .._data.matrix import Matrix
from .labels import in_column_order, is_labelled


def as_box(bounds: Any, matrix: Matrix, keep: list[int]) -> Tensor | None:
    """Return each column's lower and upper bound as (2, n), or None if none is finite."""
    if bounds is None:
        return None
    if isinstance(bounds, dict):
        raise ValueError(f"bounds must be a pair, got {bounds!r}; write ({{column: lower}}, {{column: upper}})")
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = _side(bounds[0], matrix, -math.inf), _side(bounds[1], matrix, math.inf)
    box = torch.empty(2, matrix.n, dtype=torch.float64, device=matrix.device)
    for side, bound in zip(box, closed(checked_box(bounds)), strict=True):
        if isinstance(bound, Tensor) and bound.shape not in ((), (1,), (matrix.n,)):
            raise ValueError(f"bounds must be numbers or have A's {matrix.n} columns, got shape {tuple(bound.shape)}")
        side[:] = bound
    excludes_zero = (box[0] > 0) | (box[1] < 0)
    excludes_zero[keep] = False
    if excludes_zero.any():
        column = int(excludes_zero.nonzero()[0])
        raise ValueError(
            f"bounds must hold 0 for a column that can be left out, got {tuple(box[:, column].tolist())} for "
            f"{matrix.label(column)}; widen them, or put the column in keep"
        )
    return box if box.isfinite().any() else None


def as_keep(keep: Any, matrix: Matrix) -> list[int]:
    """Return the sorted positions that a list of positions and names, or a mask, stands for."""
    if keep is None:
        return []
    entries = list(keep.values()) if isinstance(keep, dict) else _listed("keep", keep)
    if _is_mask_of_numbers(keep, entries, matrix):
        raise ValueError(
            f"keep holds only 0 and 1, got {listed(list(map(str, entries)))}, which would be read as positions; pass a "
            "mask as booleans, or a list of the columns"
        )
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if is_labelled(keep):
            entries = in_column_order("keep", keep, matrix, default=False)
        if len(entries) != matrix.n:
            raise ValueError(f"keep is a mask of {len(entries)} values but A has {matrix.n} columns; pass one for each")
        return [column for column, kept in enumerate(entries) if kept]
    if isinstance(keep, dict) and keep:
        raise ValueError(f"keep must map columns to True or False if it is a dict, got {keep!r}; or pass a list")
    return sorted({_position(entry, matrix) for entry in entries})


def as_groups(groups: Any, matrix: Matrix) -> list[int] | None:
    """Return each column's group, numbered from 0, or None if every column is alone."""
    if groups is None:
        return None
    labels = _listed("groups", in_column_order("groups", groups, matrix))
    if len(labels) != matrix.n:
        raise ValueError(
            f"groups has {len(labels)} labels but A has {matrix.n} columns; pass one label for each column"
        )
    numbers: dict[Any, int] = {}
    for column, label in enumerate(labels):
        if label is None or isinstance(label, list) or (isinstance(label, float) and math.isnan(label)):
            raise ValueError(f"groups must give each column one label, got {label!r} for {matrix.label(column)}")
        numbers.setdefault(label, len(numbers))
    return [numbers[label] for label in labels] if len(numbers) < matrix.n else None


def as_start(x0: Any, matrix: Matrix) -> Tensor | None:
    """Return a coefficient for each column, if a start is given."""
    if x0 is None:
        return None
    if hasattr(x0, "predict"):
        raise ValueError(f"x0 must be coefficients, got a {type(x0).__name__}; pass its x, or an estimator's coef_")
    return as_vector("x0", in_column_order("x0", x0, matrix, default=0.0), matrix, per="column")


def _side(bound: Any, matrix: Matrix, open_end: float) -> Any:
    """Return one side of the box without labels. It is open for a column that they leave out, or give None."""
    if not is_labelled(bound):
        return bound
    return [open_end if value is None else value for value in in_column_order("bounds", bound, matrix, open_end)]


def _is_mask_of_numbers(keep: Any, entries: list[Any], matrix: Matrix) -> bool:
    """Whether 0s and 1s are meant as a mask: they have the columns' names, or are one for each of many columns."""
    if not entries or not all(type(entry) is int and entry in (0, 1) for entry in entries):
        return False
    has_names = is_labelled(keep) and all(isinstance(label, str) for label, _ in keep.items())
    return has_names or len(entries) == matrix.n > 2


def _position(entry: Any, matrix: Matrix) -> int:
    if isinstance(entry, Integral) and 0 <= int(entry) < matrix.n:
        return int(entry)
    if isinstance(entry, str) and matrix.names and entry in matrix.names:
        return matrix.names.index(entry)
    raise ValueError(f"keep must hold positions from 0 to {matrix.n - 1} or a frame's text labels, got {entry!r}")


def _listed(name: str, values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    elif hasattr(values, "to_list"):
        values = values.to_list()
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list, got {values!r}; write [{values!r}] for a single entry")
    return list(values)
