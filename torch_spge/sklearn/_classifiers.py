"""The estimators for classes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .._core import checks
from ..losses import LogisticLoss, MultinomialLoss, SmoothedLoss
from ..monitoring import TensorBoardLogger
from ..regression._data.arrays import from_numpy, is_missing
from ..regression._data.inputs import as_vector, as_weights
from ..regression._data.matrix import Matrix
from ..regression._data.ranks import Ranks
from ..regression._data.rows import Rows
from ..regression._families.registry import as_loss, family_of, has_closed_forms
from ..regression._families.response import Targets
from ..regression.solution import Solution
from ..regression.solve import MAX_ITER, TOL, solve
from ._base import L0Model, on_host
from ._cv import CrossValidated


class _Labels(NamedTuple):
    """The classes, each row's place among them, and its weight with that of its class."""

    classes: np.ndarray
    codes: np.ndarray
    weights: np.ndarray | None

    def problems(self, loss: Any) -> list[tuple[SmoothedLoss, np.ndarray]]:
        """Return each fit's loss and target: one class against the other, all at once, or each against the rest."""
        loss = as_loss(loss)
        if len(self.classes) == 2:
            is_softmax = isinstance(loss, MultinomialLoss) and has_closed_forms(loss)  # One score gives the same model.
            return [(LogisticLoss() if is_softmax else loss, np.where(self.codes == 1, 1, -1))]
        if not family_of(loss).targets.are_entrywise:
            return [(loss, self.codes)]
        return [(loss, np.where(self.codes == positive, 1, -1)) for positive in range(len(self.classes))]


class _Classifier(ClassifierMixin, L0Model):
    _newer_arguments: ClassVar[dict[str, Any]] = L0Model._newer_arguments | {"class_weight": None}

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the second class's score, or with more than two classes a column for each."""
        scores = self._scores(X, offset).numpy()
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the label with the highest score."""
        scores = self.decision_function(X, offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(lambda self: isinstance(as_loss(self.loss), LogisticLoss | MultinomialLoss))
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return each class's probability. Only the logistic and multinomial losses have them."""
        scores = self.decision_function(X, offset)
        if scores.ndim == 1:
            return expit(np.stack([-scores, scores], axis=1))
        return softmax(log_expit(scores) if self._targets().are_entrywise else scores, axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the accuracy of `predict(X, offset)`."""
        predictions = self.predict(X) if offset is None else self.predict(X, offset)  # A subclass's may take only X.
        return accuracy_score(on_host(y), predictions, sample_weight=on_host(sample_weight))

    def _data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Matrix, _Labels]:
        if self._scored_targets() in (Targets.NUMBERS, Targets.NON_NEGATIVE):
            raise ValueError(
                f"loss={self.loss!r} is for regression; use 'logistic', 'multinomial' or 'hinge', or L0Regressor"
            )
        matrix, y = self._matrix(X), self._target(y)
        if y.dtype.kind == "f":
            as_vector("y", y, matrix)
        elif y.dtype.kind == "O" and (missing := [row for row, label in enumerate(y) if is_missing(label)]):
            raise ValueError(f"y has a missing label ({y[missing[0]]}) at row {missing[0]}; fill it in or drop it")
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has one class or none, {classes.tolist()}; a classifier needs at least two")
        as_vector("y", codes, matrix)
        weights = None if sample_weight is None else on_host(as_weights(on_host(sample_weight), matrix))
        if self.class_weight is not None:
            own = _class_weights(self.class_weight, classes.tolist(), np.bincount(codes, weights))[codes]
            weights = own if weights is None else own * weights
        return matrix, _Labels(classes, codes, weights)


class L0Classifier(_Classifier):
    """Best-subset classification, with the arguments of `L0Regressor` besides those below.

    `L0ClassifierCV` mostly predicts better, with more columns.

    Args:
        loss: "logistic" and "hinge" fit each of more than two classes against the rest, with a support of its own.
            "multinomial" fits all with one support, and for two classes is "logistic".
        ridge: None chooses the columns under one over the number of rows. With more columns than rows it then fits them
            under `1 + 2 log(columns / rows)` times that, since the best of many look better than they are. With 0,
            classes that can be separated get probabilities of 0 and 1.
        class_weight: "balanced", or a dict from labels to weights. It multiplies `sample_weight`. "balanced" evens out
            the classes' total weight, where scikit-learn 1.6 counts rows.

    Attributes:
        classes_: The labels.
        coef_: One row for two classes, and otherwise one for each.
    """

    def __init__(
        self,
        loss: str | SmoothedLoss = "logistic",
        *,
        n_nonzero: int | None = None,
        lam: float | None = None,
        ridge: float | None = None,
        class_weight: Any = None,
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
        self.loss, self.n_nonzero, self.lam, self.ridge, self.class_weight = loss, n_nonzero, lam, ridge, class_weight
        self.bounds, self.fit_intercept, self.keep, self.groups, self.x0 = bounds, fit_intercept, keep, groups, x0
        self.max_iter, self.tol, self.progress, self.device = max_iter, tol, progress, device

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, logger: TensorBoardLogger | None = None
    ) -> Self:
        """Fit the model, and return it. `sample_weight`, `offset` and `logger` are those of `solve`."""
        matrix, labels = self._data(X, y, sample_weight)
        options = partial(self._options, lam=self.lam, sample_weight=labels.weights, offset=offset, logger=logger)
        solver = _solve_warily if self.ridge is None else solve
        fits = [solver(matrix, target, **options(loss=loss)) for loss, target in labels.problems(self.loss)]
        self._store(X, matrix.header, fits, offset)
        self.classes_ = labels.classes
        return self


class L0ClassifierCV(_Classifier, CrossValidated):
    """Sparse classification for prediction. Its arguments and attributes are `L0RegressorCV`'s and `L0Classifier`'s.

    A number for `cv` gives stratified folds. Classes that are fitted against the rest each have their own size:
    `n_nonzero_` is the largest, and `cv_losses_` the mean over the classes, at the sizes that all tried.
    A logger gets their curves one after another.
    """

    def __init__(
        self,
        loss: str | SmoothedLoss = "logistic",
        *,
        n_nonzero: Any = None,
        ridge: float | None = None,
        cv: Any = 5,
        class_weight: Any = None,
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
        self.loss, self.n_nonzero, self.ridge, self.cv, self.class_weight = loss, n_nonzero, ridge, cv, class_weight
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
        matrix, labels = self._data(X, y, sample_weight)
        named = {"sample_weight": sample_weight, "offset": offset, "groups": groups}
        splits = self._splits(X, matrix, labels.codes, named, params)
        options = {"sample_weight": labels.weights, "offset": offset, "logger": logger}
        fits = [
            self._solve(matrix, target, splits, loss=loss, **options) for loss, target in labels.problems(self.loss)
        ]
        self._store(X, matrix.header, fits, offset)
        self.classes_ = labels.classes
        return self


def _class_weights(class_weight: Any, classes: list[Any], totals: np.ndarray) -> np.ndarray:
    """Return the weight of each class, given the total weight of its rows. One that a dict leaves out has 1."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        return totals.mean() / np.where(totals > 0, totals, 1)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict of labels to weights, got {class_weight!r}")
    strangers = [label for label in class_weight if label not in classes]
    if strangers and any(label not in class_weight for label in classes):
        raise ValueError(f"class_weight has the label {strangers[0]!r}, which is not in y; use those of {classes}")
    return np.array([checks.number(f"class_weight[{label!r}]", class_weight.get(label, 1)) for label in classes])


def _solve_warily(matrix: Matrix, target: np.ndarray, **options: Any) -> Solution:
    """Choose columns under a standard normal prior on each, and on a wide table fit them under a narrower one.

    The best of many columns look better than they are, by a deviance that grows as twice the logarithm of their number.
    """
    weights = None if options["sample_weight"] is None else from_numpy(options["sample_weight"])
    rows = Rows(Ranks(), matrix.m, weights, torch.device("cpu")).observations
    options["ridge"] = 1 / rows
    fit = solve(matrix, target, **options)
    if matrix.header.width <= rows or not len(fit.support):
        return fit
    ridge = (1 + 2 * math.log(matrix.header.width / rows)) / rows
    only_these = {"keep": matrix.header.columns(fit.support.tolist()), "n_nonzero": 0, "lam": None, "x0": None}
    options |= only_these | {"ridge": ridge, "logger": None}
    return replace(solve(matrix, target, **options), n_iter=fit.n_iter)
