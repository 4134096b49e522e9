"""The policy on categories with many levels.

A search ranks terms by their gain, and many levels gain much by chance alone. They would crowd out columns that pay
their way. So such a category stays out of a search until the criterion sees it pay for all its levels. Where the user
has set the size or the price, it counts as one column, and may get a warning.
"""

from dataclasses import replace

from .._problem.fit import Fit, Point
from .._problem.problem import Problem
from .._refit.refit import refit
from .._search.prove import Answer
from .._search.run import Run
from .choose import choose
from .criteria import ExtendedBic

_HARMLESS_LEVELS = 5  # With more, a category can gain more by chance than a column that pays.


def with_many_levels(problem: Problem) -> set[int]:
    """Return the terms that gain much by chance."""
    terms, header = problem.terms, problem.design.matrix.header
    if terms.labels is None:
        return set()
    firsts = [header.entries(column)[0] for column, own in header.levels.items() if len(own) > _HARMLESS_LEVELS]
    return {term for term in terms.labels[firsts].tolist() if terms.width([term])}


def choose_by_criterion(run: Run, x0: Point | None) -> Answer:
    """Return the fit that the information criterion likes best."""
    waiting = with_many_levels(run.problem)
    while waiting:
        fewer = run.problem.without(waiting)
        start = x0 if x0 is not None and waiting.isdisjoint(x0.terms) else None
        fit = choose(replace(run, problem=fewer), ExtendedBic(fewer, run.settings.max_size), start).fit
        paying = {term for term in waiting if _pays(run.problem, fit, term)}
        if not paying:
            return Answer(fit, is_optimal=False)
        waiting -= paying
    return choose(run, ExtendedBic(run.problem, run.settings.max_size), x0)


def about_levels(problem: Problem, fit: Fit) -> str | None:
    """Return why a fit whose size counts a category as one column may mean nothing, if there is a reason."""
    header, rows = problem.design.matrix.header, problem.rows.count
    if not header.levels:
        return None
    for column in header.columns(fit.index[len(problem.terms.forced) :].tolist()):
        if (count := len(header.levels.get(column, ()))) > max(rows / 2, 2):
            return (
                f"solve chose {header.label(column)}, whose {count:,} levels can fit anything on {rows:,} rows, since "
                "n_nonzero and lam count it as one column; drop it, or let solve or solve_cv choose the size"
            )
    return None


def _pays(problem: Problem, fit: Fit, term: int) -> bool:
    """Whether the criterion prefers the fit with one more term."""
    criterion = ExtendedBic(problem)
    if problem.terms.width([*fit.terms, term]) >= criterion.widest:
        return False
    columns = problem.gather(sorted([*fit.terms, term]))
    larger = refit(problem, columns, problem.carry(fit.index, fit.x, columns.index))
    criterion.enter([problem.origin(), fit, larger])
    return criterion.prefers(len(larger.terms), len(fit.terms))
