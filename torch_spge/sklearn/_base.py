"""What all estimators share: the way into the solver, and out of it."""

import inspect
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
from torch import Tensor

from .. import losses
from ..regression._data.arrays import as_array, from_numpy, is_frame, is_lazy, is_missing
from ..regression._data.header import Header
from ..regression._data.inputs import as_matrix, as_matrix_like, require_finite_matrix
from ..regression._data.matrix import Matrix
from ..regression._data.operator import is_operator
from ..regression._families.registry import as_loss, family_of
from ..regression._families.response import Targets
from ..regression._new_rows import Seen, linear_score
from ..regression._problem.arguments import as_flag
from ..regression.solution import Solution

_SOLVER_ARGUMENTS = (
    "loss",
    "n_nonzero",
    "ridge",
    "bounds",
    "keep",
    "groups",
    "x0",
    "max_iter",
    "tol",
    "progress",
    "device",
)
_SELECTOR_THRESHOLD = 1e-5  # What SelectFromModel keeps by default, of a model whose penalty is "l1".


class L0Model(BaseEstimator):
    """A linear model of one or more sparse fits."""

    # The arguments that format 1 lacks, with the values that fit as it did.
    _newer_arguments: ClassVar[dict[str, Any]] = {"ridge": 0.0}
    _levels: dict[int, list[Any]] | None = None
    _seen: Seen | None = None
    _had_offset = False

    @property
    def support_mask_(self) -> np.ndarray:
        """Whether each of X's columns is chosen."""
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.support_)

    @property
    def penalty(self) -> str:
        """What makes SelectFromModel's default keep the nonzeros of `coef_`. It warns where they are not the support.

        scikit-learn reads it for that default threshold alone.
        """
        if hasattr(self, "coef_") and (fault := self._selection_fault()):
            warnings.warn(
                f"SelectFromModel's defaults do not give the columns that {type(self).__name__} chose: {fault}; pass "
                'importance_getter="support_mask_" and threshold=0.5',
                stacklevel=2,
            )
        return "l1"

    def __dir__(self) -> list[str]:
        # BaseEstimator's reads every attribute, and so would set off the warning of `penalty`.
        return [name for name in object.__dir__(self) if name != "penalty" and hasattr(self, name)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(self._newer_arguments | state)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments. With `deep`, those of the loss are there too, such as `loss__quantile`."""
        nested = _loss_arguments(self.loss) if deep else {}
        return super().get_params(deep) | {f"loss__{name}": value for name, value in nested.items()}

    def set_params(self, **params: Any) -> Self:
        """Set arguments, and return the model. One of the loss makes a new loss, so the caller's never changes."""
        nested = {key.removeprefix("loss__"): params.pop(key) for key in list(params) if key.startswith("loss__")}
        if nested:
            loss = as_loss(params.get("loss", self.loss))
            arguments = _loss_arguments(loss)
            if unknown := sorted(nested.keys() - arguments.keys()):
                raise ValueError(
                    f"got loss__{unknown[0]}, but {loss!r} has no such argument; set loss to one that has, such as "
                    "torch_spge.losses.QuantileLoss(0.5) for loss__quantile"
                )
            params["loss"] = type(loss)(**arguments | nested)
        return super().set_params(**params)

    def get_metadata_routing(self) -> Any:
        """Return the requests for metadata. Unless `score` has its own for `offset`, it has that of `fit`."""
        requests = super().get_metadata_routing()
        takes_offset = "offset" in inspect.signature(self.score).parameters  # A subclass's may not.
        if takes_offset and requests.score.requests.get("offset") is None:
            requests.score.add_request(param="offset", alias=requests.fit.requests.get("offset"))
        return requests

    def _selection_fault(self) -> str | None:
        """Return why the entries of `coef_` that pass SelectFromModel's threshold are not the chosen columns."""
        sizes = np.abs(np.atleast_2d(self.coef_)).sum(axis=0)
        if len(sizes) != self.n_features_in_:
            return f"coef_ has {len(sizes)} entries for X's {self.n_features_in_} columns, one for each level"
        if lost := self.support_[sizes[self.support_] < _SELECTOR_THRESHOLD].tolist():
            return f"the coefficients of the columns at {lost} are below its threshold of {_SELECTOR_THRESHOLD:g}"
        return None

    def _targets(self) -> Targets:
        return family_of(as_loss(self.loss)).targets

    def _scored_targets(self) -> Targets:
        """Return the loss's kind of target, unless scikit-learn has no kind of estimator for it."""
        if (targets := self._targets()) is Targets.SURVIVAL:
            raise ValueError(f"loss={self.loss!r} has no scikit-learn estimator; use torch_spge.solve or solve_cv")
        return targets

    def _matrix(self, X: Any) -> Matrix:
        """Return X as a Matrix. Frames and tensors skip scikit-learn's conversion, which copies.

        So do masked arrays, whose mask it drops, and a LazyFrame, which is refused.
        """
        if is_operator(X):
            raise ValueError(f"X is an operator, which {type(self).__name__} does not take; use torch_spge.solve")
        if not (is_frame(X) or is_lazy(X) or isinstance(X, Tensor | np.ma.MaskedArray)):
            X = check_array(X, accept_sparse=["csc", "csr", "coo"], ensure_all_finite=False, estimator=self)
        return as_matrix(X)

    def _options(self, **more: Any) -> dict[str, Any]:
        """Return the solver's arguments."""
        options = {name: getattr(self, name) for name in _SOLVER_ARGUMENTS} | more
        options["intercept"] = as_flag("fit_intercept", self.fit_intercept)
        options = {name: on_host(value) for name, value in options.items()}
        if isinstance(x0 := options["x0"], np.ndarray | list) and np.ndim(x0) == 2 and np.shape(x0)[1] > 1:
            options["x0"] = np.transpose(x0)  # From the layout of `coef_` to that of `Solution.x`.
        return options

    def _target(self, y: Any, several: bool = False) -> Any:
        """Return y as a vector, or with `several` as a table if it has more than one column."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if isinstance(y, np.ma.MaskedArray) and len(rows := np.nonzero(np.ma.getmaskarray(y))[0]):
            raise ValueError(f"y has a missing value (masked) at row {rows[0]}; fill it in or drop it")
        if getattr(getattr(y, "dtype", None), "names", None):
            as_array("y", y)  # It refuses a record array.
        if isinstance(y, list | tuple) and any(map(is_missing, y)) and any(isinstance(label, str) for label in y):
            y = np.array(y, dtype=object)  # NumPy would make the text "nan" of a gap.
        y = on_host(y)
        shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
        if several and len(shape) == 2 and shape[1] > 1:
            return y if is_frame(y) or hasattr(y, "toarray") else as_array("y", y)
        return column_or_1d(y, warn=True)

    def _store(self, X: Any, header: Header, fits: list[Solution], offset: Any) -> None:
        """Keep the result as plain arrays, which any later release can unpickle."""
        validate_data(self, X, skip_check_array=True)
        self.coef_: Any = np.vstack([fit.x.double().cpu().numpy().T for fit in fits])
        self.coef_names_ = np.fromiter(header.expanded().keys, dtype=object)
        self.intercept_: Any = np.hstack([on_host(fit.intercept) for fit in fits])
        self.support_ = np.array(header.columns(np.flatnonzero(self.coef_.any(axis=0)).tolist()), dtype=np.intp)
        self.n_iter_ = max(1, *(fit.n_iter for fit in fits))
        self._levels, self._seen = header.levels or None, Seen(ranges={}, shares={})
        for seen in filter(None, (fit._seen for fit in fits)):
            self._seen["ranges"] |= seen["ranges"]
            self._seen["shares"] |= seen["shares"]
        self._had_offset = offset is not None and bool(as_array("offset", on_host(offset)).any())

    def _scores(self, X: Any, offset: Any) -> Tensor:
        """Return the score of each row under each row of `coef_`, as (rows, outputs) on the CPU."""
        check_is_fitted(self)
        matrix = self._matrix_like(X)
        require_finite_matrix(matrix)
        if offset is None and self._had_offset:
            warnings.warn(
                f"{type(self).__name__} was fitted with an offset but got offset=None, so its predictions and scores "
                "leave the offset out; pass it, or offset=0 if you mean that. In cross-validation only the default "
                "scoring can get it, by metadata routing: a scorer such as 'neg_mean_absolute_error' never passes it",
                stacklevel=3,
            )
        x, intercept = from_numpy(np.atleast_2d(self.coef_)), np.atleast_1d(self.intercept_)
        return linear_score(matrix, x, intercept, on_host(offset), self._seen).T.cpu()

    def _matrix_like(self, X: Any) -> Matrix:
        """Return new rows as a Matrix with the fit's columns and levels."""
        if not (is_frame(X) or self._levels):
            matrix = self._matrix(X)
            validate_data(self, X, skip_check_array=True, reset=False)
            return matrix
        if is_frame(X):  # Names first: other columns are a likelier mistake than bad values.
            validate_data(self, X, skip_check_array=True, reset=False)
        support = np.flatnonzero(np.atleast_2d(self.coef_).any(axis=0)).tolist()
        return as_matrix_like(X, Header(self.n_features_in_, None, self._levels or {}), support)


def on_host(value: Any) -> Any:
    """Return a tensor as an array, which `solve` moves to wherever X is."""
    if not isinstance(value, Tensor):
        return value
    return (value.double() if value.is_floating_point() else value).numpy(force=True)


def _loss_arguments(loss: Any) -> dict[str, Any]:
    """Return the arguments that a loss keeps as attributes, but for those that `solve` does not read."""
    if not isinstance(loss, losses.SmoothedLoss):
        return {}
    names = inspect.signature(type(loss)).parameters
    return {name: getattr(loss, name) for name in names if hasattr(loss, name) and name not in ("reduction", "mu")}
