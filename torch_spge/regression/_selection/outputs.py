"""The information criterion with several outputs.

It measures each output against its own noise, whatever its units. A search for the least loss would serve only the
output with the largest, so this one weighs each by the inverse of its dispersion.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._families.outputs import SeveralOutputs
from .._problem.fit import Point
from .._problem.problem import Problem
from .._search.prove import Answer
from .._search.run import Run
from .categories import choose_by_criterion

_WIDEST = 1e4  # The largest weight over the least. An output without noise must leave the others a say.
_UNEVEN = 3.0  # Weights that are off by more than this factor between two outputs can hide a column that would pay.


def choose_in_balance(run: Run, x0: Point | None) -> Answer:
    """Return the fit that the information criterion likes best. With several outputs it is not called optimal."""
    family = run.problem.family
    if not isinstance(family, SeveralOutputs):
        return choose_by_criterion(run, x0)
    weights = _precisions(run.problem, family, run.problem.origin())
    for _ in range(run.settings.turns):
        balanced = replace(run, problem=replace(run.problem, family=family.weighing(weights)))
        x0 = fit = choose_by_criterion(balanced, x0).fit
        before, weights = weights, _precisions(run.problem, family, fit)
        changes = weights / before
        if run.monitor.is_cut_short or run.problem.decide((changes.max() < _UNEVEN * changes.min()).item):
            break
    return Answer(fit, is_optimal=False)


def _precisions(problem: Problem, family: SeveralOutputs, point: Point) -> Tensor:
    each = zip(family.parts, point.score, strict=True)
    dispersions = torch.stack([part.dispersion(score, len(point.index)) for part, score in each])
    weights = (dispersions.max() / dispersions).nan_to_num_(1.0).clamp_(max=_WIDEST).where(family.varies > 0, 1.0)
    return weights.new_tensor(problem.decide(weights.tolist))
