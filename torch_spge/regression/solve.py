"""The public calls."""

from collections.abc import Iterable
from typing import Any

import torch

from .._core.recorder import Recorder
from ..losses import SmoothedLoss
from ._cross_validation import cross_validated
from ._driver import solve_request
from ._problem.arguments import MAX_ITER, TOL, Request
from ._search.settings import Settings
from .solution import Solution

__all__ = ["solve", "solve_cv", "solve_path"]


def solve(
    A: Any,
    b: Any,
    loss: str | SmoothedLoss = "l1",
    *,
    n_nonzero: int | None = None,
    lam: float | None = None,
    ridge: float = 0.0,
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
    device: str | torch.device | None = None,
) -> Solution:
    """Fit `A @ x + intercept + offset` to b with few nonzeros in x. The inputs are never changed.

    On a small problem with a convex loss the subset is the very best, and `Solution.optimal` says so.

    To predict, use `solve_cv`. The subset that fits best also fits noise: on a real table with few rows or a weak
    signal, its held-out error can be several times the lasso's, and a logistic fit is far too sure of itself.

    Args:
        A: The (rows, columns) table: a tensor, an array, a memory map, a sparse matrix or a frame. A frame's
            category column counts as one column, and has a coefficient for each level. Or an operator: anything with
            `shape`, `matvec` and `rmatvec`, such as SciPy's and PyLops's. Its methods get NumPy arrays, or tensors on
            b's device if its `dtype` is one of torch's. It is solved by a `ContinuationScheduler`, for one output and a
            loss that acts row by row, and refuses `lam`, `ridge`, `groups`, `x0` and `process_group`.
        b: One target for each row, or a (rows, outputs) table of them: outputs share their columns. Two classes are
            0/1, -1/1 or booleans. For "multinomial" it holds class numbers from 0, and for "cox" it has two columns,
            time and event.
        loss: "l1", "squared", "huber", "censored", "poisson", "logistic", "hinge", "multinomial", "cox", or any
            `SmoothedLoss`. Its mean is minimised.
        n_nonzero: The most columns that the fit may use.
        lam: Instead, minimise `loss + lam * nonzeros`. With neither, an information criterion chooses the size.
        ridge: Adds `ridge / 2` times the sum of the squared coefficients, in standardised units, to the loss.
        bounds: `(lower, upper)` for x, in its own units: numbers, None, or one value for each column. A dict or a
            Series is matched to the columns by name, as it is for `groups` and `x0`.
        intercept: Whether to fit one. It is never bounded or counted. The Cox loss has none.
        offset: A known part of the score: a number, one for each row, or one for each row and output. For counts it is
            the logarithm of the exposure.
        sample_weight: A weight for each row. 0 leaves the row out.
        keep: Columns that are always in the model and are not counted: positions, names or a mask.
        groups: A label for each column. A group enters whole, and counts as one.
        x0: Coefficients to try as a start.
        max_iter: The most SPGE steps. Reaching it warns, and sets `converged` to False.
        tol: The relative accuracy of the loss on the chosen columns. On an operator, see `ContinuationScheduler`.
        logger: A `TensorBoardLogger`, to record the run.
        progress: Whether to show a bar. None shows one on a terminal once the solve is slow.
        process_group: The ranks that each pass some of the rows. All get the same Solution. The Cox loss refuses it.
        device: Where the work is done, such as "cuda". By default that is where A lies, and so do the results always.
            A is sent once, in its own dtype. A dense one that does not fit in the free memory is streamed.

    Example:
        >>> import torch
        >>> A = torch.randn(50, 200, generator=torch.Generator().manual_seed(0))
        >>> solve(A, 3 * A[:, 7] - A[:, 42], n_nonzero=2).support
        tensor([ 7, 42])
    """
    request = Request(
        A,
        b,
        loss,
        n_nonzero=n_nonzero,
        lam=lam,
        ridge=ridge,
        bounds=bounds,
        intercept=intercept,
        offset=offset,
        sample_weight=sample_weight,
        keep=keep,
        groups=groups,
        x0=x0,
        max_iter=max_iter,
        tol=tol,
        logger=logger,
        progress=progress,
        process_group=process_group,
        device=device,
    )
    return solve_request(request, Settings())[0]


def solve_path(
    A: Any,
    b: Any,
    loss: str | SmoothedLoss = "l1",
    *,
    n_nonzero: Iterable[int],
    ridge: float = 0.0,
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
    device: str | torch.device | None = None,
) -> list[Solution]:
    """Return a Solution for each size in `n_nonzero`, in that order. The loss never rises with the size.

    The other arguments are those of `solve`. The sizes share one search, and so its `max_iter` and `n_iter`.

    Example:
        >>> import torch
        >>> A = torch.randn(50, 200, generator=torch.Generator().manual_seed(0))
        >>> [fit.support.tolist() for fit in solve_path(A, 3 * A[:, 7] - A[:, 42], n_nonzero=range(3))]
        [[], [7], [7, 42]]
    """
    request = Request(
        A,
        b,
        loss,
        n_nonzero=n_nonzero,
        ridge=ridge,
        bounds=bounds,
        intercept=intercept,
        offset=offset,
        sample_weight=sample_weight,
        keep=keep,
        groups=groups,
        x0=x0,
        max_iter=max_iter,
        tol=tol,
        logger=logger,
        progress=progress,
        process_group=process_group,
        device=device,
        is_path=True,
    )
    return solve_request(request, Settings())


def solve_cv(
    A: Any,
    b: Any,
    loss: str | SmoothedLoss = "l1",
    *,
    n_nonzero: int | Iterable[int] | None = None,
    ridge: float | None = None,
    cv: Any = 5,
    bounds: tuple[Any, Any] | None = None,
    intercept: bool = False,
    offset: Any = None,
    sample_weight: Any = None,
    keep: Any = None,
    groups: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    logger: Recorder | None = None,
    progress: bool | None = None,
    process_group: Any = None,
    device: str | torch.device | None = None,
) -> Solution:
    """Return a sparse fit that predicts well, with the size and the shrinkage chosen by cross-validation.

    `Solution.cv` holds the held-out losses. The arguments that are not listed here are those of `solve`.

    Args:
        n_nonzero: The sizes to choose from, or the largest. By default they go on while the held-out loss falls.
        ridge: None chooses the shrinkage. A number gives the best subset under that ridge, and 0 a plain one.
        cv: A number of folds, which are shuffled with a fixed seed; a fold label for each row; or a list of splits,
            each a pair of training rows and test rows.
        process_group: It must be None: all rows lie on one process.

    Example:
        >>> import torch
        >>> A = torch.randn(50, 200, generator=torch.Generator().manual_seed(0))
        >>> solve_cv(A, 3 * A[:, 7] - A[:, 42] + A[:, 0].flip(0) / 10, "squared").selected
        [7, 42]
    """
    request = Request(
        A,
        b,
        loss,
        n_nonzero=n_nonzero,
        ridge=ridge,
        bounds=bounds,
        intercept=intercept,
        offset=offset,
        sample_weight=sample_weight,
        keep=keep,
        groups=groups,
        max_iter=max_iter,
        tol=tol,
        logger=logger,
        progress=progress,
        process_group=process_group,
        device=device,
    )
    return cross_validated(request, cv, Settings())
