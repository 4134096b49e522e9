"""Forward selection in a batch of quadratic models `x G x / 2 - descent x`.

It is a Cholesky factorisation of G whose pivots are chosen by their gain. A group's gain is taken as the sum of its
columns' gains, which is exact for the levels of a category. The gains of several outputs add up.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.batches import picked
from .._refit.linear import factorise_
from .gram import Gram
from .quadratic import entry_gains, least_curvature


class Forward:
    """Supports that grow by a term at each `step`.

    Args:
        descent: It is (batch, outputs, width).
        positions: Those of the columns that each support starts with, as (batch, size).
        prices: What each term must gain to enter, as (batch, terms + 1). The last term stands for none. It is changed.
        spans: With groups, the positions of each term's columns, as (batch, terms + 1, widest), padded with the last
            position. Without them the terms are the last columns.

    Attributes:
        positions: Those of the columns so far. The last position pads them.
    """

    def __init__(
        self,
        gram: Gram,
        descent: Tensor,
        positions: Tensor,
        prices: Tensor,
        spans: Tensor | None = None,
        box: Tensor | None = None,
    ) -> None:
        self._gram, self._prices, self._spans, self._box = gram, prices, spans, box
        self._floor, self._padding = least_curvature(gram), descent.shape[2] - 1
        self._descent = descent.expand(len(positions), -1, -1).clone()
        self._curvature = gram.diagonal.expand(len(positions), -1).clone()
        # Each row is one of the factor's, followed by the outputs' descents along it.
        self._factor = descent.new_zeros(len(positions), 0, descent.shape[2] + descent.shape[1])
        self.positions = positions[:, :0]
        if positions.shape[1]:
            self._add(positions)

    def step(self, discounts: Tensor | None = None) -> Tensor:
        """Add the term that gains most beyond its price, and return it as (batch, 1). `discounts` scale the gains."""
        gains = entry_gains(self._descent, torch.maximum(self._curvature, self._floor), self._box)
        spans, none = self._spans, self._prices.shape[1] - 1
        if spans is None:
            gains = gains[:, self._padding - none :]
        else:
            gains = gains.gather(1, spans.flatten(1)).view_as(spans).sum(2)
        profit, term = (gains if discounts is None else gains.mul_(discounts)).sub_(self._prices).max(1, keepdim=True)
        term = torch.where(profit > 0, term, none)
        self._prices.scatter_(1, term, torch.inf)
        if spans is None:
            self._add(term + (self._padding - none))
        else:
            own = spans.take_along_dim(term.unsqueeze(2), dim=1)[:, 0]
            self._add(own[:, : int((own < self._padding).sum(1).max())])
        return term

    def minimum(self, size: int | None = None) -> Tensor:
        """Return the models' minima at `positions`, or at the first of them, as (batch, outputs, size)."""
        positions = self.positions[:, :size]
        rows = self._factor[:, : positions.shape[1]]
        triangle = picked(rows, positions)
        triangle.diagonal(0, 1, 2).masked_fill_(triangle.diagonal(0, 1, 2) == 0, 1.0)
        x = torch.linalg.solve_triangular(triangle, rows[:, :, self._padding + 1 :], upper=True)
        return x.nan_to_num_(0, 0, 0).mT

    def _add(self, positions: Tensor) -> None:
        """Extend the factor by the columns at (batch, count) positions."""
        size, count, width = self.positions.shape[1], positions.shape[1], self._padding + 1
        if size + count > self._factor.shape[1]:
            self._factor = pad(self._factor, (0, 0, 0, size + count))
        before, rows = self._factor[:, :size, :width], self._factor[:, size : size + count]
        outside = self._gram.rows(positions).baddbmm_(picked(before, positions).mT, before, alpha=-1)
        whole = torch.cat([outside, picked(self._descent, positions).mT], dim=2)
        floor = self._floor.expand_as(self._curvature).gather(1, positions)
        if count == 1:  # This is far cheaper than a factorisation for each model.
            torch.mul(whole, torch.maximum(self._curvature.gather(1, positions), floor).rsqrt_().unsqueeze(2), out=rows)
        else:
            block = picked(outside, positions)
            block.diagonal(0, 1, 2).add_(floor)
            rows.copy_(torch.linalg.solve_triangular(factorise_(block), whole, upper=False).nan_to_num_(0, 0, 0))
        own = rows[:, :, :width]
        self._descent.baddbmm_(rows[:, :, width:].mT, own, alpha=-1)
        self._curvature.sub_(own.square().sum(1) if count != 1 else own[:, 0].square())
        self.positions = torch.cat([self.positions, positions], dim=1)
