"""Several outputs of a loss that has a term for each entry. They share their columns, and nothing else."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from statistics import fmean
from typing import Self

import torch
from torch import Tensor

from .._data.rows import Rows
from .family import Derivatives, Evidence, Family, Freedom, ScaledGradient
from .response import Response

_LEAST_IMPORTANCE = 1e-100  # Over the largest. The model divides by its root.


class SeveralOutputs(Family):
    """The mean loss of some families, one for each output. Each keeps its own units, and so is fitted as if alone.

    `value` is the sum of theirs times `importance`, which undoes those units. Derivatives are each output's own.

    Attributes:
        varies: 0 for an output that is one number in all rows, which has neither signal nor noise, and otherwise 1.
    """

    def __init__(self, parts: list[Family]) -> None:
        first, largest = parts[0], max(parts, key=lambda part: part.units.root)
        self.parts, self.output_shape = parts, (len(parts),)
        self.loss, self.rows, self.degree, self.targets = first.loss, first.rows, first.degree, first.targets
        self.is_quadratic, self.is_piecewise_linear = first.is_quadratic, first.is_piecewise_linear
        self.has_outliers, self.search_dtype = first.has_outliers, first.search_dtype
        self.is_convex = all(part.is_convex for part in parts)
        self.base = torch.stack([part.base for part in parts])
        values = torch.cat([self.base, torch.stack([part.target for part in parts])])
        spreads = self.rows.mean((values - self.rows.largest(values).unsqueeze(1)).abs_())
        self.varies = (spreads.view(2, -1) > 0).any(0).double()
        self._varying = max(int(self.varies.sum()), 1)
        sizes = [max((part.units.root / largest.units.root) ** 2, _LEAST_IMPORTANCE) for part in parts]
        centre, scale = torch.stack([torch.stack([part.units.centre, part.units.scale]) for part in parts]).T
        self.units = replace(largest.units, centre=centre, scale=scale, root=largest.units.root * fmean(sizes) ** 0.5)
        self._weigh(self.base.new_tensor(sizes))

    def weighing(self, importance: Tensor) -> Self:
        """Return the family with the outputs in other proportions. Its value then has no meaning for the user."""
        family = copy.copy(self)
        family._weigh(importance)
        return family

    def under(self, rows: Rows) -> Self:
        family = super().under(rows)
        family.parts = [part.under(rows) for part in self.parts]
        return family

    def on_rows(self, response: Response) -> Self:
        parts = [part.on_rows(response.output(place)) for place, part in enumerate(self.parts)]
        return type(self)(parts).weighing(self.importance)

    def value(self, score: Tensor) -> Tensor:
        return self._total(part.value(own) for part, own in self._each(score))

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        return self._total(part.smoothed_value(own, mu) for part, own in self._each(score))

    def may_be_local(self, score: Tensor) -> bool:
        return sum(part.may_be_local(own) for part, own in self._each(score)) > 0

    def mu(self, score: Tensor) -> Tensor:
        return self._total(part.mu(own).double() for part, own in self._each(score))

    def curvature_bound(self, mu: float) -> float:
        return self.parts[0].curvature_bound(mu)

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        # Each output has the smoothing that suits its own residuals.
        mus = torch.stack([part.mu(own) for part, own in self._each(score)]).tolist()
        each = zip(self._each(score), mus, strict=True)
        functions = [part.scaled_gradient(own, own_mu, cutoff) for (part, own), own_mu in each]
        return lambda values: torch.stack([function(own) for function, own in zip(functions, values, strict=True)])

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        likes = [None] * len(self.parts) if like is None else like.unbind(-2)
        models = [part.quadratic_model(own, near) for (part, own), near in zip(self._each(score), likes, strict=True)]
        return Derivatives(*(torch.stack(field, dim=-2) for field in zip(*models, strict=True)))

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        return self._total(part.dispersion(own, size) for part, own in self._each(score)) / self._varying

    def noise_level(self, score: Tensor) -> Tensor:
        # A mean over independent outputs is steadier than one output's loss, so a smaller change of it counts.
        degrees, dependence = self.freedom(score)
        return self._total(part.noise_level(own) for part, own in self._each(score)) * (dependence / degrees)

    def effective_rows(self, score: Tensor) -> Tensor:
        return self._total(part.effective_rows(own) for part, own in self._each(score))

    def evidence(self, score: Tensor, size: int) -> Evidence:
        each = [part.evidence(own, size) for part, own in self._each(score)]
        loss, dispersion, *others = (torch.stack(field) for field in zip(*each, strict=True))
        return Evidence(loss * self.importance * self.varies, dispersion * self.importance, *others)

    def row_moments(self, score: Tensor) -> tuple[Tensor, Tensor]:
        curvatures, variances = zip(*(part.row_moments(own) for part, own in self._each(score)), strict=True)
        return torch.stack(curvatures).sum(0), torch.stack(variances).sum(0)

    def freedom(self, score: Tensor) -> Freedom:
        slopes = self.rows.weigh(self.quadratic_model(score).slope) * self.varies.unsqueeze(1)
        products = self.rows.ranks.sum_(slopes @ slopes.T)
        factors = products.diagonal().rsqrt().nan_to_num_(0, 0)
        largest = torch.linalg.eigvalsh((products * factors * factors[:, None]).nan_to_num_(0, 0, 0))[-1]
        return Freedom(self._varying, max(float(largest), 1.0))

    def n_informative_rows(self) -> int:
        return max(part.n_informative_rows() for part in self.parts)

    def _weigh(self, importance: Tensor) -> None:
        self.importance = importance / importance.sum()
        self.units = self.units.leaving_out(
            self.importance @ torch.stack([part.units.left_out for part in self.parts]), self.rows
        )
        # No output may hide an error behind its small share.
        each = zip(self.importance.tolist(), self.parts, strict=True)
        self._perfect_loss = self.units.constant + min(share * part.least_value for share, part in each)

    def _each(self, score: Tensor) -> Iterable[tuple[Family, Tensor]]:
        return zip(self.parts, score.unbind(-2), strict=True)

    def _total(self, values: Iterable[Tensor]) -> Tensor:
        return torch.stack(list(values), dim=-1) @ self.importance
