"""What `solve` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._data.inputs import as_matrix, as_offset, require_finite_matrix
from ._data.matrix import Matrix
from ._families.registry import family_named

__all__ = ["Solution"]

_SHOWN = 12  # Coefficients in the repr.
_GATHER = 2**22  # Entries of A gathered at a time.


@dataclass(repr=False, eq=False)
class Solution:
    """A sparse fit.

    Attributes:
        x: The coefficients, in the user's units, on A's device.
        intercept: The intercept, or 0.0 if none was asked for.
        support: The sorted positions of the nonzeros of `x`.
        loss: The weighted mean of the unsmoothed loss.
        n_iter: The number of SPGE steps taken.
        converged: False if `max_iter` cut the search short, or the fit on these columns may not be their best.
        residual: The norm of the proximal residual on the support, with columns and target standardised.
        optimal: True if every other subset was tried or ruled out: those of at most `n_nonzero` columns, all of them
            under `lam`, and otherwise those of the chosen size. False does not mean that there is a better one.
    """

    x: Tensor
    intercept: float
    support: Tensor
    loss: float
    n_iter: int
    converged: bool
    residual: float
    _names: list[Any] | None = None
    _loss_class: str = "SmoothedLoss"  # Its family has the link. A name keeps private paths out of a pickle.
    optimal: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(self).pop("_censored", False):  # How format 1 gave its one link.
            self._loss_class = "CensoredLoss"

    def predict(self, A: Any, offset: Any = None) -> Tensor:
        """Return `A @ x + intercept + offset`, clamped at 0 for the censored loss."""
        matrix = as_matrix(A)
        self._check_names(matrix.names)
        if matrix.n != len(self.x):
            raise ValueError(f"A has {matrix.n} columns but the fit has {len(self.x)}; pass the same columns")
        if isinstance(A, Tensor) and A.device != self.x.device:
            raise ValueError(f"A is on {A.device} but the fit is on {self.x.device}; move A with .to(device)")
        require_finite_matrix(matrix)
        score = linear_score(matrix, self.x, self.intercept, offset)
        return family_named(self._loss_class).predict(score).to(self.x.device, matrix.result_dtype)

    def __repr__(self) -> str:
        rows = [("intercept", self.intercept)] if self.intercept else []
        for column in self.support[:_SHOWN].tolist():
            rows.append((str(self._names[column]) if self._names else f"x[{column}]", float(self.x[column])))
        width = max((len(name) for name, _ in rows), default=0)
        state = "converged" if self.converged else "NOT converged"
        state = "optimal" if self.optimal else state
        size = f"{len(self.support)} of {len(self.x)} nonzero"
        lines = [f"Solution({size}, loss={self.loss:.6g}, {state}, n_iter={self.n_iter})"]
        lines += [f"  {name:<{width}}  {value: .6g}" for name, value in rows]
        if len(self.support) > _SHOWN:
            lines.append(f"  ... and {len(self.support) - _SHOWN} more")
        return "\n".join(lines)

    def _check_names(self, names: list[Any] | None) -> None:
        if self._names is None or names is None or names == self._names:
            return
        missing = [name for name in self._names if name not in names]
        new = [name for name in names if name not in self._names]
        fault = f"lacks {missing[:_SHOWN]} and adds {new[:_SHOWN]}" if missing or new else "has another order"
        raise ValueError(f"A's columns differ from the fit's: it {fault}; select {self._names[:_SHOWN]} in order")


def linear_score(matrix: Matrix, x: Tensor, intercept: float, offset: Any) -> Tensor:
    """Return `A @ x + intercept + offset` in float64, from the columns that x uses."""
    x = x.to(matrix.device, torch.float64)
    score = as_offset(offset, matrix) + intercept
    for index in x.nonzero()[:, 0].split(max(_GATHER // max(matrix.m, 1), 1)):
        score.addmv_(matrix.columns(index).double().T, x[index])
    return score
