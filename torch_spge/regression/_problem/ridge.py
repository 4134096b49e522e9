"""The penalty on squared coefficients."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Ridge:
    """`strength / 2 * sum(factors * x**2)`, for standardised coefficients. At a strength of 0 it costs no work.

    Attributes:
        strength: A number, or one for each problem of a batch, as (batch, 1).
        factors: One for each coefficient. The intercept's is 0.
    """

    strength: float | Tensor
    factors: Tensor

    def __bool__(self) -> bool:
        return isinstance(self.strength, Tensor) or self.strength > 0

    def at(self, index: Tensor) -> "Ridge":
        """Return the penalty on some of the coefficients, or on some problems of a batch."""
        return Ridge(self.strength, self.factors[index]) if self else self

    @cached_property
    def diagonal(self) -> Tensor:
        """The second derivative in each coefficient."""
        return self.strength * self.factors

    def add_value(self, loss: Tensor, x: Tensor) -> Tensor:
        """Return a loss plus the penalty."""
        if not self:
            return loss
        penalty = (self._for(x) * x.square()).sum(-1) / 2
        return loss + (penalty.sum(-1) if x.ndim == 3 else penalty)

    def add_slope(self, gradient: Tensor, x: Tensor) -> Tensor:
        """Return a loss's gradient plus the penalty's."""
        return gradient + self._for(x) * x if self else gradient

    def add_curvature_(self, hessian: Tensor) -> Tensor:
        """Add the penalty's Hessian to a loss's, in place. That may be of several coupled outputs."""
        if self and hessian.numel():
            hessian.diagonal(0, -2, -1).unflatten(-1, (-1, self.diagonal.shape[-1])).add_(self.diagonal.unsqueeze(-2))
        return hessian

    def _for(self, x: Tensor) -> Tensor:
        return self.diagonal.unsqueeze(-2) if x.ndim == 3 else self.diagonal
