"""Checks of a shrunk fit against plain ones, on all rows.

An average of fits is shrunk even where the data leave no doubt, and folds mislead where a row or two make their loss.
Evidence on all rows is divided by the folds' design effect, since the rows may not be independent.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._problem.fit import Fit
from .._problem.problem import Problem
from .._problem.ridge import Ridge
from .._refit.refit import refit
from .._search.run import Run
from .._search.subset import best_subset
from .criteria import ExtendedBic
from .influence import Reweighted
from .outputs import choose_in_balance
from .survey import Survey

CLEARLY = 0.1  # The deviance for each row by which one fit is clearly better than another: a tenth of the noise.
_STEPS = 32  # On the way from a shrunk fit to the plain one.


def refitted(problem: Problem, terms: tuple[int, ...], start: Tensor, ridge: float = 0.0) -> tuple[Fit, float]:
    """Return the fit on some terms and its ridge: this one, or more where separated rows would ask for certainty.

    That is found by MacKay's rule, under which the prior's variance is about that of the coefficients. It starts from
    a standard normal prior, and so stops short of a separation by a margin that chance could give.
    """
    columns, rows = problem.gather(terms), problem.rows.observations
    strength = max(ridge, 1 / rows) if problem.family.targets.can_separate else ridge
    fit = refit(problem.with_ridge(strength), columns, start)
    while strength > ridge and fit.terms:
        squares = float(problem.ridge.factors[fit.index] @ problem.sizes(fit.x).square())
        weaker = max(ridge, len(fit.terms) / (2 * rows * squares))
        if weaker > strength / 2:
            break
        strength, start = weaker, problem.carry(fit.index, fit.x, columns.index)
        fit = refit(problem.with_ridge(strength), columns, start)
    return fit, strength


def relaxed(problem: Problem, fit: Fit, survey: Survey) -> Fit:
    """Return the fit, moved towards the plain one on its columns if it is further from that than chance explains.

    This is the James-Stein estimator: of the way from the plain fit to the shrunk one, it keeps `chance / gain`.
    """
    criterion = ExtendedBic(problem)
    if not fit.terms or (chance := criterion.chance(fit)) > criterion.most_gain(fit.score):
        return fit
    plain, _ = refitted(problem, fit.terms, fit.x)
    gain = criterion.gain(fit.score, plain.score, fit.terms) / survey.design_effect(fit.score)
    fall = problem.family.value(fit.score) - problem.family.value(plain.score)
    if not (gain > chance and fall > problem.tol):
        return fit
    # The loss need not be quadratic, so the point is found by its loss.
    steps = torch.linspace(0, 1, _STEPS + 1, dtype=torch.float64, device=problem.device).square_()
    excess = torch.stack([problem.family.value(torch.lerp(fit.score, plain.score, step)) for step in steps])
    excess = excess - excess[-1]
    step = steps[(excess > excess[0] * (chance / gain) ** 2).cummin(0).values[:-1].sum()]
    x = torch.lerp(fit.x, problem.carry(plain.index, plain.x, fit.index), step)
    return replace(fit, x=x, score=torch.lerp(fit.score, plain.score, step))


def criterion_fit(run: Run, fit: Fit, start: Fit | None) -> Fit:
    """Return the criterion's choice, or else a plain fit that shows that it could not be clearly better than this one.

    Without a start, that is the fit on all terms, which must be few.
    """
    problem, criterion = run.problem, ExtendedBic(run.problem)
    if start is None:
        columns = problem.gather(problem.terms.all())
        plain = refit(problem, columns, problem.zeros(columns.index))
        bound = criterion.gain(fit.score, plain.score, plain.terms) if plain.is_precise else math.inf
    else:
        is_tall = problem.rows.count > run.settings.rows_per_term * problem.terms.count  # A quick search then suffices.
        plain, bound = start, 0.0 if is_tall else criterion.most_gain(fit.score)
    return choose_in_balance(run, start).fit if bound > CLEARLY * problem.rows.effective else plain


def replacement(
    run: Run, problem: Problem, fit: Fit, rival: Fit, other: Reweighted | None, sizes: Sequence[int], survey: Survey
) -> tuple[Fit, float] | None:
    """Return a plain rival, or the nearest fit of an allowed size, and its ridge, if it is clearly better."""

    def is_better(plain: Fit, effect: float) -> bool:
        for judge in [run.problem] if other is None else [run.problem, other.problem]:
            scores = judge.score_of(problem, fit), judge.score_of(problem, plain)
            if ExtendedBic(judge).pays(*scores, plain.terms, CLEARLY * judge.rows.effective, effect):
                return True
        return False

    # The design effect is at least 1, and costs two passes over A.
    if not (is_better(rival, 1.0) and is_better(rival, effect := survey.design_effect(fit.score))):
        return None
    if len(rival.terms) not in sizes:
        rival = best_subset(run, min(sizes, key=lambda size: abs(size - len(rival.terms))), rival).fit
    ridge = 0.0
    if problem.family.targets.can_separate:
        factors = problem.ridge.factors.sign()
        if other is not None:  # The prior is in the units of ordinary rows.
            factors *= (problem.design.factor / other.problem.design.factor).square().nan_to_num_(1, 1)
        start = problem.zeros(problem.terms.index(rival.terms))
        rival, ridge = refitted(replace(problem, ridge=Ridge(1.0, factors)), rival.terms, start)
    return (rival, ridge) if is_better(rival, effect) else None


def with_forced_refitted(problem: Problem, fit: Fit) -> Fit:
    """Return the fit with the intercept and the kept columns at their best, given the other coefficients."""
    columns = problem.gather(())
    count = len(columns.index)
    rest = fit.score - columns.block.combine(fit.x[..., :count])
    forced = refit(problem.with_ridge(0.0).beside(rest), columns, fit.x[..., :count])
    return replace(fit, x=torch.cat([forced.x, fit.x[..., count:]], dim=-1), score=rest + forced.score)
