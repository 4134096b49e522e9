"""The rows that count, their weights, and means over them."""

from functools import cached_property

import torch
from torch import Tensor

from .ranks import Ranks

_MOST_REPEATS = 10  # A larger multiple of the least weight more likely comes from a survey than from counting.


class Rows:
    """This rank's rows of positive weight.

    Attributes:
        kept: Their positions in A, or None for all.
        shares: Their weights, which add up to 1 over all ranks.
        weights: The same, or one number if they are equal, which saves a product on every row.
        count: The number of rows on all ranks.
        effective: The number of equal rows that would give as precise a mean.
    """

    def __init__(self, ranks: Ranks, m: int, weights: Tensor | None, device: torch.device) -> None:
        self.ranks, self.weighted, self._m = ranks, weights is not None, m
        self.kept = None if weights is None or bool(weights.all()) else weights.nonzero()[:, 0]
        if weights is None:
            weights = torch.ones(m, dtype=torch.float64, device=device)
        else:
            weights = self.select(weights) / self.largest(weights)
        sums = torch.stack([weights.new_full((), len(weights)), weights.sum(), weights.square().sum()])
        count, total, squares = ranks.sum_(sums).tolist()
        if not count and self.weighted:
            raise ValueError("sample_weight is all zero; give at least one row a positive weight")
        if not count:
            raise ValueError("A has no rows (0 samples); pass at least one")
        self.count = int(count)
        self.effective = total**2 / squares
        self.shares = weights / total
        self.weights: Tensor | float = self.shares if self.weighted else 1 / count

    @cached_property
    def observations(self) -> float:
        """How many observations the rows stand for. Weights that are small multiples of the least one are repeats."""
        if not self.weighted:
            return self.count
        multiples = self.shares * self.largest(self.shares.reciprocal())
        misses = (multiples - multiples.round().clamp_(max=_MOST_REPEATS)).abs_()
        return self.effective if self.largest(misses) > 1e-9 else round(float(self.ranks.sum_(multiples.sum())))

    def inflation(self, size: int) -> float:
        """Return the factor that makes up for the degrees of freedom that `size` columns take."""
        return self.count / max(self.count - size, 1)

    def select(self, values: Tensor) -> Tensor:
        """Return the kept rows of `values`, whose last dimension runs over A's rows."""
        return values if self.kept is None else values.index_select(-1, self.kept)

    def spread(self, values: Tensor) -> Tensor:
        """Return values for all of A's rows, with 0 for those of no weight."""
        if self.kept is None:
            return values
        result = values.new_zeros(*values.shape[:-1], self._m)
        result[..., self.kept] = values
        return result

    def weigh(self, values: Tensor) -> Tensor:
        """Return (..., rows) values times the rows' weights."""
        return values * self.weights

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted mean over the last dimension."""
        return self.ranks.sum_(values @ self.shares)

    def largest(self, values: Tensor) -> Tensor:
        """Return the maximum over the last dimension, whatever the weights."""
        return self.ranks.max_(values.amax(-1) if values.shape[-1] else values.sum(-1) - torch.inf)

    def quantile(self, values: Tensor, level: float = 0.5) -> Tensor:
        """Return a weighted quantile of the values that are not NaN."""
        return self.ranks.quantile(values, self.shares, level, equal=not self.weighted)

    def smallest(self, values: Tensor, place: int) -> Tensor:
        """Return the value at this place, from 1 and whatever the weights, of those that are not NaN; or the last."""
        if not place:
            return values.new_full((), -torch.inf)
        values = values.nan_to_num(torch.inf, torch.inf)
        if len(values) < place:
            values = torch.nn.functional.pad(values, (0, place - len(values)), value=torch.inf)
        least = values.topk(place, largest=False, sorted=False).values
        if self.ranks.size > 1:
            least = torch.cat(self.ranks.gather(least)).topk(place, largest=False).values
        return least.nan_to_num_(posinf=-torch.inf).max()


class RowBatch(Rows):
    """The same rows under a batch of other weights, as (batch, rows), that each add up to 1.

    Means are taken under those. Quantiles, which are of a single vector, keep the shares of all rows.
    """

    weights: Tensor

    def __init__(self, rows: Rows, weights: Tensor) -> None:
        self.ranks, self.weighted, self.kept, self.shares = rows.ranks, rows.weighted, rows.kept, rows.shares
        self.count, self.effective, self.weights, self._m = rows.count, rows.effective, weights, rows._m

    def weigh(self, values: Tensor) -> Tensor:
        return values * self._weights_for(values)

    def mean(self, values: Tensor) -> Tensor:
        return self.ranks.sum_(torch.linalg.vecdot(values, self._weights_for(values)))

    def _weights_for(self, values: Tensor) -> Tensor:
        return self.weights.unsqueeze(1) if values.ndim == 3 else self.weights
