"""Turning tables and vectors, as people have them, into a Matrix and tensors. Nothing here changes its argument."""

import math
import sys
import warnings
from typing import Any

import torch
from torch import Tensor

from ..._core.checks import refuse_rows
from ..._core.messages import listed
from ..._core.precision import full_precision
from .arrays import as_array, comparable, from_numpy, is_frame
from .categories import encoded, encoded_like
from .dense import DenseMatrix
from .header import Header
from .matrix import Matrix
from .operator import OperatorMatrix, is_operator
from .sparse import SparseMatrix

_UNSPLIT = "if its file was read as one column, give read_csv the file's separator"


def as_matrix(A: Any, beside: Any = None) -> Matrix:
    """Return the Matrix of a tensor, an array, a sparse matrix, a frame, a list of rows or an operator.

    An operator on tensors works on the device of the one that it comes `beside`.
    """
    if isinstance(A, Matrix):
        return A
    if is_operator(A):
        return OperatorMatrix(A, beside.device if isinstance(beside, Tensor) else None)
    if isinstance(A, Tensor):
        _require_real_table(A, A.is_complex())
        return DenseMatrix(A.detach()) if A.layout == torch.strided else SparseMatrix.from_torch(A.detach())
    scipy = sys.modules.get("scipy.sparse")  # No such matrix can exist before it is imported.
    if scipy is not None and scipy.issparse(A):
        _require_real_table(A, A.dtype.kind == "c")
        return SparseMatrix.from_scipy(A)
    if is_frame(A):
        _require_real_table(A, is_complex=False)  # Its columns are checked as they are read.
        return encoded(A)
    array = as_array("A", A)
    _require_real_table(array, array.dtype.kind == "c")
    return DenseMatrix(array)


def as_matrix_like(A: Any, header: Header, support: list[int], beside: Any = None) -> Matrix:
    """Return the Matrix of new rows for a fit with this header, whose nonzeros are at `support`."""
    if not is_frame(A):
        if header.levels:
            raise ValueError(f"the fit has category columns, so A must be a frame like its own; got {type(A).__name__}")
        matrix = as_matrix(A, beside)
        _require_width(matrix.n, header)
        return matrix
    _require_names(list(A.columns), header)
    _require_width(A.shape[1], header)
    return encoded_like(A, header.levels, header.columns(support))


def as_vector(
    name: str,
    values: Any,
    matrix: Matrix,
    *,
    per: str = "row",
    scalar: bool = False,
    several: bool = False,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Return one finite number for each row, or each column, of A. Rows go by position.

    With `scalar`, one number may stand for all. With `several`, a table of q > 1 columns gives (q, length).
    """
    length = matrix.m if per == "row" else matrix.n
    if isinstance(values, Tensor):
        if values.device != matrix.device and values.ndim:
            raise ValueError(f"A is on {matrix.device} but {name} is on {values.device}; move one with .to(device)")
        vector = values.detach()
    elif hasattr(values, "toarray"):
        raise ValueError(f"{name} must be dense, got a {type(values).__name__}; pass {name}.toarray()")
    else:
        vector = from_numpy(as_array(name, values))
    if vector.is_complex():
        raise ValueError(f"{name} must be real, got {vector.dtype}; fit the real and imaginary parts one by one")
    if scalar and not vector.ndim:
        vector = vector.expand(length)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    is_table = several and vector.ndim == 2 and vector.shape[1] > 1
    if (len(vector) != length) if is_table else (vector.ndim != 1):
        shapes = f"({length},) or ({length}, outputs)" if several else f"({length},)"
        hint = "; transpose it, as np.column_stack does" if is_table and vector.shape[1] == length else ""
        raise ValueError(f"{name} must have one value per {per} of A, shape {shapes}, got {tuple(vector.shape)}{hint}")
    if len(vector) != length:
        raise ValueError(f"A has {length} {per}s but {name} has {len(vector)} values; pass one for each {per}")
    vector = vector.to(matrix.device, dtype)
    if not (finite := vector.isfinite()).all():
        position, *column = place = (~finite).nonzero()[0].tolist()
        where = f"{per} {position}, column {column[0]}" if column else f"{per} {position}"
        raise _not_finite(name, float(vector[tuple(place)]), where)
    return vector.T.contiguous() if is_table else vector


def as_offset(offset: Any, matrix: Matrix) -> Tensor:
    """Return the known part of each row's score: one for all outputs, or (outputs, rows)."""
    if offset is None:
        return torch.zeros(matrix.m, dtype=torch.float64, device=matrix.device)
    return as_vector("offset", offset, matrix, scalar=True, several=True)


def require_order(offset: Any, outputs: list[Any] | None) -> None:
    """Refuse a frame of offsets that has the names of the outputs in another order."""
    if outputs and is_frame(offset) and (names := list(offset.columns)) != outputs and set(names) == set(outputs):
        raise ValueError(f"offset has the columns {_shown(names)}, in another order than b; pass offset[b.columns]")


def warn_of_other_order(A: Any, **vectors: Any) -> None:
    """Warn of a pandas Series or frame that has the row labels of the frame A in another order."""
    for name, values in vectors.items():
        if not (hasattr(A, "iloc") and hasattr(values, "iloc")) or values.index.equals(A.index):
            continue
        if A.index.is_unique and len(values) == len(A) and set(A.index) == set(values.index):
            warnings.warn(
                f"{name} has A's row labels in another order, but rows are paired by position; pass "
                f"{name}.loc[A.index] to pair them by label, or {name}.to_numpy() if the positions are right",
                UserWarning,
                stacklevel=2,
            )


def require_outputs(name: str, values: Tensor, outputs: tuple[int, ...]) -> None:
    """Refuse what `as_vector` gave, unless it is for these outputs."""
    if values.shape[:-1] != outputs:
        wanted = values.shape[-1], *outputs
        raise ValueError(
            f"{name} must have shape {wanted}, as the fit has {math.prod(outputs)} output{'s' if outputs else ''}; "
            f"got {tuple(reversed(values.shape))}"
        )


def as_weights(sample_weight: Any, matrix: Matrix) -> Tensor:
    """Return a weight of 0 or more for each row."""
    weights = as_vector("sample_weight", sample_weight, matrix, scalar=True)
    refuse_rows(weights < 0, weights, "sample_weight must not be negative", "use 0 to leave a row out")
    return weights


def require_finite_matrix(matrix: Matrix) -> None:
    """Refuse a matrix with a missing or infinite entry. A solve finds them from its column statistics instead."""
    if not matrix.stored_dtype.is_floating_point:
        return
    with full_precision(matrix.device):
        sums = matrix.correlate(torch.ones(1, matrix.m, dtype=matrix.scan_dtype, device=matrix.device))[0]
    for index in (~sums.isfinite()).nonzero():
        require_finite(matrix, index, matrix.columns(index))


def require_finite(matrix: Matrix, index: Tensor, columns: Tensor) -> None:
    """Refuse the first entry of some gathered columns that is not finite."""
    if not (finite := columns.isfinite()).all():
        column, row = (~finite).nonzero()[0].tolist()
        raise _not_finite("A", float(columns[column, row]), f"row {row}, {matrix.labels([int(index[column])])[0]}")


def _require_names(names: list[Any], header: Header) -> None:
    given, fitted = (list(map(comparable, own)) for own in (names, header.names or names))
    if given == fitted:
        return
    shared = set(given) & set(fitted)
    missing, new = ([name for name in own if name not in shared] for own in (fitted, given))
    fault = f"lacks {_shown(missing)} and adds {_shown(new)}" if missing or new else "has another order"
    way_out = f"pass all {len(fitted):,} that it was fitted on, chosen or not, as A[train.columns]: {_shown(fitted)}"
    if len(new) == len(given) == 1 < len(fitted):
        way_out = _UNSPLIT
    raise ValueError(f"A's columns differ from the fit's: it {fault}; {way_out}")


def _shown(names: list[Any]) -> str:
    return f"[{listed(list(map(repr, names)))}]"


def _require_width(width: int, header: Header) -> None:
    if width != header.width:
        raise ValueError(f"A has {width} columns but the fit has {header.width}; pass the same columns")


def _require_real_table(A: Any, is_complex: bool) -> None:
    if is_frame(A) and not A.shape[1]:
        raise ValueError(f"A must have at least one column, got a frame of shape {tuple(A.shape)}; {_UNSPLIT}")
    if len(A.shape) != 2 or not A.shape[1]:
        raise ValueError(
            f"A must have rows and at least one column, got shape {tuple(A.shape)}; for one column use "
            "reshape(-1, 1), and for one row reshape(1, -1)"
        )
    if is_complex:
        raise ValueError(f"A must be real, got {A.dtype}; put the real and imaginary parts in columns of their own")


def _not_finite(name: str, value: float, place: str) -> ValueError:
    what = "a missing value (NaN)" if math.isnan(value) else f"an infinite value ({value})"
    return ValueError(f"{name} has {what} at {place}; fill it in or drop it")
