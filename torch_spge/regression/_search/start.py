"""SPGE from zero, in stages, with a penalty whose slope falls so that coefficients can enter."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ... import step
from ..._continuation import Pace
from ...penalty import capped_l1
from .._problem.fit import Point
from .ranking import most_needed
from .run import Run
from .working_set import Iterate, WorkingSet


class Found(NamedTuple):
    """What a search ends with.

    Attributes:
        point: It has k large terms and some small ones, and is not refitted.
        coherence: The largest correlation between two columns that the search saw.
    """

    point: Point
    coherence: float


def continuation(run: Run, k: int, pace: Pace, *, is_quick: bool = False) -> Found:
    """Return a point with k large terms. A quick search samples the rows of a tall table, and keeps few columns."""
    problem, settings = run.problem, run.settings
    row_step = run.row_step(k) if is_quick else 1
    # With as many terms as the root of A's columns, their Gram costs about one scan of A.
    for_width = settings.working_set * (problem.design.entries / problem.rows.count) ** 0.5
    size = max(settings.working_set * k, min(for_width, settings.wide_pool) if is_quick else for_width)
    if row_step == 1:
        return _stages(run, k, pace, round(size))
    sample = replace(run, problem=problem.every(row_step))
    point, coherence = _stages(sample, k, pace, round(size))
    terms = most_needed(sample.quadratic(sample.pool(point.terms), point), k) if point.terms else ()
    index = problem.terms.index(terms)
    if problem.is_quadratic:  # Its model is the same at any point, and zero needs no columns for its score.
        return Found(Point(terms, index, problem.zeros(index), problem.origin().score), coherence)
    x = problem.carry(point.index, point.x, index)
    return Found(Point(terms, index, x, problem.gather(terms).block.combine(x)), coherence)


def _stages(run: Run, k: int, pace: Pace, size: int) -> Found:
    """Lower the penalty's slope, stage by stage, until k terms are large. The working set has `size` terms."""
    problem, settings, family = run.problem, run.settings, run.problem.family
    size = run.gatherable(size, k)
    # On a large A, the scan that renews the working set is the main cost.
    stages_per_set = settings.stages_per_set + (2 * problem.design.entries > problem.costs.small_entries)
    cutoff = settings.outlier_cutoff if pace.robust else None

    score, base = problem.origin().score.to(family.search_dtype), family.base.to(family.search_dtype)
    mu = float(family.mu(score))
    scaled_gradient = family.scaled_gradient(score, mu, cutoff)
    work = WorkingSet(problem, settings, size, None, scaled_gradient(score + base))
    x = problem.zeros(work.index).to(score.dtype)
    iterate, stages = Iterate(x, x), 0

    threshold = first = problem.decide(work.steepest)
    while (lower := settings.next_threshold(threshold, first, pace)) is not None:
        threshold = lower
        if size < problem.terms.count and stages >= stages_per_set:
            index, active = work.index, work.spread(iterate.x) != 0
            del work  # Free its columns before gathering the next.
            work = WorkingSet(problem, settings, size, active, scaled_gradient(score + base))
            x = problem.carry(index, iterate.x, work.index)
            iterate, stages = Iterate(x, x), 0
            run.monitor.restarted()
        count = run.monitor.take(settings.steps_per_stage)
        iterate = work.steps(iterate, count, scaled_gradient, threshold)
        score, stages = work.score(iterate.x), stages + 1
        if run.monitor.is_recording:
            _report_stage(run, work, iterate, score.double(), mu, threshold)
        large, mu = problem.decide(torch.stack([work.size(iterate.x, threshold), family.mu(score).double()]).tolist)
        if run.monitor.is_cut_short or large >= k:
            break
        scaled_gradient = family.scaled_gradient(score, mu, cutoff)

    sizes, coherence = work.spread(iterate.x).double(), problem.decide(work.coherence(iterate.x).item)
    terms = problem.decide(lambda: problem.terms.largest(sizes, settings.candidate_count(k)))
    index = problem.terms.index(terms)
    x = problem.carry(work.index, iterate.x, index)
    return Found(Point(tuple(terms), index, x.double(), score.double()), coherence)


def _report_stage(run: Run, work: WorkingSet, iterate: Iterate, score: Tensor, mu: float, threshold: float) -> None:
    """Report a stage. Its merit is under this stage's penalty, so it can rise from one stage to the next."""
    family, v = run.problem.family, run.settings.v(threshold)
    curvature = family.curvature_bound(mu)  # The steps saw the loss divided by this.
    penalty = threshold * curvature * v * float(capped_l1(run.problem.sizes(iterate.x) * work.penalised, v))
    beta_next, _ = step.extrapolation(iterate.t, momentum=run.settings.momentum)
    tau = step.inertia(work.lr / (curvature * mu), mu, mu, beta_next)
    motion = tau * float((iterate.x - iterate.previous).square().sum())
    merit = float(family.smoothed_value(score, mu)) + penalty + motion + family.loss.kappa * mu
    run.monitor.stage(work.index, iterate.x, float(family.value(score)), merit, mu, iterate.beta)
