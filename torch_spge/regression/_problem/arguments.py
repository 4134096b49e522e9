"""What `solve` was given, and the same once it is checked. These are the refusals that need no pass over A."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..._core import checks
from ..._core.devices import checked_device, tensors_on
from ..._core.progress import checked_progress
from ..._core.recorder import Recorder, checked_recorder
from ...losses import SmoothedLoss
from .._data.arrays import is_frame
from .._data.design import Design
from .._data.inputs import (
    as_matrix,
    as_offset,
    as_vector,
    as_weights,
    require_order,
    require_outputs,
    warn_of_other_order,
)
from .._data.matrix import Matrix
from .._data.ranks import Ranks
from .._families.registry import as_loss, check_target, family_of
from .by_column import as_box, as_groups, as_keep, as_start

MAX_ITER = 10_000
TOL = 1e-8
MOST_SIZES = 100_000  # In a list of them. A fit so large would need a terabyte.


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `solve`. With `is_path` they are those of `solve_path`, whose `n_nonzero` lists sizes."""

    A: Any
    b: Any
    loss: str | SmoothedLoss
    n_nonzero: Any = None
    lam: float | None = None
    ridge: Any = 0.0
    bounds: tuple[Any, Any] | None = None
    intercept: bool = False
    offset: Any = None
    sample_weight: Any = None
    keep: Any = None
    groups: Any = None
    x0: Any = None
    max_iter: int = MAX_ITER
    tol: float = TOL
    logger: Recorder | None = None
    progress: bool | None = None
    process_group: Any = None
    device: Any = None
    is_path: bool = False


@dataclass(frozen=True, eq=False)
class Arguments:
    """A regression, in the user's units. If `target`, `offset` or `x0` has several columns, they are its first axis.

    Attributes:
        n_nonzero: One size, a list of them for a path, or None to have it chosen.
        box: The lower and upper bound of each column, as (2, n).
        groups: Each column's group, numbered from 0.
        output_names: Those of b's columns, if it is a frame.
        deviation: Each output's robust deviation of the residual, once a loss that needs it has had its first fit.
        asked_device: The `device` argument.
        design: That of A under these weights, once it has been made.
    """

    matrix: Matrix
    target: Tensor
    loss: SmoothedLoss
    n_nonzero: int | list[int] | None
    lam: float | None
    ridge: float
    box: Tensor | None
    intercept: bool
    offset: Tensor
    weights: Tensor | None
    keep: list[int]
    groups: list[int] | None
    x0: Tensor | None
    max_iter: int
    tol: float
    recorder: Recorder | None
    progress: bool | None
    output_names: list[Any] | None
    asked_device: torch.device | None
    deviation: Tensor | None = None
    design: Design | None = None

    @classmethod
    def check(cls, request: Request, ranks: Ranks | None = None) -> Self:
        """Check and convert a request. The cheap checks come before A is touched."""
        recorder, progress = checked_recorder(request.logger), checked_progress(request.progress)
        n_nonzero, lam = _size(request)
        loss, ridge = as_loss(request.loss), _ridge(request.ridge)
        intercept = as_flag("intercept", request.intercept)
        max_iter, tol = checks.integer("max_iter", request.max_iter, 1), checks.positive("tol", request.tol)
        if family_of(loss).targets.couple_rows:
            _check_cox_options(intercept, ranks or Ranks())
        device = checked_device(request.device)
        matrix = as_matrix(request.A, request.b)
        if device is not None:  # They may lie on either device.
            given = {name: getattr(request, name) for name in ("b", "offset", "sample_weight", "x0")}
            request = replace(request, **tensors_on(matrix.device, given))
        target = as_vector("b", family_of(loss).as_columns(request.b), matrix, several=True)
        check_target(loss, target)
        warn_of_other_order(request.A, b=request.b, sample_weight=request.sample_weight, offset=request.offset)
        output_names = list(request.b.columns) if is_frame(request.b) else None
        require_order(request.offset, output_names)
        keep = as_keep(request.keep, matrix.header)
        return cls(
            matrix=matrix,
            target=target,
            loss=loss,
            n_nonzero=n_nonzero,
            lam=lam,
            ridge=ridge,
            box=as_box(request.bounds, matrix, keep),
            intercept=intercept,
            offset=as_offset(request.offset, matrix),
            weights=None if request.sample_weight is None else as_weights(request.sample_weight, matrix),
            keep=keep,
            groups=as_groups(request.groups, matrix.header),
            x0=as_start(request.x0, matrix),
            max_iter=max_iter,
            tol=tol,
            recorder=recorder,
            progress=progress,
            output_names=output_names,
            asked_device=device,
        )

    def on(self, matrix: Matrix) -> Self:
        """Return the arguments with A on another device, and all tensors beside it."""
        return replace(self, matrix=matrix, **tensors_on(matrix.device, vars(self)))

    def weighted(self, weights: Tensor) -> Self:
        """Return the arguments with other weights."""
        return replace(self, weights=weights, design=None)

    @property
    def device(self) -> torch.device:
        """Where the work is done."""
        return self.asked_device or self.matrix.device

    @property
    def largest_size(self) -> int | None:
        """The largest size that is asked for."""
        return max(self.n_nonzero) if isinstance(self.n_nonzero, list) else self.n_nonzero

    def check_outputs(self, outputs: tuple[int, ...]) -> None:
        """Refuse an offset or a start that does not suit a fit with these outputs."""
        if self.offset.ndim > 1:
            require_outputs("offset", self.offset, outputs)
        if self.x0 is not None:
            require_outputs("x0", self.x0, outputs)

    def size_of(self, columns: Tensor) -> int:
        """Return the size of a fit on these columns."""
        counted = set(columns.tolist()) - set(self.keep)
        return len(counted if self.groups is None else {self.groups[column] for column in counted})

    def in_model(self, columns: Tensor) -> Tensor:
        """Return the mask of these columns, of the rest of their groups, and of the kept ones."""
        mask = torch.zeros(self.matrix.n, dtype=torch.bool, device=columns.device).index_fill_(0, columns, True)
        mask[self.keep] = False
        if self.groups is not None:
            groups = columns.new_tensor(self.groups)
            mask = torch.isin(groups, groups[mask])
        mask[self.keep] = True
        return mask

    def options(self) -> dict[str, Any]:
        """Return the arguments that are plain numbers."""
        return {
            "n_nonzero": self.n_nonzero,
            "lam": self.lam,
            "ridge": self.ridge,
            "intercept": self.intercept,
            "max_iter": self.max_iter,
            "tol": self.tol,
        }

    def shared(self) -> dict[str, Any]:
        """Return a short form of everything that must be the same on all ranks."""
        return self.options() | {
            "the number of columns of A": self.matrix.header.width,
            "the number of columns of b": math.prod(self.target.shape[:-1]),
            "the number of columns of offset": math.prod(self.offset.shape[:-1]),
            "the dtype of A": str(self.matrix.result_dtype),
            "the type of A's device": self.device.type,
            "the column names of A": _digest(self.matrix.header.names),
            "the levels that occur in A's category columns": _digest(self.matrix.header.levels),
            "whether sample_weight is given": self.weights is not None,
            "loss": repr(self.loss),
            "bounds": _digest(self.box),
            "keep": _digest(self.keep),
            "groups": _digest(self.groups),
            "x0": _digest(self.x0),
        }


def as_flag(name: str, value: Any) -> bool:
    """Return a boolean of Python or of NumPy as a plain one."""
    return bool(checks.choice(name, value, (True, False, np.True_, np.False_)))


def as_sizes(n_nonzero: Any) -> list[int]:
    """Return a list of sizes that is not empty."""
    sizes = []
    if isinstance(n_nonzero, Iterable) and getattr(n_nonzero, "ndim", 1) > 0:
        sizes = [checks.integer("each size in n_nonzero", size) for size in islice(n_nonzero, MOST_SIZES + 1)]
    if not sizes:
        raise ValueError(f"n_nonzero must list at least one size, such as range(1, 21); got {n_nonzero!r}")
    if len(sizes) > MOST_SIZES:
        raise ValueError(f"n_nonzero lists over {MOST_SIZES:,} sizes, got {n_nonzero!r:.80}; end it at A's columns")
    return sizes


def _size(request: Request) -> tuple[int | list[int] | None, float | None]:
    """Return `n_nonzero` and `lam`, of which at most one is not None."""
    n_nonzero, lam = request.n_nonzero, request.lam
    if request.is_path:
        return as_sizes(n_nonzero), None
    if n_nonzero is None:
        return None, None if lam is None else checks.number("lam", lam)
    if lam is not None:
        raise ValueError(f"got both n_nonzero={n_nonzero!r} and lam={lam!r}; pass one of them, or neither")
    return checks.integer("n_nonzero", n_nonzero), None


def _check_cox_options(intercept: bool, ranks: Ranks) -> None:
    if intercept:
        raise ValueError("the Cox loss has no intercept, since the baseline hazard absorbs it; pass intercept=False")
    if ranks.is_group:
        raise ValueError(
            "the Cox loss cannot share rows between processes, since its risk sets couple them, so process_group "
            "must be None; gather the rows on one process"
        )


def _ridge(ridge: Any) -> float:
    if ridge is None:
        raise ValueError("ridge must be a number of 0 or more, got None; solve_cv and the CV estimators can choose it")
    return checks.number("ridge", ridge)


def _digest(values: Any) -> str | None:
    if values is None:
        return None
    data = values.cpu().numpy().tobytes() if isinstance(values, Tensor) else repr(values).encode()
    return f"values with checksum {zlib.crc32(data):08x}"
