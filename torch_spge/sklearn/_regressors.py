"""The estimators for numbers."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ..losses import SmoothedLoss
from ..monitoring import TensorBoardLogger
from ..regression._data.header import Header
from ..regression._data.inputs import as_vector
from ..regression._data.matrix import Matrix
from ..regression._families.registry import as_loss, family_of
from ..regression._families.response import Targets
from ..regression.solution import Solution
from ..regression.solve import MAX_ITER, TOL, solve
from ._base import L0Model, on_host
from ._cv import CrossValidated


class _Regressor(RegressorMixin, L0Model):
    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the score: as a rate for the Poisson loss, and clamped at 0 for the censored loss."""
        return family_of(as_loss(self.loss)).predict(self._scores(X, offset).squeeze(1)).numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the R^2 of `predict(X, offset)`."""
        predictions = self.predict(X) if offset is None else self.predict(X, offset)  # A subclass's may take only X.
        return r2_score(on_host(y), predictions, sample_weight=on_host(sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ValueError):  # It is for `fit` to refuse an unknown loss.
            tags.target_tags.positive_only = self._targets() is Targets.NON_NEGATIVE
        # Any loss takes several outputs, but scikit-learn's check of that has negative ones.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    def _data(self, X: Any, y: Any) -> tuple[Matrix, np.ndarray]:
        if self._scored_targets().are_classes:
            raise ValueError(f"loss={self.loss!r} is for classes; use L0Classifier or L0ClassifierCV")
        matrix, y = self._matrix(X), self._target(y, several=True)
        as_vector("y", y, matrix, several=True)
        return matrix, y

    def _store(self, X: Any, header: Header, fits: list[Solution], offset: Any) -> None:
        super()._store(X, header, fits, offset)
        if len(self.coef_) == 1:
            self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])


class L0Regressor(_Regressor):
    """Best-subset regression. The arguments are those of `solve`, with `fit_intercept` for its `intercept`.

    To predict, use `L0RegressorCV`. The subset that fits best also fits noise: on a real table with few rows or a weak
    signal, its held-out error can be several times the lasso's.

    It takes several outputs, for which `x0` has the shape of `coef_`, and any loss for numbers. A loss's own arguments
    are parameters too, such as `loss__quantile`. It checks only column names that are text. It passes scikit-learn's
    checks, except that weights do not equal repeated rows when the criterion chooses the size.

    Attributes:
        coef_: The coefficients, with a row for each of several outputs. A category column has one for each level.
        coef_names_: Their labels, as in `Solution.names`.
        intercept_: The intercept, or one for each of several outputs.
        support_: The positions of X's chosen columns.
        support_mask_: Their mask, for `SelectFromModel(model, importance_getter="support_mask_", threshold=0.5)`.
        n_iter_: The number of SPGE steps.

    Selecting columns:
        - `support_mask_` has no ranking, so limit the size with `n_nonzero`: `max_features` fails on it.
        - Plain `SelectFromModel(model)` keeps the entries of `coef_` that reach 1e-5. It warns where that drops a
          chosen column, or where categories shift the positions. With your own `threshold`, or in `RFE`, nothing warns.
        - The selector keeps categories only in a pandas frame, under `set_output`. With polars, take
          `frame[:, model.support_]`.

    An offset:
        - A model that was fitted with one warns when it predicts or scores without. Pass `offset=0` if you mean that.
        - In cross-validation, turn on metadata routing, call
          `set_fit_request(offset=True).set_score_request(offset=True)`, and pass `params={"offset": offset}`. A
          Pipeline's `predict` needs `set_predict_request` too.
        - A named scorer, `cross_val_predict`, and in scikit-learn 1.6 a Pipeline, leave it out, with the warning. For
          any loss but the censored and Poisson ones, fit `y - offset` instead.

    Example:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(60, 100))
        >>> L0Regressor().fit(X, 5 + 2 * X[:, 3] - X[:, 9]).support_
        array([3, 9])
    """

    def __init__(
        self,
        loss: str | SmoothedLoss = "l1",
        *,
        n_nonzero: Any = None,
        lam: float | None = None,
        ridge: float = 0.0,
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
        self.loss, self.n_nonzero, self.lam, self.ridge = loss, n_nonzero, lam, ridge
        self.bounds, self.fit_intercept, self.keep, self.groups, self.x0 = bounds, fit_intercept, keep, groups, x0
        self.max_iter, self.tol, self.progress, self.device = max_iter, tol, progress, device

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, logger: TensorBoardLogger | None = None
    ) -> Self:
        """Fit the model, and return it. `sample_weight`, `offset` and `logger` are those of `solve`."""
        matrix, y = self._data(X, y)
        options = self._options(lam=self.lam, sample_weight=sample_weight, offset=offset, logger=logger)
        self._store(X, matrix.header, [solve(matrix, y, **options)], offset)
        return self


class L0RegressorCV(_Regressor, CrossValidated):
    """Sparse regression for prediction. The other arguments are those of `solve_cv` and of `L0Regressor`.

    Under metadata routing, `groups` reaches a splitter that requests it, with no `set_fit_request`. scikit-learn 1.6
    cannot route it to a selector in a pipeline. With `ridge=None`, `x0` only starts the search for a support that is
    far better than any other.

    Args:
        loss: The default fits the median, and resists outliers. "squared" is what `LassoCV` fits, and is far faster.
        n_nonzero: The sizes to choose from, or the largest. By default they go on while the held-out loss falls.
        ridge: None chooses the shrinkage. A number gives the best subset under that ridge, and 0 a plain one.
        cv: A number of folds, a splitter or a list of splits, as in scikit-learn. So a number does not shuffle.

    Attributes:
        n_nonzero_: The size returned.
        ridge_: The ridge behind the fit.
        sizes_: The sizes tried.
        cv_losses_: The held-out loss of each size, under its best ridge, on each fold.
    """

    def __init__(
        self,
        loss: str | SmoothedLoss = "l1",
        *,
        n_nonzero: Any = None,
        ridge: float | None = None,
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
        self.loss, self.n_nonzero, self.ridge, self.cv = loss, n_nonzero, ridge, cv
        self.bounds, self.fit_intercept, self.keep, self.groups, self.x0 = bounds, fit_intercept, keep, groups, x0
        self.max_iter, self.tol, self.progress, self.device = max_iter, tol, progress, device

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        logger: TensorBoardLogger | None = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Fit the model, and return it. `groups` labels the rows for the splitter, and routing gives it `params`."""
        matrix, y = self._data(X, y)
        by_row = {"sample_weight": sample_weight, "offset": offset}
        splits = self._splits(X, matrix, y, by_row | {"groups": groups}, params)
        fit = self._solve(matrix, y, splits, logger=logger, **by_row)
        self._store(X, matrix.header, [fit], offset)
        return self
