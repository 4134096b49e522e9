"""SPGE steps on a few gathered columns. They minimise the loss times mu, and never read from the device."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import step
from ..._core.box import Box
from .._families.family import ScaledGradient
from .._problem.problem import Problem
from .._problem.terms import HUGE
from .settings import Settings


@dataclass(frozen=True)
class Iterate:
    """What SPGE carries from step to step."""

    x: Tensor
    previous: Tensor
    t: float = 1.0
    beta: float = 0.0


class WorkingSet:
    """The columns that the steps touch: those in use, and those of the steepest descent. Choosing is a pass over A.

    Args:
        size: The number of terms.
        active: For each column of A, whether it must be among them.
        row_slopes: Each row's scaled gradient at the present point.

    Attributes:
        penalised: 1 for each column, but 0 for the forced ones.
        lr: 1 / L.
    """

    def __init__(
        self, problem: Problem, settings: Settings, size: int, active: Tensor | None, row_slopes: Tensor
    ) -> None:
        self._problem, self._settings = problem, settings
        family, rows, forced = problem.family, problem.rows, len(problem.terms.forced)
        dtype = family.search_dtype
        gradient = problem.design.correlate(row_slopes * rows.shares)
        slopes = problem.sizes(problem.feasible_slope(gradient))
        merits = slopes.square() if active is None else slopes.square().masked_fill_(active, HUGE)
        self.index = problem.terms.index(problem.best_terms(merits, size))
        self._block = problem.design.block(self.index, dtype)
        self._slopes = slopes
        self.penalised = torch.ones_like(self.index, dtype=dtype)
        self.penalised[:forced] = 0
        self._box: Box | None = None
        if (bounds := problem.bounds(self.index)) is not None:
            lower, upper = bounds.to(dtype)
            self._box = lower, upper

        self._base, self._shares = family.base.to(dtype), rows.shares.to(dtype)
        # Equal weights are one factor. It goes into the step length, which saves a product on every row.
        self._weighted = rows.weighted
        self._common_weight = 1.0 if rows.weighted else 1 / rows.count
        self._gram, steps = None, settings.steps_per_stage * settings.stages_per_set
        is_worth_it = len(self.index) * problem.costs.product <= steps * problem.costs.scan
        if family.is_quadratic and (is_worth_it or rows.ranks.size > 1):
            # The gradient is then `gram @ x + linear`, whatever the number of rows.
            self._gram = self._block.gram(self._shares if rows.weighted else 1.0).to(dtype)
            self._linear = self._collect(self._base.expand(*family.output_shape, -1))

        self.lr = 1 / (max(float(self._lipschitz(gradient)), 1.0) * settings.lipschitz_margin)

    def steepest(self) -> float:
        """Return the largest slope among the penalised columns, at the point where they were chosen."""
        return float(self._slopes[self.index[len(self._problem.terms.forced) :]].max())

    def score(self, x: Tensor) -> Tensor:
        return self._block.combine(x)

    def steps(self, start: Iterate, count: int, scaled_gradient: ScaledGradient, threshold: float) -> Iterate:
        """Take SPGE steps, with a penalty whose slope is `threshold`."""
        x, previous, t, beta = start.x, start.previous, start.t, start.beta
        length, h = self.lr * self._common_weight, self.penalised * (threshold * self.lr)
        v, problem = self._settings.v(threshold), self._problem
        for _ in range(count):
            beta, t = step.extrapolation(t, momentum=self._settings.momentum)
            y = step.extrapolate(x, previous, beta)
            if self._gram is None:
                gradient = self._collect(scaled_gradient(self._block.combine(y).add_(self._base)))
            elif y.ndim == 1:
                gradient = torch.addmv(self._linear, self._gram, y)
            else:
                gradient = torch.addmm(self._linear, y, self._gram)
            if y.ndim == 1:
                previous, x = x, step.descend(x, y, gradient, length, h, v, self._box)
            else:
                previous, x = x, step.descend_together(x, y, gradient, length, h, v, self._box, problem.sizes)
        return Iterate(x, previous, t, beta)

    def size(self, x: Tensor, threshold: float) -> Tensor:
        """Return the number of terms that have reached v."""
        terms, sizes = self._problem.terms, self._problem.sizes(x)
        large = torch.hardshrink(sizes, self._settings.v(threshold)).mul_(self.penalised)
        if terms.members is not None:
            groups = terms.of_columns(self.index.clamp(max=self._problem.n - 1))
            large = large.new_zeros(len(terms.members)).index_add_(0, groups, large.abs_())
        return large.count_nonzero()

    def spread(self, x: Tensor) -> Tensor:
        """Return the size of the penalised coefficients of each column of A."""
        return x.new_zeros(self._problem.n + 1).scatter_(0, self.index, self._problem.sizes(x) * self.penalised)[:-1]

    def coherence(self, x: Tensor) -> Tensor:
        """Return the largest correlation between one of the largest coefficients' columns and any other here."""
        sizes = self._problem.sizes(x).abs() * self.penalised
        probes = sizes.topk(min(self._settings.starts, len(sizes))).indices[:, None]
        if self._gram is None:
            picks = x.new_zeros(len(probes), len(sizes)).scatter_(1, probes, 1.0)
            products = self._collect(self.score(picks))
        else:
            products = self._gram[probes[:, 0]]
        return products.scatter_(1, probes, 0).abs_().max() * self._common_weight

    def _lipschitz(self, gradient: Tensor) -> Tensor:
        """Return about the largest eigenvalue of the columns' Gram, by power iteration."""
        signs = torch.atleast_2d(gradient)[0, self.index.clamp(max=self._problem.n - 1)].sign_()
        vector = signs.add_(0.5).to(self.penalised.dtype)  # The half keeps every entry off zero.
        for _ in range(self._settings.power_iterations):
            before = vector.mul_(self._common_weight)
            vector = self._collect(self.score(before)) if self._gram is None else self._gram @ before
        lengths = torch.linalg.vector_norm(torch.stack([vector, before]), dim=1, dtype=torch.float64)
        return lengths[0] / lengths[1] * self._common_weight

    def _collect(self, row_values: Tensor) -> Tensor:
        """Return each column's weighted product with values on the rows, without the common weight."""
        return self._block.collect(row_values * self._shares if self._weighted else row_values)
