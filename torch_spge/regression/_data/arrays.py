"""Frames, series and lists as NumPy arrays, and arrays as tensors. Nothing here changes its argument."""

import warnings
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_frame(table: Any) -> bool:
    """Whether this is a data frame, such as those of pandas and polars."""
    return hasattr(table, "columns") and hasattr(table, "to_numpy")


def as_array(name: str, values: Any) -> np.ndarray:
    """Return an array of numbers, with NaN for whatever is missing. `name` is the argument's, for errors."""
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


def from_numpy(array: np.ndarray) -> Tensor:
    """Return a tensor that shares the array's memory where torch can read it as it lies. Never write to it."""
    dtype = np.dtype(np.float64) if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    plain_strides = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if not (dtype == array.dtype and array.flags.aligned and plain_strides):
        array = np.array(array, dtype=dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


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
        # By position: pandas allows a name twice, which narwhals refuses.
        column = frame.iloc[:, position] if hasattr(frame, "iloc") else frame.to_series(position)
        try:
            columns.append(_column_array(name, column))
        except ValueError as error:
            raise ValueError(
                f"{name} has the column {label!r} of type {column.dtype}, which is not numeric; drop it, or encode it "
                "as numbers (a category as dummies, with groups= to keep them together)"
            ) from error
    return np.stack(columns).T


def _column_array(name: str, column: Any) -> np.ndarray:
    if str(column.dtype) == "category":
        raise ValueError("its values are labels")
    array = as_array(name, column)
    if array.ndim != 1:
        raise ValueError("its values are nested")
    return array
