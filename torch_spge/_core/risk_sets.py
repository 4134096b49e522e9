"""Cox's partial likelihood, with Efron's rule for ties, for the loss module and for the solver.

Rows are put in order of falling time, with the events last among equal times. An event's risk set is then a leading
part of the rows, and its total is a running sum of `weight * exp(score)`. Of d tied events, Efron's rule takes `l / d`
of all d out of the l-th's total, which leaves a mix of the running sums before and after them. Sums are held as
logarithms, so no score overflows or underflows.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_LOG_ZERO = -1e30  # The logarithm of a weight of 0. With -inf, gradients would be NaN.
# The rows whose running means are one small product. More would cost more exponentials than they save calls.
_CHUNK = 16


class RiskSets:
    """The risk sets of a (rows, 2) target of times and events. Scores and weights are (..., rows), in the rows' order.

    Args:
        weights: As in R's survival package, tied events share their mean weight. A row of weight 0 is absent.
    """

    def __init__(self, target: Tensor, weights: Tensor) -> None:
        times, events = target.unbind(1)
        by_event = events.argsort(stable=True)
        self._order = by_event[times[by_event].argsort(descending=True, stable=True)]
        self._inverse_order = self._order.argsort()
        times, events = times[self._order], events[self._order]
        weights = weights[..., self._order]
        self._log_weights, self._event_weights = weights.log().clamp(min=_LOG_ZERO), weights * (events != 0)

        # Ties are runs of rows with one time and one outcome.
        starts = pad((times.diff() != 0) | (events.diff() != 0), (1, 0), value=True)
        runs = starts.cumsum(0) - 1
        first = torch.searchsorted(runs, runs)
        self._before, self._last = (first - 1).clamp(min=0), torch.searchsorted(runs, runs, right=True) - 1

        is_event = self._event_weights > 0
        events_so_far = pad(is_event.cumsum(-1), (1, 0))
        ties = (events_so_far[..., self._last + 1] - events_so_far[..., first]).clamp(min=1).to(weights.dtype)
        totals = torch.zeros_like(weights).index_add(-1, runs, self._event_weights)
        self._tied_weights = totals[..., runs] / ties * is_event
        fractions = (events_so_far[..., :-1] - events_so_far[..., first]) / ties * is_event
        self._log_after = (-fractions).log1p()
        self._log_before = (fractions * (first > 0)).log().clamp(min=_LOG_ZERO)

    def losses(self, score: Tensor) -> Tensor:
        """Return each row's weighted term of the negative log partial likelihood. A censored row's is 0."""
        sums = self._sums(score)
        return (self._tied_weights * sums.of_events - self._event_weights * sums.score)[..., self._inverse_order]

    def expected(self, score: Tensor) -> Tensor:
        """Return each row's expected events, times its weight. Less its weighted event, that is the losses' slope."""
        return self._expected(self._sums(score))[..., self._inverse_order]

    def hessian_factor(self, score: Tensor, columns: Tensor) -> Tensor:
        """Return vectors whose Gram is the losses' Hessian in the coefficients of (..., size, rows) columns.

        That is the sum of the columns' covariances in the risk sets. As in Welford's method, each row adds its distance
        from the mean of those before it, and no digits cancel. A run of ties adds the gap between its ends' means.

        The last entry adds each column's mean under the expected events. That gives a column of ones a curvature, which
        fixes its coefficient, and changes no Newton step in the others.
        """
        sums, values = self._sums(score), columns.mT[..., self._order, :]
        means, expected = _running_sums(values, sums.own, sums.running), self._expected(sums)
        weights = expected[..., 1:] * sums.running.diff().neg_().exp_()
        of_rows = (values[..., 1:, :] - means[..., :-1, :]) * weights.sqrt_().unsqueeze(-1)
        mixed = self._tied_weights * sums.share_after * (1 - sums.share_after).clamp_(min=0)
        ends = self._ends_of_ties
        weights = torch.zeros_like(mixed).index_add_(-1, self._last, mixed)[..., ends]
        of_ties = (means[..., ends, :] - means[..., self._before[ends], :]) * weights.sqrt_().unsqueeze(-1)
        centre = (expected * expected.sum(-1, keepdim=True).clamp(min=1e-100).rsqrt()).unsqueeze(-2) @ values
        return torch.cat([of_rows, of_ties, centre], dim=-2).mT

    @cached_property
    def _ends_of_ties(self) -> Tensor:
        """The last row of each run with several events."""
        is_mixed = torch.atleast_2d(self._log_before > _LOG_ZERO).any(0)
        return self._last[is_mixed].unique()

    def _expected(self, sums: "_Sums") -> Tensor:
        after = self._tied_weights * sums.share_after
        increments = torch.zeros_like(after).index_add_(-1, self._last, after)
        increments.index_add_(-1, self._before, (self._tied_weights - after).clamp_(min=0))
        log_hazards = (increments.log_() - sums.running).flip(-1).logcumsumexp(-1).flip(-1)
        return log_hazards.add_(sums.own).exp_()

    def _sums(self, score: Tensor) -> "_Sums":
        score = score[..., self._order]
        own = score + self._log_weights
        running = own.detach().logcumsumexp(-1)
        if own.requires_grad:  # torch's second derivative of logcumsumexp is wrong where a slope is 0. This adds log 1.
            running = running + _running_sums(torch.ones_like(own).unsqueeze(-1), own, running).squeeze(-1).log()
        after = running[..., self._last] + self._log_after
        ratio = (running[..., self._before] + self._log_before - after).exp()  # It is below the number of ties.
        return _Sums(score, own, running, after, after + ratio.log1p())


class _Sums(NamedTuple):
    """The sorted score, and logarithms of sums of `weight * exp(score)`.

    Attributes:
        own: Each row's alone.
        running: Up to each row.
        after: The part of an event's total that comes from the running sum after its ties.
        of_events: That whole total.
    """

    score: Tensor
    own: Tensor
    running: Tensor
    after: Tensor
    of_events: Tensor

    @property
    def share_after(self) -> Tensor:
        return (self.after - self.of_events).exp()


def _running_sums(values: Tensor, own: Tensor, running: Tensor) -> Tensor:
    """Return `sum(exp(own[j] - running[i]) * values[j] for j <= i)` for each i, for (..., rows, size) values.

    No factor exceeds 1. Each chunk of rows is a triangular product, and the chunks' ends are such a sum again.
    """
    rows = values.shape[-2]
    if rows <= _CHUNK:
        factors = (own.unsqueeze(-2) - running.unsqueeze(-1)).clamp_(max=0).exp_()
        return (factors * factors.new_ones(rows, rows).tril_()) @ values
    padding = -rows % _CHUNK
    values = pad(values, (0, 0, 0, padding)).unflatten(-2, (-1, _CHUNK))
    own, running = (pad(logs, (0, padding)).unflatten(-1, (-1, _CHUNK)) for logs in (own, running))
    sums, ends = _running_sums(values, own, running), running[..., :-1, -1]
    carried = _running_sums(sums[..., :-1, -1, :].clone(), ends, ends)
    decay = (ends.unsqueeze(-1) - running[..., 1:, :]).clamp_(max=0).exp_()
    sums[..., 1:, :, :].addcmul_(decay.unsqueeze(-1), carried.unsqueeze(-2))
    return sums.flatten(-3, -2)[..., :rows, :]
