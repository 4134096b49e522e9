"""The sparse point nearest to a dense one: projection predictive selection (Piironen, Paasiniemi and Vehtari, 2020)."""

from collections.abc import Container

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.batches import placed
from .._families.family import Derivatives
from .._problem.fit import Fit, Point
from .._problem.problem import Problem
from .._quadratic.forward import Forward
from .._quadratic.pool import Pool
from .._quadratic.quadratic import Quadratic
from .._refit.newton import direction


def project(
    problem: Problem, reference: Point, curvature: Tensor, allowance: float, sizes: Container[int], largest: int
) -> Fit:
    """Return the nearest point of the least of `sizes` at which it costs no more than `allowance`, or of `largest`.

    The distance is `(x - reference) G (x - reference) / 2`, so the ridge in G keeps the reference's shrinkage. The
    cost is the loss that the point's other scores would add, `curvature / 2` times their mean squared difference.
    """
    pool, largest = Pool(problem, reference.terms), min(largest, len(reference.terms))
    flat = Derivatives(torch.zeros_like(reference.score), curvature.expand_as(reference.score))
    quadratic = Quadratic.at(pool, reference, flat)
    model, gram = quadratic.model, quadratic.gram
    linear = gram.times(pad(model.scaled(reference.x), (0, 1)).view_as(quadratic.linear))
    spans, prices = None if pool.spans is None else pool.spans[None], linear.new_zeros(1, pool.empty + 1)
    forward = Forward(gram, linear, pool.positions(pool.members([()])), prices, spans, quadratic.box)
    # A column that a few rows carry can match the reference on just those, and a weak ridge would let it.
    factors = (problem.terms.totals(problem.ridge.factors[:-1]) / problem.terms.widths)[list(pool.terms)]
    discounts = pad(factors.clamp(min=1).rsqrt(), (0, 1))
    for size in range(largest + 1):
        if size:
            forward.step(discounts)
        if size in sizes or size == largest:
            u, residual = _minimum(forward, quadratic, linear[0])
            x = placed(quadratic.unscaled(u[None]), forward.positions, pool.width)[0, ..., :-1]
            score = pool.block.combine(x)
            gaps = model.total(model.scaled(score - reference.score).square_())
            if problem.rows.mean(model.curvature * gaps) / 2 <= allowance:
                break

    full = torch.zeros_like(problem.to_user).index_copy_(-1, pool.index[:-1], x)
    terms = tuple(problem.terms.largest(problem.sizes(full[..., :-1]), largest))
    index, loss = problem.terms.index(terms), float(problem.family.value(score))
    return Fit(terms, index, full[..., index], score, loss, float(residual), True)


def _minimum(forward: Forward, quadratic: Quadratic, linear: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nearest (outputs, size) coefficients in the box, and the norm of their proximal residual."""
    u, gram, linear = forward.minimum()[0], quadratic.gram.block(forward.positions), linear[:, forward.positions[0]]
    if quadratic.box is None:
        return u, (u @ gram[0] - linear).norm()
    box = quadratic.box[:, 0, :, forward.positions[0]]
    u = u.clamp(*box)
    for _ in range(u.shape[1]):  # Each step may free coefficients that the last one held at a bound.
        before, u = u, u + direction(gram.expand(len(u), -1, -1), u @ gram[0] - linear, u, box)
        if torch.allclose(u, before):
            break
    u = u.clamp_(*box)
    return u, (u - (u - u @ gram[0] + linear).clamp_(*box)).norm()
