"""The sparse point nearest to a dense one: projection predictive selection (Piironen, Paasiniemi and Vehtari, 2020)."""

from collections.abc import Container, Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._families.family import Derivatives
from .._problem.fit import Fit, Point
from .._problem.problem import Problem
from .._refit.newton import direction
from .._search import moves
from .._search.pool import Pool
from .._search.supports import Supports, supports_of

_BOX_STEPS = 5  # Of the active-set method. Each may free coefficients that the last one held at a bound.
_FIRST_SLOTS = 16


class _Distance(Pool):
    """`(x - reference) G (x - reference) / 2` less a constant. So the ridge in G keeps the reference's shrinkage."""

    @cached_property
    def linear(self) -> Tensor:
        return self.ridge.add_slope(self._collect(self._point.score * self._weights), pad(self._point.x, (0, 1)))


def project(
    problem: Problem, reference: Point, curvature: Tensor, allowance: float, sizes: Container[int], largest: int
) -> Fit:
    """Return the nearest point of the least of `sizes` at which it costs no more than `allowance`, or of `largest`.

    The cost is the loss that its other scores would add, `curvature / 2` times their mean squared difference.
    """
    model = Derivatives(torch.zeros_like(reference.score), curvature.expand_as(reference.score))
    pool = _Distance(problem, reference, problem.gather(reference.terms), model)
    largest = min(largest, len(reference.terms))
    for size, support in enumerate(_forward(pool, largest)):
        if size in sizes or size == largest:
            x = _minimum(pool, support)
            score = pool.block.combine(x[:-1])
            if curvature / 2 * problem.rows.mean((score - reference.score).square_()) <= allowance:
                break

    full = problem.carry(pool.index[:-1], x[:-1], torch.arange(problem.n + 1, device=x.device))
    terms = tuple(problem.terms.largest(full[:-1], largest))
    index, loss = problem.terms.index(terms), float(problem.family.value(score))
    return Fit(terms, index, full[index], score, loss, _residual(pool, support, x), True)


def _forward(pool: _Distance, largest: int) -> Iterator[Supports]:
    """Yield the support of each size from 0 to `largest`, by forward selection."""
    support, terms = supports_of(pool, pool.members([()])), pool.problem.terms
    factors = (terms.totals(pool.problem.ridge.factors[:-1]) / terms.widths)[list(pool.terms)]
    # A column that a few rows carry can match the reference on just those, and a weak ridge would let it.
    discounts = pad(factors.clamp(min=1).rsqrt(), (0, 1))
    yield support
    for size in range(largest):
        if size == support.members.shape[1]:  # A move costs as much for an empty slot as for a full one.
            room = min(max(size, _FIRST_SLOTS), largest - size)
            support = supports_of(pool, pad(support.members, (0, room), value=pool.empty))
        moves.grow(support, 0.0, discounts)
        yield support


def _minimum(pool: _Distance, support: Supports) -> Tensor:
    """Return the nearest coefficients on a support that lie in the box, at all of the pool's positions."""
    if pool.box is None:
        return support.coefficients()[0]
    positions = support.positions
    hessian, box = pool.gram_of(positions), pool.box[:, positions]
    x = support.x.clamp(*box)
    for _ in range(_BOX_STEPS):
        x = x + direction(hessian, x @ hessian[0] - pool.linear[positions], x, box)
    return x.new_zeros(pool.width).scatter_(0, positions[0], x[0].clamp_(*box[:, 0]))


def _residual(pool: _Distance, support: Supports, x: Tensor) -> float:
    """Return the norm of the distance's proximal residual on the support."""
    positions = support.positions
    own = x[positions[0]]
    moved = own - pool.gram_of(positions)[0] @ own + pool.linear[positions[0]]
    return float((own - (moved if pool.box is None else moved.clamp_(*pool.box[:, positions[0]]))).norm())
