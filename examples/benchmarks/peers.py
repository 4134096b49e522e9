"""The solvers that race. Each takes A, b and mostly k, fits an intercept, and returns the coefficients."""

import importlib.util
from collections.abc import Callable
from functools import cache

import numpy as np

Solver = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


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
