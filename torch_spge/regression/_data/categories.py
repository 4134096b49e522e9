"""Frames with category columns, whose levels become sparse indicators. Nothing here changes a frame."""

import warnings
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from ..._core.messages import listed
from .arrays import column_at, is_category, is_missing
from .frames import Stored, frame_matrix
from .header import Header
from .matrix import Matrix

MOST_LEVELS = 2000  # Of one column. A fit's time grows with their cube, and is minutes from here.
_NO_LEVEL = -1


class _Coded(NamedTuple):
    """A column's labels, and for each row the place of its own among them."""

    labels: list[Any]
    codes: np.ndarray


def category_positions(frame: Any) -> list[int]:
    """Return the positions of a frame's category columns."""
    return [position for position, dtype in enumerate(frame.dtypes) if is_category(dtype)]


def encoded(frame: Any) -> Matrix:
    """Return the Matrix of any frame, with an indicator for each level that occurs in it."""
    columns = {position: _coded(frame, position) for position in category_positions(frame)}
    for position, (labels, _) in columns.items():
        if len(labels) > MOST_LEVELS:
            raise ValueError(
                f"A's category column {frame.columns[position]!r} has {len(labels):,} levels, and at most "
                f"{MOST_LEVELS:,} can be fitted; drop it if it is an id, or merge its rare levels"
            )
    return _matrix(frame, columns)


def encoded_like(frame: Any, levels: dict[int, list[Any]], used: Container[int]) -> Matrix:
    """Return a frame with the indicators of a fit's `levels`. It warns of others in a column that it has `used`."""
    if strangers := [position for position in category_positions(frame) if position not in levels]:
        raise ValueError(
            f"A's column {frame.columns[strangers[0]]!r} is a category, but the fit took it as numbers; convert it back"
        )
    columns = {}
    for position, known in levels.items():
        labels, codes = _coded(frame, position)
        places = {label: place for place, label in enumerate(known)}
        recoded = np.array([places.get(label, _NO_LEVEL) for label in labels], dtype=np.int64)[codes]
        if position in used and (is_unseen := recoded == _NO_LEVEL).any():
            unseen = [repr(label) for label in labels if label not in places]
            warnings.warn(
                f"A's column {frame.columns[position]!r} has levels that the fit has not seen, in {is_unseen.sum():,} "
                f"of {len(codes):,} rows: {listed(unseen)}. They get the column's average effect. The fit knows "
                f"{listed(list(map(repr, known)))}",
                RuntimeWarning,
                stacklevel=4,
            )
        columns[position] = _Coded(known, recoded)
    return _matrix(frame, columns)


def _coded(frame: Any, position: int) -> _Coded:
    """Return the labels that occur in a column of any type, in the order of a category's own."""
    column = column_at(frame, position)
    if hasattr(column, "factorize"):  # pandas
        codes, distinct = column.factorize(sort=is_category(column.dtype))
        coded = _Coded(distinct.tolist(), codes)
    else:
        labels = column.drop_nulls().unique().sort().to_list()
        places = {label: place for place, label in enumerate(labels)}
        coded = _Coded(labels, np.array([places.get(label, _NO_LEVEL) for label in column.to_list()], dtype=np.int64))
    is_absent = np.array([*map(is_missing, coded.labels), True])[coded.codes]
    if is_absent.any():
        row = int(is_absent.argmax())
        fill = 'astype(object).fillna("missing")' if hasattr(column, "factorize") else 'cast(str).fill_null("missing")'
        raise ValueError(
            f"A's category column {frame.columns[position]!r} has a missing value ({column.to_list()[row]}) at row "
            f"{row}; drop such rows, or give them a level with .{fill} and make it a category again"
        )
    return coded


def _matrix(frame: Any, columns: dict[int, _Coded]) -> Matrix:
    header = Header(frame.shape[1], list(frame.columns), {position: own.labels for position, own in columns.items()})
    return frame_matrix(frame, header, {position: _indicators(own) for position, own in columns.items()})


def _indicators(column: _Coded) -> Stored:
    order = np.argsort(column.codes, kind="stable")
    rows = order[column.codes[order] != _NO_LEVEL]
    return Stored(np.bincount(column.codes[rows], minlength=len(column.labels)), rows, np.ones(len(rows), dtype=bool))
