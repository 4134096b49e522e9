"""The deviation of the residual, for a loss whose argument is left to the solver. It comes from a first fit."""

from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from ..losses import SmoothedLoss
from ._data.ranks import Ranks
from ._families.family import LEAST_MU
from ._families.registry import bind, pilot_of
from ._problem.arguments import Arguments
from ._problem.fit import Fit
from ._problem.problem import Problem
from ._refit.refit import refit
from ._search.memory import require_memory, size_name
from ._search.run import Run
from ._search.settings import Settings
from ._search.subset import best_subset
from ._selection.outputs import choose_in_balance

_ROUNDS = 30  # Of a refit and a new deviation. Each mostly gains a digit.
_SETTLED = 1e-4  # The change of the deviation, as a share of it, that ends them.
_NEAR = 0.05  # The change that is not worth another search. A median of a few hundred rows is no more precise.


def piloted(arguments: Arguments, ranks: Ranks, settings: Settings) -> Arguments:
    """Return the arguments with the deviation that their loss needs, if it needs one.

    A search has the one size asked for, or else the criterion's. The first is under the pilot's loss. Others follow
    under the loss itself, until their columns give about the same deviation.
    """
    pilot, size = pilot_of(arguments.loss), arguments.n_nonzero
    if pilot is None or arguments.deviation is not None:
        return arguments
    problem, deviation = Problem.build(replace(arguments, loss=pilot, ridge=0.0), ranks), None
    require_memory(problem, size if isinstance(size, int) else 0, size_name(arguments.largest_size))
    start = problem.point(arguments.x0)
    for _ in range(1 + settings.turns):
        run = Run.quiet(problem, settings, arguments.max_iter)
        start = fit = (best_subset(run, size, start) if isinstance(size, int) else choose_in_balance(run, start)).fit
        before, deviation = deviation, _settled(problem, fit, arguments.loss)
        if before is not None and _is_within(_NEAR, deviation, before, problem):
            break
        problem = _under(problem, arguments.loss, deviation)
    return replace(arguments, deviation=deviation, design=problem.design)


def normal_deviation(median_residual: Tensor) -> Tensor:
    """Return the deviation of the normal noise that has this median size."""
    return median_residual / NormalDist().inv_cdf(0.75)


def _under(problem: Problem, loss: SmoothedLoss, deviation: Tensor) -> Problem:
    response = replace(problem.response, deviation=deviation)
    return replace(problem, response=response, family=bind(loss, response))


def _settled(problem: Problem, fit: Fit, loss: SmoothedLoss) -> Tensor:
    """Return the deviation that gives itself again, as that of the loss's own fit on these columns."""
    columns, deviation = problem.gather(fit.terms), _deviation(problem, fit)
    for _ in range(_ROUNDS):
        problem = _under(problem, loss, deviation)
        fit = refit(problem, columns, problem.carry(fit.index, fit.x, columns.index))
        before, deviation = deviation, _deviation(problem, fit)
        if _is_within(_SETTLED, deviation, before, problem):
            break
    return deviation


def _is_within(share: float, deviation: Tensor, before: Tensor, problem: Problem) -> bool:
    allowed = share * before + LEAST_MU * problem.family.units.scale
    return bool(problem.decide(((deviation - before).abs() <= allowed).all().item))


def _deviation(problem: Problem, fit: Fit) -> Tensor:
    """Return each output's median absolute residual as a normal deviation, in the user's units."""
    family = problem.family
    medians = [problem.rows.quantile(own) for own in torch.atleast_2d(fit.score + family.base).abs()]
    deviation = normal_deviation(torch.stack(medians).view(family.output_shape) * family.units.scale)
    return deviation.new_tensor(problem.decide(deviation.tolist))
