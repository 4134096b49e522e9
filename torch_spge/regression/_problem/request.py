"""What `solve` and `solve_path` were given, before any check."""

from dataclasses import dataclass
from typing import Any

from ..._core.recorder import Recorder
from ...losses import SmoothedLoss

MAX_ITER = 10_000
TOL = 1e-8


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
    is_path: bool = False
