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
        return self.ridge.add_slope(self._pulls(), pad(self.model.scaled(self._point.x), (0, 1)))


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
            u = _minimum(pool, support)
            x = pool.unscaled(u[None])[0, ..., :-1]
            score = pool.block.combine(x)
            gaps = pool.model.total(pool.model.scaled(score - reference.score).square_())
            if problem.rows.mean(pool.model.curvature * gaps) / 2 <= allowance:
                break

    full = problem.carry(pool.index[:-1], x, torch.arange(problem.n + 1, device=x.device))
    terms = tuple(problem.terms.largest(problem.sizes(full[..., :-1]), largest))
    index, loss = problem.terms.index(terms), float(problem.family.value(score))
    return Fit(terms, index, full[..., index], score, loss, _residual(pool, support, u), True)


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
    """Return the model's nearest coefficients on a support that lie in the box, as (outputs, positions + 1)."""
    u = torch.atleast_2d(pool.model.scaled(support.coefficients()[0]))
    if pool.box is None:
        return u
    positions = support.positions[0]
    gram, box = pool.gram_of(support.positions), pool.box[..., positions]
    own = u[:, positions].clamp(*box)
    for _ in range(_BOX_STEPS):
        own = own + direction(gram.expand(len(own), -1, -1), own @ gram[0] - pool.linear[:, positions], own, box)
    return u.scatter(1, positions.expand_as(own), own.clamp_(*box))


def _residual(pool: _Distance, support: Supports, u: Tensor) -> float:
    """Return the norm of the distance's proximal residual on the support."""
    positions = support.positions[0]
    own = u[:, positions]
    moved = own - own @ pool.gram_of(support.positions)[0] + pool.linear[:, positions]
    return float((own - (moved if pool.box is None else moved.clamp_(*pool.box[..., positions]))).norm())
