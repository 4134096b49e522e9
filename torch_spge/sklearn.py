"""scikit-learn estimators: a thin skin over `solve`."""

import inspect
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

try:
    from scipy.special import expit, log_expit, softmax
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "torch_spge.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn, or install torch_spge[sklearn]"
    ) from error

from . import losses
from ._core import checks
from .monitoring import TensorBoardLogger
from .regression._data.arrays import from_numpy, is_frame, is_missing
from .regression._data.inputs import as_matrix, as_vector, as_weights, require_finite_matrix
from .regression._data.matrix import Matrix
from .regression._families.family import Family
from .regression._families.registry import as_loss, family_of
from .regression._problem.arguments import as_flag, as_sizes
from .regression.solution import Solution, linear_score
from .regression.solve import MAX_ITER, TOL, solve, solve_path

__all__ = ["L0Classifier", "L0Regressor", "L0RegressorCV"]

_CV_SIZES = 20  # By default every size up to this is tried, and half as many in each doubling beyond it.
_CV_EDGE = 0.7  # The sizes double while the best is above this share of the largest: held-out losses are noisy.


class _L0Model(BaseEstimator):
    """The arguments that all three share, and the way in and out of `solve`."""

    # SelectFromModel reads this to keep the nonzero coefficients, not just those above the mean.
    penalty = "l1"

    def __init__(
        self,
        loss: str | losses.SmoothedLoss = "l1",
        *,
        n_nonzero: Any = None,
        lam: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        fit_intercept: bool = True,
        keep: Any = None,
        groups: Any = None,
        x0: Any = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        progress: bool | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        self.loss, self.n_nonzero, self.lam, self.bounds = loss, n_nonzero, lam, bounds
        self.fit_intercept, self.keep, self.groups, self.x0 = fit_intercept, keep, groups, x0
        self.max_iter, self.tol, self.progress, self.device = max_iter, tol, progress, device

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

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

    def _family(self) -> type[Family]:
        return family_of(as_loss(self.loss))

    def _matrix(self, X: Any) -> Matrix:
        """Return X as a Matrix on `device`. Frames and tensors skip scikit-learn's conversion, which copies."""
        if not (is_frame(X) or isinstance(X, Tensor)):
            X = check_array(X, accept_sparse=["csc", "csr", "coo"], ensure_all_finite=False, estimator=self)
        matrix = as_matrix(X)
        if self.device is None:
            return matrix
        try:
            device = torch.empty(0, device=self.device).device
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(f"device={self.device!r} cannot be used here ({error}); pass None or 'cpu'") from error
        moved = matrix if device == matrix.device else matrix.to(device)
        moved.names = matrix.names
        return moved

    def _options(self, **more: Any) -> dict[str, Any]:
        """Return solve's arguments other than the size."""
        names = ("loss", "bounds", "keep", "groups", "x0", "max_iter", "tol", "progress")
        options = {name: getattr(self, name) for name in names} | more
        options["intercept"] = as_flag("fit_intercept", self.fit_intercept)
        return {name: _host(value) for name, value in options.items()}

    def _target(self, y: Any) -> np.ndarray:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        return column_or_1d(_host(y), warn=True)

    def _store(self, X: Any, fits: list[Solution]) -> None:
        """Keep the result as plain arrays, which any later release can unpickle."""
        validate_data(self, X, skip_check_array=True)
        self.coef_: Any = np.stack([fit.x.double().cpu().numpy() for fit in fits])
        self.intercept_: Any = np.array([fit.intercept for fit in fits])
        self.support_ = np.flatnonzero(self.coef_.any(axis=0))
        self.n_iter_ = max(1, *(fit.n_iter for fit in fits))

    def _scores(self, X: Any, offset: Any) -> Tensor:
        """Return the score of each row under each fit, as (rows, fits) on the CPU."""
        check_is_fitted(self)
        if is_frame(X):  # Names first: other columns are a likelier mistake than bad values.
            validate_data(self, X, skip_check_array=True, reset=False)
        matrix = self._matrix(X)
        if not is_frame(X):
            validate_data(self, X, skip_check_array=True, reset=False)
        require_finite_matrix(matrix)
        pairs = zip(np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_), strict=True)
        scores = [linear_score(matrix, from_numpy(x), float(intercept), _host(offset)) for x, intercept in pairs]
        return torch.stack(scores, dim=1).cpu()


class _L0Regression(RegressorMixin, _L0Model):
    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the score, clamped at 0 for the censored loss."""
        score = self._scores(X, offset)[:, 0]
        return self._family().predict(score).numpy()

    def _check_loss(self) -> None:
        if not self._family().fits_numbers:
            raise ValueError(f"loss={self.loss!r} is for classes; use L0Classifier")

    def _store(self, X: Any, fits: list[Solution]) -> None:
        super()._store(X, fits)
        self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])


class L0Regressor(_L0Regression):
    """Best-subset regression. The arguments are those of `solve`, and `device` says where to compute.

    Attributes:
        coef_: The coefficients.
        intercept_: The intercept.
        support_: The positions of the nonzero coefficients.
        n_iter_: The number of SPGE steps.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(60, 100))
        >>> L0Regressor().fit(X, 5 + 2 * X[:, 3] - X[:, 9]).support_
        array([3, 9])
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, logger: TensorBoardLogger | None = None
    ) -> Self:
        """Fit the model, and return it."""
        self._check_loss()
        options = self._options(sample_weight=sample_weight, offset=offset, logger=logger)
        self._store(X, [solve(self._matrix(X), self._target(y), n_nonzero=self.n_nonzero, lam=self.lam, **options)])
        return self


class L0RegressorCV(_L0Regression):
    """`L0Regressor` with the size chosen by the cross-validated loss.

    Args:
        n_nonzero: The sizes to try, or the largest. By default they reach 20, and go on while the loss falls.
        cv: A number of folds, a splitter or a list of splits, as in scikit-learn.

    Attributes:
        n_nonzero_: The chosen size.
        sizes_: The sizes tried.
        cv_losses_: The held-out loss of each size in each fold.
    """

    def __init__(
        self,
        loss: str | losses.SmoothedLoss = "l1",
        *,
        n_nonzero: Any = None,
        cv: Any = 5,
        bounds: tuple[Any, Any] | None = None,
        fit_intercept: bool = True,
        keep: Any = None,
        groups: Any = None,
        x0: Any = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        progress: bool | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        self.loss, self.n_nonzero, self.cv, self.bounds = loss, n_nonzero, cv, bounds
        self.fit_intercept, self.keep, self.groups, self.x0 = fit_intercept, keep, groups, x0
        self.max_iter, self.tol, self.progress, self.device = max_iter, tol, progress, device

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        logger: TensorBoardLogger | None = None,
        groups: Any = None,
    ) -> Self:
        """Choose the size, fit it on all rows, and return the model. `groups` labels the rows, for the splitter."""
        self._check_loss()
        matrix, y = self._matrix(X), self._target(y)
        target, options = as_vector("y", y, matrix), self._options(offset=offset)
        folds = self._folds(matrix, y, sample_weight, groups)
        masses = [float(test.sum()) for _, test in folds]
        weighted = options | {"sample_weight": _host(sample_weight)}
        sizes, largest = self._first_sizes(matrix, target, weighted)
        while True:
            table = [self._held_out(matrix, target, sizes, *fold, options) for fold in folds]
            best = sizes[int(np.argmin(np.average(table, axis=0, weights=masses)))]
            if sizes[-1] >= largest or best <= _CV_EDGE * sizes[-1]:
                break
            sizes = _doubled(sizes, largest)
        self._store(X, [solve(matrix, target, n_nonzero=best, logger=logger, **weighted)])
        self.n_nonzero_, self.sizes_, self.cv_losses_ = best, np.array(sizes), np.transpose(table)
        return self

    def _folds(self, matrix: Matrix, y: np.ndarray, sample_weight: Any, groups: Any) -> list[tuple[Tensor, Tensor]]:
        """Return each split as the weights of its training rows and of its test rows, so that X is never copied."""
        weights = as_weights(1.0 if sample_weight is None else _host(sample_weight), matrix)
        if groups is None and self.groups is not None and np.size(_host(self.groups)) == matrix.m != matrix.n:
            raise ValueError(f"groups has a label for each of X's {matrix.m} rows; pass those as fit(X, y, groups=...)")
        splits = check_cv(self.cv).split(np.empty((matrix.m, 1)), y, _host(groups))
        folds = [(weights * _row_counts(train, matrix), weights * _row_counts(test, matrix)) for train, test in splits]
        folds = [(train, test) for train, test in folds if train.any() and test.any()]
        if not folds:
            raise ValueError(
                f"cv={self.cv!r} has no split with a nonzero sample_weight on both sides; use other splits"
            )
        return folds

    def _first_sizes(self, matrix: Matrix, target: Tensor, options: dict[str, Any]) -> tuple[list[int], int]:
        """Return the sizes to try first, and the largest to which they may then grow."""
        if isinstance(self.n_nonzero, Integral):
            sizes = list(range(checks.integer("n_nonzero", self.n_nonzero) + 1))
            return sizes, sizes[-1]
        if self.n_nonzero is not None:
            sizes = sorted(set(as_sizes(self.n_nonzero)))
            return sizes, sizes[-1]
        largest = min(matrix.n, max(matrix.m // 2, 1))
        guess = min(len(solve(matrix, target, **options).support), largest)
        sizes = list(range(min(_CV_SIZES, largest) + 1))
        while sizes[-1] < min(2 * guess, largest):
            sizes = _doubled(sizes, largest)
        return sorted({*sizes, guess}), largest

    def _held_out(
        self, matrix: Matrix, target: Tensor, sizes: list[int], train: Tensor, test: Tensor, options: dict[str, Any]
    ) -> list[float]:
        """Return each size's mean loss on the test rows of one fold."""
        fits = solve_path(matrix, target, n_nonzero=sizes, sample_weight=train, **options)
        scores = (linear_score(matrix, fit.x, fit.intercept, options["offset"]) for fit in fits)
        return [float(as_loss(self.loss).exact(score, target) @ test / test.sum()) for score in scores]


class L0Classifier(ClassifierMixin, _L0Model):
    """Best-subset classification, with the logistic or the hinge loss. The other arguments are `L0Regressor`'s.

    More than two classes are fitted one against the rest, each with a support of its own.

    Attributes:
        classes_: The labels.
        coef_: One row for two classes, and otherwise one for each.
    """

    def __init__(
        self,
        loss: str | losses.SmoothedLoss = "logistic",
        *,
        n_nonzero: int | None = None,
        lam: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        fit_intercept: bool = True,
        keep: Any = None,
        groups: Any = None,
        x0: Any = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        progress: bool | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__(
            loss,
            n_nonzero=n_nonzero,
            lam=lam,
            bounds=bounds,
            fit_intercept=fit_intercept,
            keep=keep,
            groups=groups,
            x0=x0,
            max_iter=max_iter,
            tol=tol,
            progress=progress,
            device=device,
        )

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, logger: TensorBoardLogger | None = None
    ) -> Self:
        """Fit the model, and return it."""
        if not self._family().fits_classes:
            raise ValueError(f"loss={self.loss!r} is for regression; use 'logistic' or 'hinge', or L0Regressor")
        matrix, y = self._matrix(X), self._target(y)
        if y.dtype.kind == "f":
            as_vector("y", y, matrix)
        elif y.dtype.kind == "O" and (missing := [row for row, label in enumerate(y) if is_missing(label)]):
            raise ValueError(f"y has a missing label ({y[missing[0]]}) at row {missing[0]}; fill it in or drop it")
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has one class or none, {classes.tolist()}; a classifier needs at least two")
        options = self._options(sample_weight=sample_weight, offset=offset, logger=logger)
        positives = [1] if len(classes) == 2 else range(len(classes))
        targets = [np.where(labels == positive, 1, -1) for positive in positives]
        self._store(X, [solve(matrix, target, n_nonzero=self.n_nonzero, lam=self.lam, **options) for target in targets])
        self.classes_ = classes
        return self

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the second class's score, or with more than two classes a column for each."""
        scores = self._scores(X, offset).numpy()
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the label with the highest score."""
        scores = self.decision_function(X, offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(lambda self: self._family().gives_log_odds)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return each class's probability. Only the logistic loss has them."""
        scores = self.decision_function(X, offset)
        return expit(np.stack([-scores, scores], axis=1)) if scores.ndim == 1 else softmax(log_expit(scores), axis=1)


def _loss_arguments(loss: Any) -> dict[str, Any]:
    """Return the arguments that a loss keeps as attributes, but for those that `solve` does not read."""
    if not isinstance(loss, losses.SmoothedLoss):
        return {}
    names = inspect.signature(type(loss)).parameters
    return {name: getattr(loss, name) for name in names if hasattr(loss, name) and name not in ("reduction", "mu")}


def _doubled(sizes: list[int], largest: int) -> list[int]:
    """Return the sizes, and more up to twice their last."""
    more = np.linspace(sizes[-1], min(2 * sizes[-1], largest), _CV_SIZES // 2 + 1)
    return sorted({*sizes, *more.round().astype(int).tolist()})


def _row_counts(rows: Any, matrix: Matrix) -> Tensor:
    """Return how often one side of a split holds each row. It is a list of positions, or a mask."""
    rows = np.asarray(_host(rows))
    if rows.dtype.kind in "iu" and rows.size == matrix.m > 2 and np.isin(rows, (0, 1)).all():
        raise ValueError("a split in cv holds a 0 or 1 for each row, which would be read as positions; pass booleans")
    try:
        positions = np.arange(matrix.m)[rows if rows.size else []]
    except IndexError as error:
        raise ValueError(f"each split in cv must hold positions or masks of X's {matrix.m} rows: {error}") from error
    return from_numpy(np.bincount(positions.ravel(), minlength=matrix.m)).to(matrix.device)


def _host(value: Any) -> Any:
    """Return a tensor as an array, which `solve` moves to wherever X is."""
    if not isinstance(value, Tensor):
        return value
    return (value.double() if value.is_floating_point() else value).numpy(force=True)
