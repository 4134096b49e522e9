"""The public calls: check the arguments, run the search, and return to the user's units."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from typing import Any

import torch

from .._core import checks
from .._core.box import project_, round_inwards
from .._core.precision import full_precision
from .._core.progress import progress_bar
from .._core.recorder import Recorder, checked_recorder
from ..losses import SmoothedLoss
from ._arguments import Arguments, as_sizes
from ._data.matrix import Matrix
from ._data.ranks import GroupRanks, Ranks
from ._families.registry import family_of
from ._problem import Fit, Problem
from ._sizes import choose, path
from ._subset import best_subset
from ._watch import Watch
from .solution import Solution

__all__ = ["solve", "solve_path"]

MAX_ITER = 10_000
TOL = 1e-8
# Entries of A up to which more threads gain little, and lose threefold while NumPy's are still spinning.
_ONE_THREAD = 2**23


def solve(
    A: Any,
    b: Any,
    loss: str | SmoothedLoss = "l1",
    *,
    n_nonzero: int | None = None,
    lam: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    intercept: bool = False,
    offset: Any = None,
    sample_weight: Any = None,
    keep: Any = None,
    groups: Any = None,
    x0: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    logger: Recorder | None = None,
    progress: bool | None = None,
    process_group: Any = None,
) -> Solution:
    """Fit `A @ x + intercept + offset` to b with few nonzeros in x. The inputs are never changed.

    Args:
        A: The (rows, columns) table: a tensor, an array, a memory map, a sparse matrix or a frame.
        b: One target for each row. Classes are 0/1, -1/1 or booleans.
        loss: "l1", "censored", "squared", "hinge", "logistic", or any `SmoothedLoss`. Its mean is minimised.
        n_nonzero: The most nonzeros that x may have.
        lam: Instead, minimise `loss + lam * nonzeros`. With neither, an information criterion chooses the size.
        bounds: `(lower, upper)` for x, in its own units: numbers, None, or one value for each column.
        intercept: Whether to fit one. It is never bounded or counted.
        offset: A known part of the score: a number, or one for each row.
        sample_weight: A weight for each row. 0 leaves the row out.
        keep: Columns that are always in the model and are not counted: positions, names or a mask.
        groups: A label for each column. A group enters whole, and counts as one.
        x0: Coefficients to try as a start.
        max_iter: The most SPGE steps. Reaching it warns, and sets `converged` to False.
        tol: The relative accuracy of the loss on the chosen columns.
        logger: Where to record the run.
        progress: Whether to show a bar. None shows one on a terminal once the solve is slow.
        process_group: The ranks that each pass some of the rows. All get the same Solution.

    Example:
        >>> A = torch.randn(50, 200, generator=torch.Generator().manual_seed(0))
        >>> solve(A, 3 * A[:, 7] - A[:, 42], n_nonzero=2).support
        tensor([ 7, 42])
    """

    def size() -> dict[str, Any]:
        if n_nonzero is not None and lam is not None:
            raise ValueError(f"got both n_nonzero={n_nonzero!r} and lam={lam!r}; pass one of them, or neither")
        k = None if n_nonzero is None else checks.integer("n_nonzero", n_nonzero)
        return {"n_nonzero": k, "lam": None if lam is None else checks.number("lam", lam)}

    def fit(problem: Problem, watch: Watch, start: Fit | None, n_nonzero: int | None, lam: float | None) -> list[Fit]:
        return [
            choose(problem, lam, watch, start) if n_nonzero is None else best_subset(problem, n_nonzero, watch, start)
        ]

    return _run(size, fit, locals())[0]


def solve_path(
    A: Any,
    b: Any,
    loss: str | SmoothedLoss = "l1",
    *,
    n_nonzero: Iterable[int],
    bounds: tuple[Any, Any] | None = None,
    intercept: bool = False,
    offset: Any = None,
    sample_weight: Any = None,
    keep: Any = None,
    groups: Any = None,
    x0: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    logger: Recorder | None = None,
    progress: bool | None = None,
    process_group: Any = None,
) -> list[Solution]:
    """Return a Solution for each size in `n_nonzero`, in that order. The loss never rises with the size.

    The other arguments are those of `solve`. The sizes share one search, and so its `max_iter` and `n_iter`.

    Example:
        >>> A = torch.randn(50, 200, generator=torch.Generator().manual_seed(0))
        >>> [fit.support.tolist() for fit in solve_path(A, 3 * A[:, 7] - A[:, 42], n_nonzero=range(3))]
        [[], [7], [7, 42]]
    """
    return _run(lambda: {"n_nonzero": as_sizes(n_nonzero)}, path, locals())


def _run(size: Callable[[], dict[str, Any]], fit: Callable[..., list[Fit]], given: dict[str, Any]) -> list[Solution]:
    """Check the arguments `given` and `size()` on all ranks, then return the Solutions of `fit`."""
    ranks = Ranks() if given["process_group"] is None else GroupRanks(given["process_group"])
    logger = given["logger"]

    def check() -> tuple[dict[str, Any], Arguments]:
        checked_recorder(logger)
        checks.choice("progress", given["progress"], (None, True, False))
        return size(), Arguments.check(given)

    sizes, arguments = ranks.agree(check, lambda checked: checked[0] | checked[1].shared())
    with _solver_mode(arguments.matrix):
        problem = Problem(arguments, ranks)
        if logger is not None:
            settings = {name: getattr(arguments, name) for name in ("intercept", "max_iter", "tol")}
            shape = {"rows": problem.rows.count, "columns": problem.n}
            logger.describe({"loss_function": repr(arguments.loss)} | sizes | settings | shape)
        with progress_bar(given["progress"], "solve", " steps") as bar:
            watch = Watch(problem, arguments.max_iter, logger, bar)
            fits = fit(problem, watch, None if arguments.x0 is None else problem.point(arguments.x0), **sizes)
            watch.fitted(fits[-1], last=True)
    if watch.exhausted:
        warnings.warn(
            f"solve stopped at max_iter={arguments.max_iter} before its search ended; raise max_iter for a better fit",
            RuntimeWarning,
            stacklevel=3,
        )
    return [_solution(fit, problem, arguments, watch) for fit in fits]


@contextmanager
def _solver_mode(matrix: Matrix) -> Iterator[None]:
    """Turn off autograd and low precision, and keep a small CPU problem on one thread."""
    threads = torch.get_num_threads()
    # Threads that start meanwhile inherit the count, so only the main thread changes it.
    alone = matrix.device.type == "cpu" and matrix.m * matrix.n <= _ONE_THREAD and current_thread() is main_thread()
    try:
        if alone and threads > 1:
            torch.set_num_threads(1)
        with torch.inference_mode(), full_precision(matrix.device):
            yield
    finally:
        if alone and threads > 1:
            torch.set_num_threads(threads)


def _solution(fit: Fit, problem: Problem, arguments: Arguments, watch: Watch) -> Solution:
    full = problem.to_user.new_zeros(problem.n + 1)
    full[fit.index] = fit.x * problem.to_user[fit.index]
    dtype = arguments.matrix.result_dtype
    x = problem.rows.ranks.copy_first_(full)[:-1].to(dtype, copy=True)
    if arguments.box is not None:
        project_(x, round_inwards((arguments.box[0], arguments.box[1]), dtype))
    if not x.isfinite().all():
        raise ValueError(f"the coefficients reach {float(full.abs().max()):g}, beyond A's {dtype}; pass A as float64")
    # The intercept is that of the rounded x, whose error a large column mean would magnify.
    shift = problem.objective.centre + full[-1] - x.double() @ problem.design.mean[:-1]
    return Solution(
        x=x,
        intercept=float(problem.rows.ranks.copy_first_(shift)) if arguments.intercept else 0.0,
        support=x.nonzero()[:, 0],
        loss=watch.user_loss(fit.loss),
        n_iter=watch.steps,
        converged=not watch.exhausted,
        residual=fit.residual,
        _names=arguments.matrix.names,
        _loss_class=family_of(arguments.loss).loss_type.__name__,
    )
