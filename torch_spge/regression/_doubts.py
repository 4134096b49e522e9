"""Reasons to distrust the answers of a solve. Each is the text of a warning."""

import torch

from .._core.devices import medians
from .._core.messages import listed, shortened
from .._core.precision import full_precision
from ._data.ranks import Ranks
from ._problem.arguments import Arguments
from ._problem.fit import Fit
from ._problem.problem import Problem
from ._rounding import about_errors, is_coarse
from ._search.run import Run
from .solution import Solution

_MISSED = "solve may have missed the least loss"
_SWAMPING = 1e12  # A column's largest value over its usual spread, from which float64 keeps too few digits of the rest.
_APART = 1e4  # Far less than the root of that, and far more than ordinary values differ by.
_DOMINANT = 1e9  # The rows' plain loss over their weighted one, from which the light rows are within the tolerance.
_ROUNDING = 1e-13  # Of a standardised loss.


def cut_short(max_iter: int) -> str:
    """Return the doubt about a search that ran out of steps."""
    return f"solve stopped at max_iter={max_iter} before its search ended; raise max_iter for a better fit"


def about_run(run: Run, fit: Fit) -> str | None:
    """Return why a fit that a run found may not be its best, if there is a reason."""
    return cut_short(run.monitor.max_iter) if run.monitor.is_cut_short else about_fit(run.problem, fit)


def about_fit(problem: Problem, fit: Fit) -> str | None:
    """Return why a fit may not be the minimum on its columns, if there is a reason."""
    matrix, family, rows = problem.design.matrix, problem.family, problem.rows
    if not fit.is_precise:
        columns = matrix.labels(fit.index[fit.index < problem.n].tolist())
        separated = ". If they separate the rows, no fit is best; pass a ridge" if family.targets.can_separate else ""
        return (
            f"{_MISSED} on {listed(columns) or 'the intercept'}: the fit did not converge, as when columns are "
            f"dependent to within the rounding of A's {matrix.dtype}. Use fewer of them, or a better basis such as "
            f"orthogonal polynomials{separated}"
        )
    if rows.weighted and family.is_piecewise_linear:
        for part, score in zip(family.parts or [family], torch.atleast_2d(fit.score), strict=True):
            own = part.loss.exact(score + part.offset, part.target).clamp_(max=1)
            plain = float(rows.ranks.sum_(own.sum())) / rows.count
            loss = float(part.value(score)) if family.parts else fit.loss
            if plain > _DOMINANT * max(loss + part.units.constant, _ROUNDING):
                return (
                    f"{_MISSED}: a few rows hold all but a billionth of sample_weight; make the largest weights smaller"
                )
    return None


def about_table(problem: Problem, optima: list[Fit]) -> str | None:
    """Return why the proofs of these fits do not hold, if there is a reason."""
    if not optima:
        return None
    matrix, rows = problem.design.matrix, problem.rows
    index = problem.terms.index(problem.terms.all() if any(fit.terms for fit in optima) else ())
    index = index[index < problem.n]
    if (
        not len(index)
        or len(index) * rows.count > problem.costs.small_entries
        or problem.design.stays_sparse(len(index))
    ):
        return None
    values = rows.select(matrix.columns(index)).double()
    ratios = values.new_zeros(len(index))
    if values.numel():
        gaps = (values - medians(values)[:, None]).abs_()
        usual, largest = medians(gaps.masked_fill(gaps == 0, torch.nan))[:, None], gaps.amax(1, keepdim=True)
        # A mark of missing data is a huge number that stands apart. The tail of a peak has every order of size.
        is_apart = ~((gaps > usual * _APART) & (gaps < largest / _APART)).any(1) & (largest[:, 0] > _APART)
        ratios = (largest / usual)[:, 0].nan_to_num_(0) * is_apart
    if swamped := matrix.labels(index[rows.ranks.max_(ratios) > _SWAMPING].tolist()):
        return (
            f"{_MISSED}: some values in {listed(swamped)} are over {_SWAMPING:g} times the usual spread, and rounding "
            "loses the others. If they mark missing values, drop those rows or give them a sample_weight of 0"
        )
    return None


def about_rounding(problem: Problem, fit: Fit, solution: Solution) -> str | None:
    """Return what a fit has lost in the dtype of its Solution, if that is much, as when large coefficients cancel."""
    if not is_coarse(solution.x.dtype):
        return None
    rows, is_column = problem.rows, fit.index < problem.n
    index = fit.index[is_column]
    errors = solution.x[index].movedim(0, -1) / problem.to_user[..., index] - fit.x[..., is_column]
    variance = rows.mean((fit.score - rows.mean(fit.score).unsqueeze(-1)).square())
    return about_errors("coefficients", solution.x.dtype, errors.square().sum(), variance.sum())


def about_weightless_levels(arguments: Arguments, ranks: Ranks, solutions: list[Solution]) -> str | None:
    """Return which levels of a chosen category were not fitted, if their rows all have a weight of 0."""
    matrix, header = arguments.matrix, arguments.matrix.header
    if arguments.weights is None or not header.levels:
        return None
    with full_precision(matrix.device):
        counts = ranks.sum_(matrix.correlate((arguments.weights > 0).to(matrix.dtype)[None]))[0].tolist()
    chosen = {column for fit in solutions for column in header.columns(fit.support.tolist())} & header.levels.keys()
    names = header.expanded().keys
    weightless = [names[j] for column in sorted(chosen) for j in header.entries(column) if not counts[j]]
    if not weightless:
        return None
    return (
        f"sample_weight is 0 on all rows with {listed(shortened(weightless, 80))}, so predictions for such rows are "
        "guesses; drop those rows, and predict will give such a level its column's average effect"
    )
