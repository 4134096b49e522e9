"""scikit-learn estimators: a thin skin over `solve`."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import torch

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
from .regression._data.arrays import from_numpy, is_frame
from .regression._data.inputs import as_matrix, as_vector, as_weights, require_finite_matrix
from .regression._data.matrix import Matrix
from .regression._families.family import Family
from .regression._families.registry import as_loss, family_of
from .regression._problem.arguments import as_flag, as_sizes
from .regression.solution import Solution, linear_score
from .regression.solve import MAX_ITER, TOL, solve, solve_path

__all__ = ["L0Classifier", "L0Regressor", "L0RegressorCV"]

_CV_SIZES = 20  # By default every size up to this is tried, and as many again beyond it if the data ask for more.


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

    def _family(self) -> type[Family]:
        return family_of(as_loss(self.loss))

    def _matrix(self, X: Any) -> Matrix:
        """Return X as a Matrix on `device`. Frames and tensors skip scikit-learn's conversion, which copies."""
        if not (is_frame(X) or isinstance(X, torch.Tensor)):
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

    def _scores(self, X: Any, offset: Any) -> torch.Tensor:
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
        n_nonzero: The sizes to try, or the largest. By default they reach 20, or twice the information criterion's.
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
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, logger: TensorBoardLogger | None = None
    ) -> Self:
        """Choose the size, fit it on all rows, and return the model."""
        self._check_loss()
        matrix, y = self._matrix(X), self._target(y)
        target, options = as_vector("y", y, matrix), self._options(offset=offset)
        weights = as_weights(1.0 if sample_weight is None else _host(sample_weight), matrix)
        splits = list(check_cv(self.cv).split(np.empty((matrix.m, 1)), y))
        weighted = options | {"sample_weight": _host(sample_weight)}
        sizes = self._sizes(matrix, target, weighted)
        table, masses = [], []
        for split in splits:
            # A fold is a set of weights, so X is never copied.
            train, test = (weights * weights.new_tensor(np.bincount(rows, minlength=matrix.m)) for rows in split)
            if train.any() and test.any():
                fits = solve_path(matrix, target, n_nonzero=sizes, sample_weight=train, **options)
                scores = (linear_score(matrix, fit.x, fit.intercept, options["offset"]) for fit in fits)
                table.append([float(as_loss(self.loss).exact(score, target) @ test / test.sum()) for score in scores])
                masses.append(float(test.sum()))
        if not table:
            raise ValueError(
                f"cv={self.cv!r} has no split with a nonzero sample_weight on both sides; use other splits"
            )
        best = sizes[int(np.argmin(np.average(table, axis=0, weights=masses)))]
        self._store(X, [solve(matrix, target, n_nonzero=best, logger=logger, **weighted)])
        self.n_nonzero_, self.sizes_, self.cv_losses_ = best, np.array(sizes), np.transpose(table)
        return self

    def _sizes(self, matrix: Matrix, target: torch.Tensor, options: dict[str, Any]) -> list[int]:
        if isinstance(self.n_nonzero, Integral):
            return list(range(checks.integer("n_nonzero", self.n_nonzero) + 1))
        if self.n_nonzero is not None:
            return sorted(set(as_sizes(self.n_nonzero)))
        guess = len(solve(matrix, target, **options).support)
        beyond = np.linspace(_CV_SIZES, max(2 * guess, _CV_SIZES), _CV_SIZES).round().astype(int).tolist()
        return sorted({min(size, matrix.n, max(matrix.m // 2, 1)) for size in (*range(_CV_SIZES), *beyond, guess)})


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


def _host(value: Any) -> Any:
    """Return a tensor as an array, which `solve` moves to wherever X is."""
    if not isinstance(value, torch.Tensor):
        return value
    return (value.double() if value.is_floating_point() else value).numpy(force=True)
