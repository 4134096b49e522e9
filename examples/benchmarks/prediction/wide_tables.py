"""Held-out loss on real tables, against the cross-validated lasso."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import VarianceThreshold
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from examples.benchmarks.problems.real_tables import Table, read, regression_tables
from examples.benchmarks.tools import peers
from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.tools.peers import Line
from torch_spge import solve_cv
from torch_spge.sklearn import L0Classifier

Model = Callable[[np.ndarray, np.ndarray], Line]


def prediction(options: Namespace) -> None:
    models = {"lasso": peers.lasso_cv, "solve_cv": partial(_ours, "squared", options.device)}
    models |= peers.cross_validated(is_classes=False)
    _compare(_for_numbers(options), models, partial(_measure, options, is_classes=False))


def classes(options: Namespace) -> None:
    models = {"lasso": peers.l1_logistic_cv, "solve_cv": partial(_ours, "logistic", options.device)}
    models |= {"L0Classifier": partial(_default_classifier, options.device), "Class shares": _class_shares}
    models |= peers.cross_validated(is_classes=True)
    _compare(_for_classes(options), models, partial(_measure, options, is_classes=True))


def corrupted(options: Namespace) -> None:
    models = {"lasso": peers.lasso_cv, "solve_cv": partial(_ours, "l1", options.device)}
    _compare(_for_numbers(options), models, partial(_measure, options, is_classes=False, spoil=_with_outliers))


def _compare(tables: Iterator[tuple[str, Table]], models: dict[str, Model], measure: Callable[..., np.ndarray]) -> None:
    """Print each model's loss, columns and time over the first model's."""
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for name, data in tables:
            rival, *others = (measure(model, data) for model in models.values())
            ratios.append(np.ravel([own / np.maximum(rival, (0, 1, 0)) for own in others]))
            yield [name, " x ".join(map(str, data[0].shape)), *rival, *ratios[-1]]
        yield ["Median", None, None, None, None, *np.median(ratios, axis=0)]
        yield ["Worst", None, None, None, None, *np.max(ratios, axis=0)]

    header = (f"{model}: {figure}" for model in models for figure in ("loss", "columns", "time"))
    table(("Table", "Shape", *header), rows())


def _measure(
    options: Namespace, model: Model, data: Table, is_classes: bool, spoil: Callable[..., np.ndarray] | None = None
) -> np.ndarray:
    """Return the mean held-out loss, number of columns and seconds, over two shuffles of four folds."""
    A, b = data
    splitter = StratifiedKFold if is_classes else KFold
    splits = [split for seed in (0, 1) for split in splitter(4, shuffle=True, random_state=seed).split(A, b)]
    results = []
    for seed, (train, test) in enumerate(splits[:1] if options.tiny else splits):
        scaler = make_pipeline(VarianceThreshold(), StandardScaler()).fit(A[train])  # abess refuses constant columns.
        target = b[train] if spoil is None else spoil(b[train], seed)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            seconds, (x, intercept) = timed(model, scaler.transform(A[train]), target)
        score = scaler.transform(A[test]) @ x + intercept
        losses = np.logaddexp(0, (1 - 2 * b[test]) * score) if is_classes else (score - b[test]) ** 2
        results.append((losses.mean(), np.count_nonzero(x), seconds))
    return np.mean(results, axis=0)


def _with_outliers(b: np.ndarray, seed: int) -> np.ndarray:
    """Return the targets with a tenth of them moved up or down by ten deviations."""
    rng, spoilt = np.random.default_rng(seed), b.copy()
    rows = rng.choice(len(b), len(b) // 10, replace=False)
    spoilt[rows] += 10 * b.std() * rng.choice((-1, 1), len(rows))
    return spoilt


def _ours(loss: str, device: str, A: np.ndarray, b: np.ndarray) -> Line:
    fit = solve_cv(torch.as_tensor(A, device=device), b, loss, intercept=True, progress=False)
    return fit.x.cpu().numpy(), fit.intercept


def _default_classifier(device: str, A: np.ndarray, b: np.ndarray) -> Line:
    return peers.line_of(L0Classifier(device=device, progress=False).fit(A, b))


def _class_shares(A: np.ndarray, b: np.ndarray) -> Line:
    return np.zeros(A.shape[1]), np.log(b.mean() / (1 - b.mean()))


def _for_numbers(options: Namespace) -> Iterator[tuple[str, Table]]:
    yield from regression_tables(options)
    A, b = load_diabetes(return_X_y=True)
    yield "diabetes", (A, b)
    if not options.tiny:
        standardised = StandardScaler().fit_transform(A)
        yield "diabetes, with products", (PolynomialFeatures(include_bias=False).fit_transform(standardised), b)


def _for_classes(options: Namespace) -> Iterator[tuple[str, Table]]:
    if colon := read(options, "colon"):
        yield "colon", (np.log(colon[0]), colon[1])
    if srbct := read(options, "srbct"):
        for label in np.unique(srbct[1]):
            yield f"srbct, class {label:.0f}", (np.log(srbct[0]), (srbct[1] == label).astype(float))
    A, digit = load_digits(return_X_y=True)
    is_alike = np.isin(digit, (3, 8))
    yield "digits, 3 or 8", (A[is_alike], (digit[is_alike] == 8).astype(float))
    if not options.tiny:
        yield "digits, odd", (A, digit % 2.0)
        A, b = load_breast_cancer(return_X_y=True)
        yield "breast cancer", (A, b.astype(float))
