"""The checked arguments of `solve`. Every refusal but that of a non-finite entry of A happens here."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import losses
from .._core import checks
from .._core.box import checked_box, closed
from ._data.inputs import as_matrix, as_vector, as_weights
from ._data.matrix import Matrix
from ._families.registry import as_loss, family_of


@dataclass
class Arguments:
    """A regression, in the user's units.

    Attributes:
        box: The lower and upper bound of each column, as (2, n).
        groups: Each column's group, numbered from 0.
    """

    matrix: Matrix
    loss: losses.SmoothedLoss
    target: Tensor
    offset: Tensor
    weights: Tensor | None
    intercept: bool
    box: Tensor | None
    keep: list[int]
    groups: list[int] | None
    x0: Tensor | None
    max_iter: int
    tol: float

    @classmethod
    def check(cls, options: dict[str, Any]) -> "Arguments":
        """Check and convert what `solve` was given."""
        loss = as_loss(options["loss"])
        intercept = bool(checks.choice("intercept", options["intercept"], (True, False, np.True_, np.False_)))
        max_iter, tol = checks.integer("max_iter", options["max_iter"], 1), checks.positive("tol", options["tol"])
        matrix = as_matrix(options["A"])
        target = as_vector("b", options["b"], matrix)
        family_of(loss).check_target(target)
        offset, x0 = options["offset"], options["x0"]
        keep = _keep(options["keep"], matrix)
        return cls(
            matrix=matrix,
            loss=loss,
            target=target,
            offset=torch.zeros_like(target) if offset is None else as_vector("offset", offset, matrix, scalar=True),
            weights=None if options["sample_weight"] is None else as_weights(options["sample_weight"], matrix),
            intercept=intercept,
            box=_box(options["bounds"], matrix, keep),
            keep=keep,
            groups=_groups(options["groups"], matrix),
            x0=None if x0 is None else as_vector("x0", x0, matrix, per="column"),
            max_iter=max_iter,
            tol=tol,
        )

    def shared(self) -> dict[str, Any]:
        """Return a short form of everything that must be the same on all ranks."""
        return {
            "the number of columns of A": self.matrix.n,
            "the dtype of A": str(self.matrix.result_dtype),
            "the column names of A": _digest(self.matrix.names),
            "whether sample_weight is given": self.weights is not None,
            "loss": repr(self.loss),
            "bounds": _digest(self.box),
            **{name: _digest(getattr(self, name)) for name in ("keep", "groups", "x0")},
            **{name: getattr(self, name) for name in ("intercept", "max_iter", "tol")},
        }


def as_sizes(n_nonzero: Any) -> list[int]:
    """Return a list of sizes that is not empty."""
    iterable = isinstance(n_nonzero, Iterable) and getattr(n_nonzero, "ndim", 1) > 0
    if not (iterable and (sizes := [checks.integer("each size in n_nonzero", size) for size in n_nonzero])):
        raise ValueError(f"n_nonzero must list at least one size, such as range(1, 21); got {n_nonzero!r}")
    return sizes


def _box(bounds: Any, matrix: Matrix, keep: list[int]) -> Tensor | None:
    if bounds is None:
        return None
    box = torch.empty(2, matrix.n, dtype=torch.float64, device=matrix.device)
    for side, bound in zip(box, closed(checked_box(bounds)), strict=True):
        if isinstance(bound, Tensor) and bound.shape not in ((), (1,), (matrix.n,)):
            raise ValueError(f"bounds must be numbers or have A's {matrix.n} columns, got shape {tuple(bound.shape)}")
        side[:] = bound
    outside = (box[0] > 0) | (box[1] < 0)
    outside[keep] = False
    if outside.any():
        column = int(outside.nonzero()[0])
        raise ValueError(
            f"bounds must hold 0 for a column that can be left out, got {tuple(box[:, column].tolist())} for "
            f"{matrix.label(column)}; widen them, or put the column in keep"
        )
    return box if box.isfinite().any() else None


def _listed(name: str, values: Any) -> list[Any]:
    if hasattr(values, "to_list") or hasattr(values, "tolist"):
        values = values.tolist() if hasattr(values, "tolist") else values.to_list()
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list, got {values!r}; write [{values!r}] for a single entry")
    return list(values)


def _keep(keep: Any, matrix: Matrix) -> list[int]:
    entries = [] if keep is None else _listed("keep", keep)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != matrix.n:
            raise ValueError(f"keep is a mask of {len(entries)} values but A has {matrix.n} columns; pass one for each")
        return [column for column, kept in enumerate(entries) if kept]
    columns = set()
    for entry in entries:
        if isinstance(entry, Integral) and 0 <= int(entry) < matrix.n:
            columns.add(int(entry))
        elif isinstance(entry, str) and entry in (matrix.names or ()):
            columns.add((matrix.names or []).index(entry))
        else:
            raise ValueError(
                f"keep must hold positions from 0 to {matrix.n - 1} or a frame's column names, got {entry!r}"
            )
    return sorted(columns)


def _groups(groups: Any, matrix: Matrix) -> list[int] | None:
    if groups is None:
        return None
    labels = _listed("groups", groups)
    if len(labels) != matrix.n:
        raise ValueError(
            f"groups has {len(labels)} labels but A has {matrix.n} columns; pass one label for each column"
        )
    for column, label in enumerate(labels):
        if label is None or isinstance(label, list) or (isinstance(label, float) and math.isnan(label)):
            raise ValueError(f"groups must give each column one label, got {label!r} for {matrix.label(column)}")
    numbers: dict[Any, int] = {}
    numbered = [numbers.setdefault(label, len(numbers)) for label in labels]
    return numbered if len(numbers) < matrix.n else None


def _digest(values: Any) -> str | None:
    if values is None:
        return None
    data = values.cpu().numpy().tobytes() if isinstance(values, Tensor) else repr(values).encode()
    return f"values with checksum {zlib.crc32(data):08x}"
