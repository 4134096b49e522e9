"""Forward selection in a batch of quadratic models, each with a Hessian and candidates of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.batches import picked
from .._refit.linear import factorise_
from .._search.supports import DEPENDENT


class Candidates(NamedTuple):
    """Terms that may enter. Their columns are the last of the model's.

    Attributes:
        spans: With groups, the places of each term's columns among those last ones, as (batch, terms, widest). The very
            last column is then all zeros, and pads them.
        prices: What each term must gain to enter, as (batch, terms).
    """

    spans: Tensor | None
    prices: Tensor


class Selected(NamedTuple):
    """The terms that entered, in order.

    Attributes:
        terms: Their places among the candidates, as (batch, count).
        has_entered: False where no term paid its price.
        places: Those of their columns among the candidates' columns, as (batch, columns).
        is_real: False where a place is padding.
        step: The way to the model's minimum, on the support's columns and then on those. It has `descent`'s axes.
    """

    terms: Tensor
    has_entered: Tensor
    places: Tensor
    is_real: Tensor
    step: Tensor


def select(hessian: Tensor, descent: Tensor, size: int, candidates: Candidates, count: int) -> Selected:
    """Add `count` terms, one by one, to a support that is the first `size` columns of `x H x / 2 - descent x`.

    It is a Cholesky factorisation whose pivots are chosen by their gain. A group's gain is taken as the sum of its
    columns' gains, which is exact for the levels of a category. `descent` may have a row for each of several outputs,
    whose gains add up. `hessian` is lost.
    """
    shape, width = descent.shape[:-1], hessian.shape[1] - size
    descent = descent.reshape(len(hessian), -1, hessian.shape[1]).mT
    factor = factorise_(hessian[:, :size, :size])
    sides = torch.cat([hessian[:, :size, size:], descent[:, :size]], dim=2)
    inside = torch.linalg.solve_triangular(factor, sides, upper=False)
    # The candidates' Hessian outside the support's span, with their descents as more columns.
    outside = torch.cat([hessian[:, size:, size:], descent[:, size:]], dim=2)
    floor = outside.diagonal(0, 1, 2) * DEPENDENT + 1e-100
    outside.baddbmm_(inside[:, :, :width].mT, inside, alpha=-1).diagonal(0, 1, 2).add_(floor)

    spans, prices = candidates.spans, candidates.prices.clone()
    curvatures, descents = outside.diagonal(0, 1, 2), outside[:, :, width:]
    terms, has_entered, places, pivots = [], [], [], []
    for _ in range(count):
        gains = torch.linalg.vecdot(descents, descents).div_(torch.maximum(curvatures, floor))
        if spans is not None:
            gains = gains.gather(1, spans.flatten(1)).view_as(spans).sum(2)
        profit, term = gains.sub_(prices).max(1, keepdim=True)
        prices.scatter_(1, term, torch.inf)
        enters = profit > 0
        own = term if spans is None else _columns_of(spans, term, floor.shape[1] - 1)
        rows = _pivot_rows(outside, own, floor).mul_(enters.unsqueeze(2))
        outside.baddbmm_(rows[:, :, :width].mT, rows, alpha=-1)
        terms.append(term)
        has_entered.append(enters)
        places.append(own)
        pivots.append(rows)

    is_real = torch.cat([enters.expand_as(own) for enters, own in zip(has_entered, places, strict=True)], dim=1)
    chosen, rows = torch.cat(places, dim=1), torch.cat(pivots, dim=1)
    if spans is not None:
        is_real &= chosen < floor.shape[1] - 1
    triangle = picked(rows, chosen) * is_real.unsqueeze(1)
    triangle.diagonal(0, 1, 2).masked_fill_(~is_real, 1.0)
    added = torch.linalg.solve_triangular(triangle, rows[:, :, width:], upper=True) * is_real.unsqueeze(2)
    left = inside[:, :, width:] - picked(inside, chosen) @ added
    moved = torch.linalg.solve_triangular(factor.mT, left, upper=True)
    step = torch.cat([moved, added], dim=1).nan_to_num_(0, 0, 0).mT.reshape(*shape, -1)
    return Selected(torch.cat(terms, dim=1), torch.cat(has_entered, dim=1), chosen, is_real, step)


def _columns_of(spans: Tensor, term: Tensor, padding: int) -> Tensor:
    """Return the places of one term's columns for each model, with no more padding than the widest needs."""
    own = spans.take_along_dim(term.unsqueeze(2), dim=1)[:, 0]
    return own[:, : max(int((own < padding).sum(1).max()), 1)]


def _pivot_rows(outside: Tensor, places: Tensor, floor: Tensor) -> Tensor:
    """Return the rows that the columns at (batch, width) places add to the Cholesky factor."""
    rows = outside.gather(1, places.unsqueeze(2).expand(-1, -1, outside.shape[2]))
    block = picked(rows, places)
    if places.shape[1] == 1:  # Far cheaper than a factorisation for each model.
        return rows.mul_(block.clamp_(min=floor.gather(1, places).unsqueeze(2)).rsqrt_())
    is_padding = places == floor.shape[1] - 1
    block *= ~is_padding.unsqueeze(1)
    block.diagonal(0, 1, 2).masked_fill_(is_padding, 1.0)
    return torch.linalg.solve_triangular(factorise_(block), rows, upper=False).nan_to_num_(0, 0, 0)
