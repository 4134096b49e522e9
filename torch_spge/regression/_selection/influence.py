"""The information criterion where a few rows decide a fit: by their weights, as large noisy counts, or by leverage.

A fit passes through such rows. They then show no noise, so that useless columns seem to pay, or they are too few to pay
for any. So the columns are chosen again under weights that give more rows a say, and refitted under the user's own.

The other weights:
    - If `sample_weight` leaves fewer than 50 effective rows, and under a quarter of their number, all rows get 1.
    - A large overdispersed count gets its rate over its variance, which is fitted as `a * rate + b * rate**2`.
    - Under a loss that levels off, a row that is far out in a column is weighed down, as `leverage.py` says. That is
      checked up to 8 million entries.

Which choice stands:
    The first, only if it has three effective rows for each coefficient, and beats the second by more than chance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.rows import Rows
from .._families.family import Family
from .._problem.arguments import Arguments
from .._problem.fit import Fit, Point
from .._problem.problem import Problem
from .._problem.terms import TINY
from .._refit.refit import refit
from .._search.prove import Answer
from .._search.run import Run
from .criteria import ExtendedBic
from .leverage import leverage_weights
from .outputs import choose_in_balance

_ENOUGH_ROWS = 50  # Effective rows, from which the user's weights are left as they are.
_WORTHWHILE = 2.0  # The factor by which other weights must raise a fit's precision, or lower a row's leverage.


class Reweighted(NamedTuple):
    """A problem under weights that give more rows a say, and the criterion's fit on it."""

    problem: Problem
    fit: Fit


def choose_columns(run: Run, arguments: Arguments, x0: Point | None) -> Answer:
    """Return the fit whose columns the information criterion likes best."""
    answer = choose_in_balance(run, x0)
    if (other := reweighted(run, arguments, answer.fit)) is None:
        return answer._replace(caution=None if answer.fit.terms else _about_frequencies(run.problem, arguments))
    fit = reconsidered(run, answer.fit, other)
    caution = about_influence(run, fit, other, 1.0)
    if not fit.terms:  # The few rows may have been right, and the others only noise.
        caution = _too_few(run.problem, answer.fit) if answer.fit.terms else caution
        caution = caution or _about_frequencies(run.problem, arguments)
    return Answer(fit, answer.is_optimal and fit is answer.fit, caution)


def reweighted(run: Run, arguments: Arguments, fit: Fit) -> Reweighted | None:
    """Return the criterion's choice under other weights, if a few rows decide this fit."""
    problem, rows = run.problem, run.problem.rows
    (weights, are_better), leverage = precise_weights(problem.family, fit.score), leverage_weights(problem)
    if run.monitor.is_cut_short or not problem.decide((are_better | (rows.largest(1 / leverage) > _WORTHWHILE)).item):
        return None
    weights = (weights * leverage / rows.largest(weights)).clamp_(min=TINY)
    even = Problem.build(arguments.weighted(rows.spread(weights)), problem.ranks)
    return Reweighted(even, choose_in_balance(Run.quiet(even, run.settings, arguments.max_iter), None).fit)


def precise_weights(family: Family, score: Tensor) -> tuple[Tensor, Tensor]:
    """Return weights for a precise fit with about this score, and whether they are far better than the user's."""
    rows, (curvature, variance) = family.rows, family.row_moments(score)
    is_dominated = rows.effective < min(_ENOUGH_ROWS, rows.count / 4)
    weights = curvature / variance if is_dominated else rows.shares * curvature / variance
    own, other = (_precision_under(rows, each, curvature, variance) for each in (rows.shares, weights))
    return weights, other > _WORTHWHILE * own


def reconsidered(run: Run, fit: Fit, other: Reweighted) -> Fit:
    """Return the refit of the other's columns, unless the rows that decide this fit suffice to show it better."""
    problem = run.problem
    if other.fit.terms == fit.terms:
        return fit
    if _has_rows_for(run, fit, other) and ExtendedBic(problem).pays(problem.score_of(*other), fit.score, fit.terms):
        return fit
    columns = problem.gather(other.fit.terms)
    return refit(problem, columns, problem.zeros(columns.index))


def about_influence(run: Run, fit: Fit, other: Reweighted, misfit: float) -> str | None:
    """Return a warning if too few rows decide a fit, and it costs each of the others over `misfit` in deviance."""
    problem, criterion = run.problem, ExtendedBic(other.problem)
    score, rows = other.problem.score_of(problem, fit), other.problem.rows.effective
    if _has_rows_for(run, fit, other) or not criterion.pays(score, other.fit.score, other.fit.terms, misfit * rows):
        return None
    return _too_few(problem, fit)


def _too_few(problem: Problem, fit: Fit) -> str:
    way_out = "make the largest values of sample_weight smaller" if problem.rows.weighted else "fit log(1 + b) instead"
    return (
        f"a few rows decide the fit, which count as {_deciding_rows(problem, fit):.2g} of the {problem.rows.count:,}, "
        f"and the others disagree. So few cannot support a choice of columns, or their coefficients; {way_out}"
    )


def _about_frequencies(problem: Problem, arguments: Arguments) -> str | None:
    """Return a warning for an empty fit on few rows, if their weights may stand for many more."""
    rows = problem.rows
    if arguments.weights is None or rows.effective >= _ENOUGH_ROWS:
        return None
    total, fractions = rows.ranks.sum_(torch.stack([arguments.weights.sum(), arguments.weights.frac().sum()])).tolist()
    if fractions or total < max(_WORTHWHILE * rows.count, _ENOUGH_ROWS):
        return None
    return (
        f"solve chose no column, but under sample_weight the rows count as only {rows.effective:.2g}, too few to pay "
        f"for one. If the weights are frequencies of {total:,.0f} cases, repeat the rows, or pass n_nonzero"
    )


def _precision_under(rows: Rows, weights: Tensor, curvature: Tensor, variance: Tensor) -> Tensor:
    """Return the inverse of the sandwich variance. For rows that are alike it is their effective number."""
    bread, meat = rows.ranks.sum_(torch.stack([weights @ curvature, weights.square() @ variance]))
    return bread.square() / meat


def _deciding_rows(problem: Problem, fit: Fit) -> float:
    """Return the effective number of the rows that hold a fit's curvature."""
    rows, (curvature, _) = problem.rows, problem.family.row_moments(fit.score)
    return problem.decide(_precision_under(rows, rows.shares, curvature, curvature.square()).item)


def _has_rows_for(run: Run, fit: Fit, other: Reweighted) -> bool:
    """Whether the rows that decide a fit are enough for its columns, and for the other's."""
    size = max(len(fit.terms), len(other.fit.terms))
    return _deciding_rows(run.problem, fit) >= run.settings.rows_per_term * (size + 1)
