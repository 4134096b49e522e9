"""A quadratic model of the loss in which all outputs share one Gram, so that a move costs little more than for one.

Output o's curvature in a row is taken as `stiffness[o]` times one that all share. In the units
`u = x * sqrt(importance * stiffness)` the model is then a plain sum over the outputs. Its slope is exact, and for least
squares so is all of it.
"""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from .._families.family import Derivatives
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Model:
    """The model at a score, or at a batch of them. With one output it is the family's own.

    Attributes:
        slope: In its own units, as (..., *outputs, rows).
        curvature: The shared one, as (..., rows).
        units: What takes coefficients and scores into its units, as (..., outputs, 1).
        stiffness: Each output's mean curvature over the shared one's, both with the ridge. It has that shape too.
    """

    slope: Tensor
    curvature: Tensor
    units: Tensor | None = None
    stiffness: Tensor | None = None

    @classmethod
    def of(cls, problem: Problem, derivatives: Derivatives) -> Self:
        """Return the model for what the family's `quadratic_model` gave."""
        family, (slope, curvature) = problem.family, derivatives
        if not family.output_shape:
            return cls(slope, curvature)
        shares = family.importance / family.importance.sum()
        # A step in all of q coupled outputs meets `q / (q - 1)` times their own curvatures, if those are equal.
        coupling = problem.coupled_outputs / max(problem.coupled_outputs - 1, 1)
        means = problem.rows.mean(curvature) * coupling + problem.ridge.strength
        stiffness = (means / (means @ shares).unsqueeze(-1)).unsqueeze(-1)
        importance = family.importance.unsqueeze(-1)
        units = (importance * stiffness).sqrt()
        return cls(slope * (importance / units), (shares * coupling) @ curvature, units, stiffness)

    def scaled(self, x: Tensor) -> Tensor:
        """Return coefficients, bounds or scores in the model's units."""
        return x if self.units is None else x * self.units

    def unscaled(self, u: Tensor) -> Tensor:
        """Return them in the problem's units."""
        return u if self.units is None else u / self.units

    def for_ridge(self, u: Tensor) -> Tensor:
        """Return what the ridge multiplies to give its true slope at u."""
        return u if self.stiffness is None else u / self.stiffness

    def total(self, values: Tensor) -> Tensor:
        """Return the sum of (..., *outputs, columns) values over the outputs."""
        return values if self.units is None else values.sum(-2)
