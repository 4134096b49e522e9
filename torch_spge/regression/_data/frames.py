"""A frame as a Matrix in which its sparse columns stay sparse. Nothing here changes a frame."""

from typing import Any, NamedTuple

import numpy as np
import torch

from .arrays import as_array, column_at, common_dtype, from_numpy, is_missing, is_sparse
from .dense import DenseMatrix
from .header import Header
from .matrix import Matrix
from .sparse import SparseMatrix, StackedMatrix


class Stored(NamedTuple):
    """Sparse columns laid end to end: how many entries each has, and the rows and values of those."""

    counts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


def frame_matrix(frame: Any, header: Header, indicators: dict[int, Stored]) -> Matrix:
    """Return a frame's Matrix. `indicators` stand for its category columns, by position."""
    numbers = _sparse_columns(frame, header)
    stored = dict(sorted((numbers | indicators).items()))
    others = [position for position in range(header.width) if position not in stored]
    array = _dense_columns(frame, others) if others else None
    dtypes = {own.values.dtype for own in numbers.values()} | (set() if array is None else {array.dtype})
    dtype = common_dtype(dtypes)
    matrix: Matrix
    if array is None:
        matrix = _joined(list(stored.values()), len(frame), dtype)
    elif not stored:
        matrix = DenseMatrix(array)
    else:
        is_stored = torch.tensor([owner in stored for owner in header.owners], dtype=torch.bool, device="cpu")
        dense = DenseMatrix(array.astype(dtype, copy=False))
        matrix = StackedMatrix(dense, _joined(list(stored.values()), len(frame), dtype), is_stored)
    matrix.header = header
    return matrix


def _sparse_columns(frame: Any, header: Header) -> dict[int, Stored]:
    """Return the sparse columns of pandas whose gaps are zeros, by position. Gaps of another number make one dense."""
    columns = {}
    for position, dtype in enumerate(frame.dtypes):
        if not is_sparse(dtype) or position in header.levels:
            continue
        column = column_at(frame, position).array
        rows = column.sp_index.to_int_index().indices
        if len(rows) < len(column) and is_missing(dtype.fill_value):
            row = np.setdiff1d(np.arange(len(rows) + 1), rows)[0]
            raise ValueError(
                f"A has a missing value (NaN) at row {row}, {header.label(position)}, which is sparse with "
                f"fill_value={dtype.fill_value}; if its gaps stand for zeros, pass frame.fillna(0)"
            )
        if len(rows) == len(column) or dtype.fill_value == 0:
            columns[position] = Stored(np.array([len(rows)]), rows, column.sp_values)
    return columns


def _dense_columns(frame: Any, positions: list[int]) -> np.ndarray:
    if len(positions) < frame.shape[1]:
        frame = frame.iloc[:, positions] if hasattr(frame, "iloc") else frame[:, positions]
    array = as_array("A", frame)
    if array.dtype.kind == "c":
        raise ValueError(f"A must be real, got {array.dtype}; put the real and imaginary parts in columns of their own")
    return array


def _joined(columns: list[Stored], length: int, dtype: np.dtype) -> SparseMatrix:
    counts, rows, values = zip(*columns, strict=True)
    starts = np.concatenate([[0], *counts]).cumsum(dtype=np.int64)
    parts = starts, np.concatenate(rows, dtype=np.int64), np.concatenate(values, dtype=dtype)
    return SparseMatrix((length, len(starts) - 1), *map(from_numpy, parts))
