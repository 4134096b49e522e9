"""One SPGE step and its merit, as pure functions. The optimizer and the solver both call them."""

import math
from collections.abc import Callable

from torch import Tensor

from ._core.box import Box, project_
from .penalty import prox_of_piece

__all__: list[str] = []

_MARGIN = 1e-4  # The paper's a: it keeps beta strictly inside the range that the proofs need.


def extrapolation(t: float, mu_ratio: float = 1.0, momentum: str | float = "fista") -> tuple[float, float]:
    """Return a step's beta and the next t. `mu_ratio` is the step's mu over the last one's; t = 1 is a restart."""
    t_next = (1 + math.sqrt(1 + 4 * t * t / mu_ratio)) / 2
    if t == 1:
        return 0.0, t_next
    beta = (t - 1) / t_next if isinstance(momentum, str) else momentum
    largest = math.sqrt(max(1 - _MARGIN * mu_ratio, 0) * mu_ratio)
    return min(beta, largest), t_next


def extrapolate(x: Tensor, previous: Tensor, beta: float) -> Tensor:
    """Return `x + beta * (x - previous)`."""
    return x.lerp(previous, -beta) if beta else x


def descend(
    x: Tensor, y: Tensor, gradient: Tensor, length: float, h: float | Tensor, v: float | None, box: Box | None = None
) -> Tensor:
    """Return the next x: a gradient step from `y`, then the prox of the penalty's convex piece at `x`.

    `h` is the soft threshold, `lam * length / v`, for all entries or for each. `v=None` means no penalty.
    """
    w = y.add(gradient, alpha=-length)
    return project_(w if v is None else prox_of_piece(w, x, h, v), box)


def descend_together(
    x: Tensor,
    y: Tensor,
    gradient: Tensor,
    length: float,
    h: Tensor,
    v: float,
    box: Box | None,
    norms: Callable[[Tensor], Tensor],
) -> Tensor:
    """Return the same for (outputs, columns) entries, where the penalty is on the `norms` of the columns.

    A column that has not reached `v` shrinks by `h` as a whole, which keeps it in a box that holds 0.
    """
    w = project_(y.add(gradient, alpha=-length), box)
    shrinkage = (h * (norms(x) < v)).div_(norms(w)).nan_to_num_(0).clamp_(max=1)
    return w.addcmul_(w, shrinkage, value=-1)


def overshoot(x: Tensor, y: Tensor, x_next: Tensor) -> Tensor:
    """Return the adaptive restart's test value, which is positive when the momentum points uphill."""
    return ((y - x_next) * (x_next - x)).sum()


def inertia(lr: float, mu: float, mu_next: float, beta_next: float) -> float:
    """Return the paper's tau: the weight of `|x - previous|^2` in the merit."""
    return (1 / mu + beta_next**2 / mu_next) / (4 * lr) if lr else 0.0
