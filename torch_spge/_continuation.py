"""The rule from stage to stage of a continuation, which `solve` and `ContinuationScheduler` share.

A stage is a few SPGE steps under one penalty. Its threshold is the penalty's slope over the loss's curvature, and so
is in the units of a standardised coefficient. The first is that at which no coefficient leaves zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Pace(NamedTuple):
    """How a search proceeds.

    Attributes:
        fall: The threshold's factor from stage to stage.
        robust: Whether rows with a large residual lose their slope.
    """

    fall: float
    robust: bool = True


@dataclass(frozen=True)
class Continuation:
    """The rule and its constants. Each field has its reason above it."""

    # Ten steps bring a stage near enough to its end.
    steps_per_stage: int = 10
    # The threshold's factor from stage to stage. This finds a well-determined support in half the steps,
    quick_fall: float = 0.6
    # and this one is for few rows, or many outliers.
    careful_fall: float = 0.85
    # Over the first threshold. Any gradient that is left by then is rounding.
    last_threshold: float = 1e-6
    # v over the stage's threshold. Smaller locks in false columns, and larger is only the lasso.
    v_per_threshold: float = 2.5
    # In mu, which is about one deviation of the noise. While searching, a row further off has no slope.
    outlier_cutoff: float = 4.0
    # The small terms that a search hands on beside its k large ones, or half of k: each costs a step to eliminate.
    spare_terms: int = 20

    def paces(self, has_outliers: bool) -> list[Pace]:
        """Return the searches to try in turn, until one gives a clear answer."""
        paces = [Pace(self.quick_fall), Pace(self.careful_fall)]
        if has_outliers:  # Large residuals may be the signal, as with rare 0/1 columns.
            paces.append(Pace(self.quick_fall, robust=False))
        return paces

    def next_threshold(self, threshold: float, first: float, pace: Pace) -> float | None:
        """Return the threshold of the stage after one with `threshold`, or None if that was the last."""
        return threshold * pace.fall if threshold > first * self.last_threshold else None

    def v(self, threshold: float) -> float:
        """Return the size from which a coefficient is large in a stage, and so no longer shrunk."""
        return self.v_per_threshold * threshold

    def candidate_count(self, k: int) -> int:
        """Return how many of a search's largest terms to fit, before k of them are chosen."""
        return k + max(k // 2, self.spare_terms)


def mu_for(median_residual: Tensor) -> Tensor:
    """Return the smoothing for a median absolute residual: about one deviation of normal noise."""
    return 1.5 * median_residual
