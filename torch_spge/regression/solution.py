"""What `solve` returns."""

import warnings
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from .._core.messages import shortened
from ._data.header import Header
from ._data.inputs import as_matrix_like, require_finite_matrix, require_order
from ._data.operator import OperatorMatrix
from ._families.registry import family_named
from ._new_rows import Seen, linear_score
from ._rounding import about_predictions, narrowed

__all__ = ["Solution"]

_SHOWN = 12  # Coefficients in a repr, and levels of one category in a printed table.
_PRINTED = 200  # Columns in the printed table.
_NAME = 48  # The most characters of a column's name there.
_OUTPUTS = 6  # Outputs that get a column there, and in the repr.


@dataclass(eq=False)
class HeldOut:
    """What cross-validation found.

    Attributes:
        sizes: The sizes that were tried, in order.
        losses: The held-out loss of each size on each fold, under that size's best ridge, as (sizes, folds).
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
        x: The coefficients, in the user's units, on A's device. A category column has one for each level. With
            several outputs or with the multinomial loss, it is (columns, outputs) or (columns, classes).
        intercept: The intercept, or 0.0 if none was asked for. If `x` has columns, a float64 tensor with one for each.
        support: The sorted positions of the nonzeros of `x`, or of its rows that have any, on A's device.
        loss: The weighted mean of the unsmoothed loss, over the outputs too.
        n_iter: The number of SPGE steps taken.
        converged: False if `max_iter` cut the search short, or the fit on these columns may not be their best.
        residual: The norm of the proximal residual on the support, with columns and target standardised.
        optimal: True if every other subset was tried or ruled out: those of at most `n_nonzero` columns, all of them
            under `lam`, and otherwise those of the chosen size. False does not mean that there is a better one. The
            budget for this is a count of work, so the answer never depends on the machine's speed. It covers fewer
            subsets with more rows, outputs or classes, under bounds, and for the Cox loss or your own. It is false for
            a loss that is not convex, and where rounding left any subset's fit in doubt.
        cv: From `solve_cv`, the held-out losses and the share of the folds that chose each column.
    """

    x: Tensor
    intercept: float | Tensor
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
    _outputs: list[Any] | None = None  # Their names.
    _chosen: list[dict[str, float]] | None = None  # For each output, the arguments of the loss that the solver chose.
    _seen: Seen | None = None  # Older pickles and fits on an operator have none.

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
        """Return the prediction for each row from its score, `A @ x + intercept + offset`. Levels are matched by label.

        That is the rate for the Poisson loss, each class's probability for the multinomial loss, the score clamped at 0
        for the censored loss, and otherwise the score itself. A may be an operator, which needs only `matvec`.

        It warns of a value far outside the fitted range of a chosen column, and of a level that the fit has not seen.
        Such a level gets its column's average effect over the fitted rows.

        A far value is one beyond three times that range's width, and is used as it is. A frame's column names are
        checked, and a tensor must lie on the fit's device.
        """
        matrix = as_matrix_like(A, self._header, self.support.tolist(), self.x)
        if isinstance(A, Tensor) and A.device != self.x.device:
            raise ValueError(f"A is on {A.device} but the fit is on {self.x.device}; move A with .to(device)")
        if not isinstance(matrix, OperatorMatrix):
            require_finite_matrix(matrix)
        require_order(offset, self._outputs)
        score = linear_score(matrix, self.x.movedim(0, -1), self.intercept, offset, self._seen).movedim(-1, 0)
        predictions = family_named(self._loss_class).predict(score.to(matrix.dtype))
        rounded = narrowed("predictions", predictions, matrix.result_dtype)
        if doubt := about_predictions(predictions, rounded):
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return rounded.to(self.x.device)

    def __repr__(self) -> str:
        names, rows = self._shown_names(), self._intercept_rows()
        rows += [[names[entry], *_cells(self.x[entry])] for entry in self.support[:_SHOWN].tolist()]
        if self.x.ndim > 1:
            rows.insert(0, ["", *self._headings()])
        lines = [self._summary(), *_table(rows)]
        if len(self.support) > _SHOWN:
            lines.append(f"  ... and {len(self.support) - _SHOWN} more")
        return "\n".join(lines)

    def __str__(self) -> str:
        header, names, x = self._header, self._shown_names(), self.x.cpu()
        columns = header.columns(self.support.tolist())
        rows = [["column", *self._headings(), "" if self.cv is None else "folds"], *self._intercept_rows()]
        for column in columns[:_PRINTED]:
            entries = header.entries(column)
            share = "" if self.cv is None else f"{float(self.cv.shares[entries[0]]):5.0%}"
            rows += [[names[entry], *_cells(x[entry]), share] for entry in entries[:_SHOWN]]
            if len(entries) > _SHOWN:
                rows.append([f"... and {len(entries) - _SHOWN} more levels"])
        if len(columns) > _PRINTED:
            rows.append([f"... and {len(columns) - _PRINTED} more"])
        return "\n".join([self._summary(), *_table(rows)])

    @property
    def _header(self) -> Header:
        return Header(len(self.x) if self._names is None else len(self._names), self._names, self._levels or {})

    def _shown_names(self) -> dict[int, str]:
        """Return the names of the chosen columns' entries."""
        header, names = self._header, self.names
        entries = [entry for column in header.columns(self.support.tolist()) for entry in header.entries(column)]
        texts = shortened((names[entry] if self._names else f"x[{entry}]" for entry in entries), _NAME)
        return dict(zip(entries, texts, strict=True))

    def _headings(self) -> list[str]:
        if self.x.ndim == 1:
            return [" coefficient"]
        kind, count = "output" if family_named(self._loss_class).targets.are_entrywise else "class", self.x.shape[1]
        names = [f" {name}" for name in shortened(self._outputs or (f"{kind} {j}" for j in range(count)), _NAME // 2)]
        return names if count <= _OUTPUTS else [*names[:_OUTPUTS], f" and {count - _OUTPUTS} more"]

    def _intercept_rows(self) -> list[list[str]]:
        intercept = torch.as_tensor(self.intercept, dtype=torch.float64, device="cpu")
        return [["intercept", *_cells(intercept)]] if intercept.any() else []

    def _summary(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state = "optimal" if self.optimal else state
        size = f"{len(self.selected)} of {self._header.width} {'columns' if self._levels else 'nonzero'}"
        method = f"n_iter={self.n_iter}" if self.cv is None else f"chosen on {self.cv.losses.shape[1]} folds"
        return f"Solution({size}, loss={self.loss:.6g}, {self._shown_choices()}{state}, {method})"

    def _shown_choices(self) -> str:
        """Return the arguments of the loss that the solver chose, as in "delta=1.2/3.4, " for two outputs."""
        text, each = "", self._chosen or [{}]
        for name in each[0]:
            values = [f"{own[name]:.6g}" for own in each[:_OUTPUTS]]
            text += f"{name}={'/'.join(values)}{'/...' if len(each) > _OUTPUTS else ''}, "
        return text


def _cells(values: Tensor) -> list[str]:
    """Return a coefficient as text, or those of the first outputs."""
    cells = [f"{value: .6g}" for value in values.flatten()[:_OUTPUTS].tolist()]
    return cells if values.numel() <= _OUTPUTS else [*cells, " ..."]


def _table(rows: list[list[str]]) -> list[str]:
    """Return the rows as indented lines, with their cells aligned."""
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
