"""The information criterion on a table with categories.

A search ranks terms by their gain, and many levels gain much by chance alone. They would crowd out columns that pay
their way. So a category with many levels stays out of the search until it is seen to pay for all of them.
"""

from dataclasses import replace

from .._data.header import Header
from .._problem.fit import Fit, Point
from .._refit.refit import refit
from .._search.prove import Answer
from .._search.run import Run
from .choose import choose
from .criteria import ExtendedBic

_HARMLESS_LEVELS = 5  # With more, a category can gain more by chance than a column that pays.


def choose_by_criterion(run: Run, x0: Point | None) -> Answer:
    """Return the fit that the information criterion likes best."""
    problem, waiting = run.problem, _waiting_terms(run)
    while waiting:
        fewer = replace(problem, terms=problem.terms.without(waiting))
        start = x0 if x0 is not None and waiting.isdisjoint(x0.terms) else None
        fit = choose(replace(run, problem=fewer), ExtendedBic(fewer), start).fit
        paying = {term for term in waiting if _pays(run, fit, term)}
        if not paying:
            return Answer(fit, is_optimal=False)
        waiting -= paying
    return choose(run, ExtendedBic(problem), x0)


def with_many_levels(header: Header) -> list[int]:
    """Return the category columns that gain much by chance."""
    return [column for column, levels in header.levels.items() if len(levels) > _HARMLESS_LEVELS]


def _waiting_terms(run: Run) -> set[int]:
    terms, header = run.problem.terms, run.problem.design.matrix.header
    if terms.labels is None:
        return set()
    labels = terms.labels[[header.entries(column)[0] for column in with_many_levels(header)]].tolist()
    return {term for term in labels if terms.width([term])}


def _pays(run: Run, fit: Fit, term: int) -> bool:
    """Whether the criterion prefers the fit with one more term."""
    problem, criterion = run.problem, ExtendedBic(run.problem)
    if problem.terms.width([*fit.terms, term]) >= criterion.widest:
        return False
    columns = problem.gather(sorted([*fit.terms, term]))
    larger = refit(problem, columns, problem.carry(fit.index, fit.x, columns.index))
    criterion.enter([problem.origin(), fit, larger])
    return criterion.prefers(len(larger.terms), len(fit.terms))
