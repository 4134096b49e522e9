"""Frames, series and lists as NumPy arrays, and arrays as tensors. Nothing here changes its argument."""

from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.messages import listed
from ..._core.settings import ignoring


def is_frame(table: Any) -> bool:
    """Whether this is a data frame, such as those of pandas and polars."""
    return hasattr(table, "to_numpy") and hasattr(table, "columns")  # A LazyFrame warns when asked for its columns.


def is_lazy(table: Any) -> bool:
    """Whether this is a LazyFrame of polars."""
    return type(table).__name__ == "LazyFrame"


def is_sparse(dtype: Any) -> bool:
    """Whether a column of this type is a sparse one of pandas that holds real numbers."""
    return type(dtype).__name__ == "SparseDtype" and dtype.subtype.kind in "biuf"


def is_category(dtype: Any) -> bool:
    """Whether a column of this type is a `category` or Arrow dictionary of pandas, or a `Categorical` or `Enum`."""
    if type(dtype).__name__ == "ArrowDtype":
        return str(dtype).startswith("dictionary<")
    return type(dtype).__name__ in ("CategoricalDtype", "Categorical", "Enum")


def column_at(frame: Any, position: int) -> Any:
    """Return a column by its position: pandas allows a name twice, which narwhals refuses."""
    return frame.iloc[:, position] if hasattr(frame, "iloc") else frame.to_series(position)


def as_array(name: str, values: Any) -> np.ndarray:
    """Return an array of numbers, with NaN for whatever is missing. `name` is the argument's, for errors."""
    if is_frame(values):
        return _frame_array(name, values)
    if is_lazy(values):
        raise ValueError(f"{name} is a LazyFrame, whose values are not there yet; pass {name}.collect()")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.complex128 if values.dtype.kind == "c" else np.float64), np.nan)
    if type(getattr(values, "dtype", None)).__name__ in ("Int128", "UInt128"):  # Of polars. NumPy has none so long.
        values = values.cast(float)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular table of numbers, with rows of one length: {error}") from error
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.names:
        raise ValueError(
            f"{name} is a record array with the fields {listed(list(map(repr, array.dtype.names)))}; pass one field, "
            f'or pd.DataFrame({name}) for all. If they are an event and a time, pass it as b with loss="cox"'
        )
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} must hold numbers, got dates or times of dtype {array.dtype}; encode them as numbers")
    if hasattr(values, "iloc") and values.dtype.kind in "biuf":  # A nullable column, which pandas gave as objects.
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    array = np.asarray(values, dtype=object)
    if not all(_is_number(value) or (array.ndim and is_missing(value)) for value in array.flat):
        raise ValueError(f"{name} must hold numbers, got {_first_stranger(array)}; encode text and dates as numbers")
    return np.array([np.nan if is_missing(value) else float(value) for value in array.flat]).reshape(array.shape)


def is_missing(value: Any) -> bool:
    """Whether an entry is None, NaN, or one of pandas' marks for a missing value."""
    can_be_nan = _is_number(value) or isinstance(value, np.datetime64 | np.timedelta64)
    return value is None or type(value).__name__ in ("NAType", "NaTType") or (can_be_nan and value != value)


def comparable(label: Any) -> Any:
    """Return a label in a form that equals itself, as NaN does not."""
    if isinstance(label, tuple):
        return tuple(map(comparable, label))
    return label if isinstance(label, str) or not is_missing(label) else None


def common_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """Return the dtype for columns of several. Whole numbers stay narrow, and other mixtures are float64."""
    distinct = set(dtypes)
    is_alike = len(distinct) == 1 or (distinct and all(dtype.kind in "biu" for dtype in distinct))
    return np.result_type(*distinct) if is_alike else np.dtype(np.float64)


def is_shareable(array: np.ndarray) -> bool:
    """Whether torch can read the array as it lies."""
    plain_strides = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array.itemsize <= 8 and array.dtype.isnative and array.flags.aligned and plain_strides


def from_numpy(array: np.ndarray) -> Tensor:
    """Return a tensor that shares the array's memory where torch can read it as it lies. Never write to it."""
    if not is_shareable(array):
        longest = np.complex128 if array.dtype.kind == "c" else np.float64
        array = np.array(array, dtype=longest if array.itemsize > 8 else array.dtype.newbyteorder("="))
    with ignoring("The given NumPy array is not writable"):
        return torch.from_numpy(array)


def signed(values: Tensor) -> Tensor:
    """Return a view that can be indexed. Torch has few kernels for unsigned integers of more than a byte."""
    others = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    return values.view(others[values.dtype]) if values.dtype in others else values


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64)


def _reads_as_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _first_stranger(array: np.ndarray) -> str:
    """Return the first entry that is no number, and its place.

    One stray word makes a file's whole column text, so text that reads as a number is named only if there is no other.
    """
    strangers = [(place, value) for place, value in np.ndenumerate(array) if not _is_number(value)]
    present = [(place, value) for place, value in strangers if not is_missing(value)] or strangers
    place, value = next((entry for entry in present if not _reads_as_number(entry[1])), present[0])
    where = ", ".join(f"{axis} {position}" for axis, position in zip(("row", "column"), place, strict=False))
    what = f"the text {value!r}" if isinstance(value, str) else repr(value)
    return f"{what} at {where}" if where else what


def _frame_array(name: str, frame: Any) -> np.ndarray:
    """Return a pandas or polars frame as an array: its own memory, if one dtype and one block allow."""
    dtypes = list(frame.dtypes)
    if len(dtypes) == 1 and (separator := _separator(frame)):
        option = "sep" if hasattr(frame, "iloc") else "separator"
        raise ValueError(
            f"{name} has the one column {frame.columns[0]!r:.80}, which looks like a file's columns that were not "
            f"split; read it again with read_csv(path, {option}={separator!r}). If its numbers have decimal commas, "
            "say that too"
        )
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(dtype=common_dtype(dtypes))
    columns, refused = [], []
    for position, label in enumerate(frame.columns):
        try:
            columns.append(_column_array(name, column_at(frame, position)))
        except ValueError as error:
            refused.append((label, dtypes[position], str(error)))
    if refused:
        (label, dtype, held), others = refused[0], [repr(label) for label, _, _ in refused[1:]]
        way_out = _way_out(frame, label) if held.startswith("the text") else "drop it, or encode it as numbers"
        raise ValueError(
            f"{name} has the column {label!r} of type {dtype}, which is not numeric: it holds {held}; {way_out}"
            + (f". Other columns that are not numeric: {listed(others)}" if others else "")
        )
    return np.stack(columns).T


def _separator(frame: Any) -> str | None:
    """Return the character at which the name and the first row of a frame's one column could both be split."""
    name, first = frame.columns[0], next(iter(column_at(frame, 0)), None)
    # With decimal commas, pandas takes all that comes before a row's last comma as its index.
    index = str(frame.index[0]) if hasattr(frame, "iloc") and len(frame) else ""
    if ";" in index and ";" in str(name):
        return ";"
    if not isinstance(first, str):
        return None
    for separator in ";\t|, ":
        is_split = separator in first and (separator in name if isinstance(name, str) else separator != ",")
        if is_split and any(map(_reads_as_number, first.replace(",", separator).split(separator))):
            return separator
    return None


def _way_out(frame: Any, label: Any) -> str:
    """Return how to convert a column of text. Only the user knows which kind it is."""
    if hasattr(frame, "iloc"):
        column = f"frame[{label!r}]"
        labels, numbers = f'{column}.astype("category")', f'pd.to_numeric({column}.str.replace(",", ""))'
    else:
        column = f"pl.col({label!r})"
        labels, numbers = f"{column}.cast(pl.Categorical)", f'{column}.str.replace_all(",", "").cast(pl.Float64)'
    return f"if it holds labels, use {labels}; if numbers, parse them, as {numbers} does for 1,234.5; or drop it"


def _column_array(name: str, column: Any) -> np.ndarray:
    """Return a column's numbers, or raise an error that says what it holds instead."""
    try:
        array = as_array(name, column)
    except ValueError:
        raise ValueError(_first_stranger(np.fromiter(column, dtype=object))) from None
    if is_category(column.dtype):
        raise ValueError("labels")
    if array.ndim != 1:
        raise ValueError("nested values")
    return array
