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
        A: The (rows, columns) table: a tensor, an array, a memory map, a sparse matrix, a pandas or polars frame, or an
            operator. Columns may have any units, and may be constant or duplicated. Rows go by position, and a Series
            that has A's row labels in another order gets a warning.
        b: One target for each row, or a (rows, outputs) table of them: outputs share their columns. Two classes are
            0/1, -1/1 or booleans. For "multinomial" it holds class numbers from 0, and for "cox" it has two columns,
            time and event.
        loss: "l1", "squared", "huber", "censored", "poisson", "logistic", "hinge", "multinomial", "cox", or any
            `SmoothedLoss`. Its mean is minimised.
        n_nonzero: The most columns that the fit may use. A size that needs more memory than is free is refused. On
            Windows the CPU's memory is not checked, and on macOS all of it counts as free.
        lam: Instead, minimise `loss + lam * nonzeros`. With neither, the extended BIC chooses the size: a column costs
            `log(rows) + 2 log(columns)` against the fall in the loss, in units of the noise.
        ridge: Adds `ridge / 2` times the sum of the squared coefficients, in standardised units, to the loss.
            Least-squares coefficients of unrelated columns are thus divided by about `1 + ridge`. The intercept is free
            of it, and `Solution.loss` leaves it out.
        bounds: `(lower, upper)` for x, in its own units: numbers, None, or one value for each column. Those of a
            penalised column must include 0.
        intercept: Whether to fit one. It is never bounded or counted. The Cox loss has none.
        offset: A known part of the score: a number, one for each row, or one for each row and output. For counts it is
            the logarithm of the exposure.
        sample_weight: A weight for each row. 0 leaves the row out. Weights may be precisions or come from a survey. The
            criterion counts rows, so a weight of 2 is not a repeated row: repeat the rows of a frequency table.
        keep: Columns that are always in the model and are not counted: positions, names or a mask. An integer is always
            a position, with a warning if it is also another column's name.
        groups: A label for each column. A group enters whole, and counts as one.
        x0: Coefficients to try as a start, beside the solver's own.
        max_iter: The most SPGE steps. Reaching it warns, and sets `converged` to False.
        tol: The relative accuracy of the loss on the chosen columns. On an operator, see `ContinuationScheduler`.
        logger: A `TensorBoardLogger`, to record the run.
        progress: Whether to show a bar. None shows one on a terminal once the solve is slow. Ctrl-C stops a solve.
        process_group: The ranks that each pass some of the rows, or none. All get the same Solution, or the same
            ValueError. Each category needs the same levels on every rank, and the work the same type of device. If a
            rank dies, the others end within the group's timeout: gloo raises an error, and NCCL aborts them. The Cox
            loss refuses it.
        device: Where the work is done, such as "cuda". Without it, that is where A lies, and b must lie there too. The
            results always lie where A does. A is sent once, in its own dtype, or streamed if it is dense and does not
            fit. The estimate of the search's own memory can be some hundreds of MB too low, and
            `torch.OutOfMemoryError` then follows. It respects `torch.cuda.set_per_process_memory_fraction`. On the CPU,
            up to 8 million entries run on one thread, which is faster.

    Arguments by name:
        - `groups`, `x0`, a mask for `keep` and each side of `bounds` may be a dict or a Series. It is matched to a
          frame's columns by name, and to an array's by position. A label that is no column is refused.
        - A column that it does not name has no bound, starts at 0, or is not kept. `groups` must name them all.
        - A Series with a value for every column is read in order if its index is 0, 1, 2 and so on, or with a warning
          if A cannot have its labels.

    Categories:
        - A pandas category, an Arrow dictionary, or a polars Categorical or Enum counts as one column, and has a
          coefficient for each level that occurs. `keep`, `bounds` and `groups` name the column.
        - With an intercept and no ridge, one level is held at 0. Under a ridge each level is standardised and shrunk by
          itself, so two levels shrink half as hard as one boolean.
        - The criterion charges for each level. `n_nonzero` and `lam` do not, so there an id fits best, with a warning.
        - A column may have at most 2,000 levels. The time grows with the cube of their number.

    Several outputs:
        - On the chosen columns each gets what a solve of its own would give, with the same `bounds` and `ridge`. `x0`
          has the shape of `x`. A target of shape (rows, 1) is a single output.
        - The loss is the mean over rows and outputs, so with `n_nonzero` or `lam` the output in the largest units
          chooses the columns. The criterion measures each against its own noise, counts shared noise once, and leaves
          out a constant output. Its fit is never called `optimal`.
        - Two columns that look like times and events get a warning, unless the loss is "cox".

    Operators:
        - One is anything with `shape`, `matvec` and `rmatvec`. Its methods get NumPy arrays, or tensors on b's device
          if its `dtype` is one of torch's. One that is complex, or whose `rmatvec` is not its transpose, is refused.
        - A `ContinuationScheduler` solves it, for one output and a loss that acts row by row. `lam`, `ridge`, `groups`,
          `x0`, `process_group`, `solve_path`, `solve_cv` and the estimators need a stored matrix.
        - There is no exact refit, and no fit is `optimal`. A nonsmooth loss mostly ends within a thousandth of its
          minimum on the support, but on nearly dependent columns it can be 5% above. There a spike can also be
          misplaced, or without `n_nonzero` spread over several.

    Copies and dtypes:
        - Tensors, arrays, memory maps and their views are read in place, and so is a pandas frame that is one block of
          one NumPy dtype. Any other frame, a list or a masked array is copied into one array in each call, of `predict`
          too, and converting it may take a second copy.
        - A sparse matrix is never made dense. Its stored entries are copied once, unless it is CSC without duplicates.
          A frame's sparse and category columns stay sparse, unless `fill_value` is a number other than 0. Under
          `fill_value=nan` the gaps are missing values.
        - The columns in use are copied in float64, which on a narrow table is all of them. Of a tall column-major table
          a sample of the rows may be copied too.
        - Entries of one or two bytes are scanned in float32, unless A is small or a column's mean is over 1,000
          deviations. Where several subsets fit about as well, that rounding can lead to another one.
        - Results have A's floating dtype, or else float64. What that cannot hold is refused, and rounding that moves
          the predictions by over 5% of their deviation gets a warning.
        - A size of k needs about `128 k^2` bytes, and `32 k` for each row of a dense A. Each further output adds
          `32 k^2`, and q classes add `32 (q k)^2`. Each output or class also takes 100 bytes for each row and column.

    Its warnings:
        - "solve stopped at max_iter": raise `max_iter`. `converged` is false.
        - "solve may have missed the least loss": `converged` is false. Mostly the chosen columns are dependent to
          within rounding, as high powers of one variable are: use float64, fewer of them, or an orthogonal basis. Or a
          column has a few values such as 1e20: drop those rows. Or under a nonsmooth loss a few rows hold all but a
          billionth of the weight: use smaller weights.
        - "a few rows decide the fit": it has the least loss on its columns, but rests on fewer than three rows for each
          coefficient, and the other rows disagree with it.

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

    A single `solve` often finds a better subset of its size, but solving each size alone is far slower.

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
        n_nonzero: The sizes to choose from, or the largest. Each is tried, so a large number is slow. By default they
            go on in steps while the held-out loss falls. Classes that can be separated take many columns unless this
            limits them.
        ridge: None chooses the shrinkage, and leaves the columns in `keep` free of it. A number gives the best subset
            under that ridge, and 0 a plain one. That is slower, and mostly predicts worse.
        cv: A number of folds, which are shuffled with a fixed seed and share the classes or events evenly; a fold label
            for each row; or a list of splits, each a pair of training rows and test rows, as positions or masks. It
            warns of a fold with no row of some class, no event or no positive count to train on, and of fewer than five
            events, positive counts or rows outside the largest class.
        process_group: It must be None: all rows lie on one process.

    Limits:
        - No column is added for less than 0.5 to 1% of the best fit's held-out loss, in which outliers count as
          ordinary rows. On a tall table with a weak signal, `solve` can therefore keep more columns, and predict up to
          that much better.
        - Columns that a few rows carry are shrunk more, since a new row can lie far out on them.
        - Where the folds all miss a plain fit that is clearly better, such as an exact one, that is returned with a
          ridge of 0 or nearly. The curve then says little of it.
        - It holds a score of each row for up to 55 fits: 2 to 3 kB a row, beyond the columns that they use. It scans a
          large dense table once for each size.
        - Hundreds of levels are slow, most of all with a loss other than "squared", which needs a Hessian for each fit
          and size. That can take minutes.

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
