"""Other local minima on the same columns, for a loss that is not convex."""

from dataclasses import replace

import torch

from .._problem.fit import Batch, Fit
from .._refit.refit import Refits
from .run import Run


def best_minimum(run: Run, fit: Fit) -> Fit:
    """Return the best of the fit and of the local minima from random starts around it."""
    problem, settings = run.problem, run.settings
    if problem.family.is_convex or not len(fit.index):
        return fit
    may_be_local = problem.family.may_be_local(fit.score)
    if not problem.decide(lambda: may_be_local):
        return fit
    if problem.family.parts:
        return _for_each_output(run, fit)
    columns, generator = problem.gather(fit.terms), torch.Generator().manual_seed(0)
    size = len(fit.index)
    count = run.side_by_side(2 * settings.starts, len(fit.terms))
    positions = torch.arange(size, device=problem.device).expand(count, -1)
    batch = Batch([fit.terms] * count, columns.index[positions], columns.block.take(positions))
    spreads = torch.logspace(-1, 0.5, count, dtype=torch.float64, device="cpu")[:, None]  # From near to far.
    for _ in range(settings.turns):
        x = problem.carry(fit.index, fit.x, columns.index)
        noise = torch.randn(count, size, generator=generator, dtype=torch.float64, device="cpu") * spreads
        start = x + noise.to(x.device) * x.square().mean().sqrt().clamp(min=1)
        found = Refits(problem, batch, start, is_local=True).best()
        if not found.loss < fit.loss - problem.least_gain(fit.loss):
            break
        fit = found
    return fit


def _for_each_output(run: Run, fit: Fit) -> Fit:
    """Restart each output by itself. A start that is lucky for all at once would be rare."""
    problem, starts = run.problem, []
    for place, (x, score) in enumerate(zip(fit.x, fit.score, strict=True)):
        alone = problem.output(place)
        own = replace(fit, x=x, score=score, loss=problem.decide(alone.value(fit.index, x, score).item))
        own = best_minimum(replace(run, problem=alone), own)
        starts.append(alone.carry(own.index, own.x, fit.index))
    batch = Batch([fit.terms], fit.index[None], problem.gather(fit.terms).block)
    found = Refits(problem, batch, torch.stack(starts)[None], is_local=True).best()
    return found if found.loss < fit.loss else fit
