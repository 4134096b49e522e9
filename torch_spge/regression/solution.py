"""What `solve` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._data.header import Header
from ._data.inputs import as_matrix_like, as_offset, require_finite_matrix
from ._data.matrix import Matrix
from ._families.registry import family_named

__all__ = ["Solution"]

_SHOWN = 12  # Coefficients in the repr, and levels of one category in the printed table.
_PRINTED = 200  # Columns in that table.
_GATHER = 2**22  # Entries of A gathered at a time.


@dataclass(eq=False)
class HeldOut:
    """What cross-validation found.

    Attributes:
        sizes: The sizes that were tried, in order.
        losses: The held-out loss of each size on each fold, under that size's best ridge.
        mean_losses: Their mean over the folds, by held-out weight.
        ridges: Each size's best ridge.
        shares: For each entry of `x`, the share of the folds that had its column at the size returned.
        n_nonzero: That size.
        ridge: The ridge behind the fit. For an average of fits it is their geometric mean, and `solve` under it gives
            another fit.
    """

    sizes: Tensor
    losses: Tensor
    mean_losses: Tensor
    ridges: Tensor
    shares: Tensor
    n_nonzero: int
    ridge: float


@dataclass(repr=False, eq=False)
class Solution:
    """A sparse fit.

    Attributes:
        x: The coefficients, in the user's units, on A's device. A category column has one for each level.
        intercept: The intercept, or 0.0 if none was asked for.
        support: The sorted positions of the nonzeros of `x`.
        loss: The weighted mean of the unsmoothed loss.
        n_iter: The number of SPGE steps taken.
        converged: False if `max_iter` cut the search short, or the fit on these columns may not be their best.
        residual: The norm of the proximal residual on the support, with columns and target standardised.
        optimal: True if every other subset was tried or ruled out: those of at most `n_nonzero` columns, all of them
            under `lam`, and otherwise those of the chosen size. False does not mean that there is a better one.
        cv: From `solve_cv`, the held-out losses and the share of the folds that chose each column.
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
    cv: HeldOut | None = None
    _levels: dict[int, list[Any]] | None = None
    _effects: dict[int, float] | None = None  # The deviation of each chosen column's part of the score, with its sign.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(self).pop("_censored", False):  # How format 1 gave its one link.
            self._loss_class = "CensoredLoss"

    @property
    def names(self) -> list[Any]:
        """A label for each entry of `x`: its column's name or else position, and "column=level" for a category."""
        return list(self._header.expanded().keys)

    @property
    def selected(self) -> list[Any]:
        """A's chosen columns, by name if they have names and otherwise by position. A category appears once."""
        header = self._header
        keys = header.keys
        return [keys[column] for column in header.columns(self.support.tolist())]

    def predict(self, A: Any, offset: Any = None) -> Tensor:
        """Return `A @ x + intercept + offset`, clamped at 0 for the censored loss. Levels are matched by label."""
        matrix = as_matrix_like(A, self._header, self.support.tolist())
        if isinstance(A, Tensor) and A.device != self.x.device:
            raise ValueError(f"A is on {A.device} but the fit is on {self.x.device}; move A with .to(device)")
        require_finite_matrix(matrix)
        score = linear_score(matrix, self.x, self.intercept, offset)
        return family_named(self._loss_class).predict(score).to(self.x.device, matrix.result_dtype)

    def __repr__(self) -> str:
        names, rows = self._shown_names(), [("intercept", self.intercept)] if self.intercept else []
        rows += [(names[entry], float(self.x[entry])) for entry in self.support[:_SHOWN].tolist()]
        width = max((len(name) for name, _ in rows), default=0)
        lines = [self._summary(), *(f"  {name:<{width}}  {value: .6g}" for name, value in rows)]
        if len(self.support) > _SHOWN:
            lines.append(f"  ... and {len(self.support) - _SHOWN} more")
        return "\n".join(lines)

    def __str__(self) -> str:
        header, names, x = self._header, self._shown_names(), self.x.tolist()
        columns = header.columns(self.support.tolist())
        rows = [("column", " coefficient", "" if self.cv is None else "folds")]
        if self.intercept:
            rows.append(("intercept", f"{self.intercept: .6g}", ""))
        for column in columns[:_PRINTED]:
            entries = header.entries(column)
            share = "" if self.cv is None else f"{float(self.cv.shares[entries[0]]):5.0%}"
            rows += [(names[entry], f"{x[entry]: .6g}", share) for entry in entries[:_SHOWN]]
            if len(entries) > _SHOWN:
                rows.append((f"... and {len(entries) - _SHOWN} more levels", "", ""))
        if len(columns) > _PRINTED:
            rows.append((f"... and {len(columns) - _PRINTED} more", "", ""))
        left, middle = (max(len(row[place]) for row in rows) for place in (0, 1))
        lines = [f"  {name:<{left}}  {value:<{middle}}  {share}".rstrip() for name, value, share in rows]
        return "\n".join([self._summary(), *lines])

    @property
    def _header(self) -> Header:
        return Header(len(self.x) if self._names is None else len(self._names), self._names, self._levels or {})

    def _shown_names(self) -> list[str]:
        return [str(name) if self._names else f"x[{name}]" for name in self.names]

    def _summary(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state = "optimal" if self.optimal else state
        size = f"{len(self.selected)} of {self._header.width} {'columns' if self._levels else 'nonzero'}"
        method = f"n_iter={self.n_iter}" if self.cv is None else f"chosen on {self.cv.losses.shape[1]} folds"
        return f"Solution({size}, loss={self.loss:.6g}, {state}, {method})"


def linear_score(matrix: Matrix, x: Tensor, intercept: float, offset: Any) -> Tensor:
    """Return `A @ x + intercept + offset` in float64, from the columns that x uses."""
    x = x.to(matrix.device, torch.float64)
    score = as_offset(offset, matrix) + intercept
    for index in x.nonzero()[:, 0].split(max(_GATHER // max(matrix.m, 1), 1)):
        score.addmv_(matrix.columns(index).double().T, x[index])
    return score
