"""The solvers that race. Each takes A, b and mostly k, fits an intercept, and returns the coefficients.

Those that cross-validate return the intercept too.
"""

import importlib.util
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

Solver = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
Line = tuple[np.ndarray, float]


def omp(A: np.ndarray, b: np.ndarray, k: int) -> np.ndarray:
    from sklearn.linear_model import OrthogonalMatchingPursuit

    return OrthogonalMatchingPursuit(n_nonzero_coefs=k).fit(A, b).coef_


def abess(A: np.ndarray, b: np.ndarray, k: int) -> np.ndarray:
    from abess import LinearRegression

    return LinearRegression(support_size=k, thread=0).fit(A, b).coef_


def abess_own_size(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    from abess import LinearRegression

    return LinearRegression(thread=0).fit(A, b).coef_


def abess_logistic(A: np.ndarray, b: np.ndarray, k: int) -> np.ndarray:
    from abess import LogisticRegression

    return LogisticRegression(support_size=k, thread=0).fit(A, b).coef_


def l0learn(A: np.ndarray, b: np.ndarray, k: int) -> np.ndarray:
    from fastsparsegams import fit

    path = (
        fit(np.require(A, requirements="FOW"), b.copy(), algorithm="CDPSI", max_support_size=k + 1).coeffs[0].toarray()
    )
    sizes = np.count_nonzero(path, axis=0)
    return path[:, np.flatnonzero(sizes == sizes[sizes <= k].max())[-1]]


def quantes(A: np.ndarray, b: np.ndarray, k: int) -> np.ndarray:
    from quantes.linear import high_dim

    return high_dim(A, b).l0(tau=0.5, sparsity=k, max_iter=100)["beta"][1:]


def line_of(estimator: Any) -> Line:
    """Return the coefficients and the intercept of a fitted estimator."""
    return np.ravel(estimator.coef_), float(np.ravel(estimator.intercept_)[0])


def lasso_cv(A: np.ndarray, b: np.ndarray) -> Line:
    from sklearn.linear_model import LassoCV

    return line_of(LassoCV().fit(A, b))


def l1_penalty() -> dict[str, Any]:
    """Return the arguments that give `LogisticRegressionCV` the l1 penalty. From 1.8 the ratio names it."""
    from sklearn.linear_model import LogisticRegressionCV

    is_older = LogisticRegressionCV().get_params().get("penalty") == "l2"
    return {"penalty": "l1"} if is_older else {"l1_ratios": (1,), "use_legacy_attributes": False}


def l1_logistic_cv(A: np.ndarray, b: np.ndarray) -> Line:
    from sklearn.linear_model import LogisticRegressionCV

    model = LogisticRegressionCV(solver="liblinear", scoring="neg_log_loss", random_state=0, **l1_penalty())
    return line_of(model.fit(A, b))


def l0learn_cv(is_classes: bool, A: np.ndarray, b: np.ndarray) -> Line:
    from fastsparsegams import cvfit

    loss, target = ("Logistic", 2 * b - 1) if is_classes else ("SquaredError", b.copy())
    paths = cvfit(np.require(A, requirements="FOW"), target, loss, penalty="L0L2", num_folds=5, num_gamma=5)
    ridge = np.argmin([np.nanmin(means) for means in paths.cv_means])
    best = np.nanargmin(paths.cv_means[ridge])
    return paths.coeffs[ridge].toarray()[:, best], paths.intercepts[ridge][best]


def abess_cv(is_classes: bool, A: np.ndarray, b: np.ndarray) -> Line:
    from abess import LinearRegression, LogisticRegression

    return line_of((LogisticRegression if is_classes else LinearRegression)(cv=5, thread=0).fit(A, b))


def cross_validated(is_classes: bool) -> dict[str, Callable[[np.ndarray, np.ndarray], Line]]:
    """Return the installed best-subset solvers that choose their size on folds."""
    solvers = {"L0Learn": l0learn_cv, "abess": abess_cv}
    return {name: partial(solver, is_classes) for name, solver in solvers.items() if _is_installed(name)}


_PEERS: dict[str, tuple[str, Solver]] = {
    "OMP": ("sklearn", omp),
    "abess": ("abess", abess),
    "L0Learn": ("fastsparsegams", l0learn),
    "quantes": ("quantes", quantes),
}


def installed(*names: str) -> dict[str, Solver]:
    """Return those of the named peers that are installed."""
    return {name: _PEERS[name][1] for name in names if _is_installed(name)}


@cache
def _is_installed(name: str) -> bool:
    found = importlib.util.find_spec(_PEERS[name][0]) is not None
    if not found:
        print(f"Skipping {name}: the package {_PEERS[name][0]} is not installed.")
    return found
