"""What tells a true column's gain from a useless one's."""

import math
from typing import NamedTuple

from torch import Tensor


class Evidence(NamedTuple):
    """What the information criterion needs of a fit.

    A useless column lowers `loss` by about `dispersion / (2 * rows)` times a chi-squared. `deviance` is any
    further evidence, in the units of that chi-squared. A family with `parts` gives a value for each.
    """

    loss: Tensor
    dispersion: Tensor
    rows: Tensor
    deviance: Tensor


class Freedom(NamedTuple):
    """How much a useless column gains: a sum of `degrees` chi-squareds of one degree.

    Attributes:
        dependence: The largest eigenvalue of their roots' correlations: from 1 if they are independent, to `degrees`.
    """

    degrees: int = 1
    dependence: float = 1.0

    def widened(self, gain: float, columns: float = 1.0) -> float:
        """Return the gain of some useless columns that is as rare as this one would be with a single output.

        The root of such a sum lies near the root of its mean, with tails no wider than a normal's of variance
        `dependence`.
        """
        if self.degrees == 1:
            return gain
        excess = math.sqrt(gain) - math.sqrt(columns)
        return (math.sqrt(columns * self.degrees) + math.sqrt(self.dependence) * excess) ** 2
