"""What the cross-validating estimators share."""

from collections.abc import Collection
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from ..regression._cross_validation import cross_validated
from ..regression._data.header import Header
from ..regression._data.matrix import Matrix
from ..regression._problem.request import Request
from ..regression._search.settings import Settings
from ..regression.solution import Solution
from ._base import L0Model, on_host


class CrossValidated(L0Model):
    """A model whose fits come from `solve_cv`, on scikit-learn's folds."""

    def _splits(self, matrix: Matrix, y: np.ndarray, groups: Any) -> list[Any]:
        is_by_row = self.groups is not None and np.size(on_host(self.groups)) == matrix.m != matrix.header.width
        if groups is None and is_by_row:
            raise ValueError(f"groups has a label for each of X's {matrix.m} rows; pass those as fit(X, y, groups=...)")
        if isinstance(self.cv, Collection) and any(np.isscalar(split) for split in on_host(self.cv)):
            raise ValueError("cv must be a number, a splitter or a list of splits; pass labels as PredefinedSplit(cv)")
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        return list(splitter.split(np.empty((matrix.m, 1)), y, on_host(groups)))

    def _solve(self, matrix: Matrix, target: np.ndarray, splits: list[Any], **options: Any) -> Solution:
        """Return what `solve_cv` does, but take an `x0` too."""
        return cross_validated(Request(matrix, target, **self._options(**options)), splits, Settings())

    def _store(self, X: Any, header: Header, fits: list[Solution]) -> None:
        """Several fits give the sizes that all tried, their mean losses there, their largest size and mean ridge."""
        super()._store(X, header, fits)
        records = [fit.cv for fit in fits if fit.cv is not None]
        curves = [dict(zip(own.sizes.tolist(), own.losses.tolist(), strict=True)) for own in records]
        sizes = [size for size in curves[0] if all(size in curve for curve in curves)]
        self.sizes_ = np.array(sizes)
        self.cv_losses_ = np.mean([[curve[size] for size in sizes] for curve in curves], axis=0)
        self.n_nonzero_ = max(own.n_nonzero for own in records)
        self.ridge_ = float(np.mean([own.ridge for own in records]))
