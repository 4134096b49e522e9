"""Cox's proportional hazards."""

from typing import Any, Self

import numpy as np
from torch import Tensor

from ..._core.checks import refuse_rows
from ..._core.risk_sets import RiskSets
from ...losses import CoxLoss, SmoothedLoss
from .._data.arrays import as_array
from .._data.blocks import Block, dense_values
from .._data.rows import RowBatch, Rows
from .family import FLAT, Derivatives, Family, ScaledGradient
from .registry import register
from .response import Response, Targets

_CURVATURE_PER_EVENT = 2.0  # SPGE's bound, over the share of events: at a good fit, the rows that count expect so many.


@register(CoxLoss, "cox")
class Cox(Family):
    """The negative log partial likelihood, over the number of rows. Its target is (2, rows): times, and events.

    It ignores a constant score. The solver still has an intercept, which centres the columns and is never reported.
    """

    targets = Targets.SURVIVAL
    is_convex = True
    _perfect_loss = 1e-8  # Scores that order all events are so large that rounding hides less.

    @staticmethod
    def as_columns(b: Any) -> Any:
        """Read scikit-survival's record array: a boolean event and a time, under any names and in either order."""
        if not (isinstance(b, np.ndarray) and b.dtype.names):
            return b
        fields = sorted(b.dtype.names, key=lambda name: b[name].dtype == bool)
        if [b[name].dtype == bool for name in fields] != [False, True]:
            raise ValueError(
                f"b is a record array, so it must have a time and a boolean event, got {b.dtype}; or pass "
                "np.column_stack([time, event])"
            )
        return np.column_stack([as_array("b", b[name]) for name in fields])

    @staticmethod
    def check_target(target: Tensor) -> None:
        if target.shape[:-1] != (2,):
            raise ValueError(
                f"b must have two columns with the Cox loss, time and event, got shape "
                f"{tuple(reversed(target.shape))}; pass np.column_stack([time, event])"
            )
        times, events = target
        refuse_rows(times < 0, times, "the times in b's first column must not be negative", "count them from the start")
        wrong, rule = (events != 0) & (events != 1), "the events in b's second column must be 1, or 0 if censored"
        is_from_r = ((events == 1) | (events == 2)).all()
        way_out = "for R's 1 and 2, pass status == 2" if is_from_r else "pass the time first, and the event second"
        refuse_rows(wrong, events, rule, way_out)
        if len(events) and not events.any():
            raise ValueError(f"b has no event: its second column is 0 in rows 0 to {len(events) - 1}; mark events by 1")

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        self._events = self.target[1]
        if response.units is None and not self._events.any():
            raise ValueError("b has no event among the rows of positive sample_weight, or in a fold; include some")
        self._bind_rows()

    def under(self, rows: Rows) -> Self:
        family = super().under(rows)
        family._bind_rows()
        return family

    def value(self, score: Tensor) -> Tensor:
        return self._risk_sets.losses(score + self.offset).sum(-1) / self._count

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        return self.value(score)

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        # The curvature is that of Poisson counts at these expectations. It only serves to pick candidates.
        expected = self._expected(score + self.offset)
        return Derivatives(expected - self._events, expected)

    def hessian(self, score: Tensor, curvature: Tensor, columns: Block) -> Tensor:
        roots = self._risk_sets.hessian_factor(score + self.offset, dense_values(columns, score))
        return (roots @ roots.mT).div_(self._count[..., None, None])

    def curvature_bound(self, mu: float) -> float:
        return _CURVATURE_PER_EVENT * max(self._event_share, 1 / self.rows.count)

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        bound = self.curvature_bound(mu)
        return lambda prediction: self._expected(prediction).sub_(self._events).div_(bound)

    def quadratic_model(self, score: Tensor, like: Tensor | None = None) -> Derivatives:
        slope, curvature = self.derivatives(score, 1.0)
        return Derivatives(slope, curvature + FLAT * self.curvature_bound(1.0))

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        return score.new_ones(())

    def noise_level(self, score: Tensor) -> Tensor:
        return self.rows.mean(self._events)

    def held_out(self, score: Tensor, train: Tensor, test: Tensor) -> Tensor:
        """Return what the held-out rows add to the training rows' likelihood (Verweij and van Houwelingen, 1993).

        Risk sets among the held-out rows alone would be small, and a single row's would say nothing.
        """
        unit = (train > 0).sum(-1, keepdim=True) / train.sum(-1, keepdim=True)
        both, alone = (
            RiskSets(self.target.T, own * unit).losses(score + self.offset).sum(-1) for own in (train + test, train)
        )
        return (both - alone) / (test * unit).sum(-1)

    def n_informative_rows(self) -> int:
        return int(self._events.sum())

    def _bind_rows(self) -> None:
        """Make the risk sets, under weights whose mean is 1."""
        shares = self.rows.weights if isinstance(self.rows, RowBatch) else self.rows.shares
        self._count = (shares > 0).sum(-1).double()
        self._weights = shares * self._count.unsqueeze(-1)
        self._risk_sets = RiskSets(self.target.T, self._weights)
        self._event_share = float(self.rows.shares @ self._events)

    def _expected(self, prediction: Tensor) -> Tensor:
        """Return the events that each row is expected to have had."""
        return self._risk_sets.expected(prediction).div_(self._weights).nan_to_num_(0, 0)
