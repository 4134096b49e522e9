"""Turning tables and vectors, as people have them, into a Matrix and tensors. Nothing here changes its argument."""

import sys
import warnings
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._matrix import DenseMatrix, Matrix, SparseMatrix, from_numpy


def as_matrix(A: Any) -> Matrix:
    """Return the Matrix of a tensor, an array, a sparse matrix, a frame or a list of rows."""
    if isinstance(A, Matrix):
        return A
    names = list(A.columns) if is_frame(A) else None
    scipy = sys.modules.get("scipy.sparse")
    compressed = scipy is not None and scipy.issparse(A)
    if isinstance(A, Tensor):
        A = A.detach()
    elif not compressed:
        A = _as_array("A", A)
    if A.ndim != 2 or not A.shape[1]:
        raise ValueError(
            f"A must have rows and at least one column, got shape {tuple(A.shape)}; for one column use reshape(-1, 1)"
        )
    if A.is_complex() if isinstance(A, Tensor) else A.dtype.kind == "c":
        raise ValueError(f"A must be real, got {A.dtype}; put the real and imaginary parts in columns of their own")
    matrix: Matrix
    if compressed:
        columns = A.tocsc()
        if not columns.has_canonical_format:
            columns = columns.copy()
            columns.sum_duplicates()
        matrix = SparseMatrix(A.shape, *map(from_numpy, (columns.indptr, columns.indices, columns.data)))
    elif isinstance(A, Tensor) and A.layout != torch.strided:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse ")  # PyTorch calls the layout beta.
            columns = A if A.layout == torch.sparse_csc else A.to_sparse_coo().coalesce().to_sparse_csc()
        matrix = SparseMatrix(tuple(A.shape), columns.ccol_indices(), columns.row_indices(), columns.values())
    else:
        matrix = DenseMatrix(A)
    matrix.names = names
    return matrix


def as_vector(name: str, values: Any, matrix: Matrix, *, per: str = "row", scalar: bool = False) -> Tensor:
    """Return one finite float64 for each row, or each column, of A. Rows go by position."""
    length = matrix.m if per == "row" else matrix.n
    if isinstance(values, Tensor):
        if values.device != matrix.device and values.ndim:
            raise ValueError(f"A is on {matrix.device} but {name} is on {values.device}; move one with .to(device)")
        vector = values.detach()
    else:
        vector = from_numpy(_as_array(name, values))
    if vector.is_complex():
        raise ValueError(f"{name} must be real, got {vector.dtype}; fit the real and imaginary parts one by one")
    if scalar and not vector.ndim:
        vector = vector.expand(length)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} must have one value per {per} of A, shape ({length},), got {tuple(vector.shape)}")
    if len(vector) != length:
        raise ValueError(f"A has {length} {per}s but {name} has {len(vector)} values; pass one for each {per}")
    vector = vector.to(matrix.device, torch.float64)
    if not (finite := vector.isfinite()).all():
        position = int((~finite).nonzero()[0])
        raise not_finite(name, float(vector[position]), f"{per} {position}")
    return vector


def require_finite_matrix(matrix: Matrix) -> None:
    """Refuse a matrix with a missing or infinite entry. A solve finds them from its column statistics instead."""
    for index in (~matrix.moments(None)[0].isfinite()).nonzero():
        require_finite(matrix, index, matrix.columns(index))


def not_finite(name: str, value: float, place: str) -> ValueError:
    """Return the error for a missing or infinite value."""
    what = "a missing value (NaN)" if value != value else f"an infinite value ({value})"
    return ValueError(f"{name} has {what} at {place}; fill it in or drop it")


def require_finite(matrix: Matrix, index: Tensor, columns: Tensor) -> None:
    """Refuse the first entry of some gathered columns that is not finite."""
    if not (finite := columns.isfinite()).all():
        column, row = (~finite).nonzero()[0].tolist()
        raise not_finite("A", float(columns[column, row]), f"row {row}, {matrix.label(int(index[column]))}")


def is_frame(table: Any) -> bool:
    return hasattr(table, "columns") and hasattr(table, "to_numpy")


def _as_array(name: str, values: Any) -> np.ndarray:
    """Return an array of numbers, with NaN for whatever is missing."""
    if is_frame(values):
        return _frame_array(name, values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = values if isinstance(values, np.memmap) else np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular table of numbers, with rows of one length: {error}") from error
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind == "O" or isinstance(values, list | tuple):
        array = np.asarray(values, dtype=object)
        return np.array([_number(name, array, place) for place in np.ndindex(array.shape)]).reshape(array.shape)
    raise ValueError(f"{name} must hold numbers, got text or dates of dtype {array.dtype}; encode them as numbers")


def _number(name: str, array: np.ndarray, place: tuple[int, ...]) -> float:
    value = array[place]
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    if place and (value is None or type(value).__name__ == "NAType"):
        return np.nan
    where = "".join(f", {axis} {position}" for axis, position in zip(("row", "column"), place, strict=False))
    raise ValueError(f"{name} must hold numbers, got {value!r}{where}; encode text and dates as numbers")


def _frame_array(name: str, frame: Any) -> np.ndarray:
    """Return a pandas or polars frame as an array: its own memory, if one dtype and one block allow."""
    dtypes = list(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(dtype=None if len(set(dtypes)) == 1 else np.float64)
    columns = []
    for position, label in enumerate(frame.columns):
        column = frame.iloc[:, position] if hasattr(frame, "iloc") else frame.to_series(position)
        try:
            if str(column.dtype) == "category":
                raise ValueError("its values are labels")
            columns.append(_as_array(name, column))
            if columns[-1].ndim != 1:
                raise ValueError("its values are nested")
        except ValueError as error:
            raise ValueError(
                f"{name} has the column {label!r} of type {column.dtype}, which is not numeric; drop it, or encode it "
                "as numbers (a category as dummies, with groups= to keep them together)"
            ) from error
    return np.stack(columns).T
