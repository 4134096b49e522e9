"""How good solve's subsets are where nothing is planted: against peers, and against trying every subset."""

import itertools
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

from torch_spge import solve

from .harness import table, timed
from .peers import Solver, installed


def spectra(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulated absorption spectra: mixtures of a few smooth curves, so neighbouring columns are nearly collinear."""
    rng = np.random.default_rng(seed)
    peaks = np.exp(-(((np.linspace(0, 1, 400) - rng.uniform(size=(40, 1))) / rng.uniform(0.03, 0.2, (40, 1))) ** 2))
    amounts = rng.lognormal(0, 0.4, (80, 40))
    return amounts @ peaks + rng.normal(0, 1e-3, (80, 400)), amounts[:, :3].sum(1) + rng.normal(0, 0.05, 80)


def fingerprints(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulated 0/1 fingerprints: bits that rare fragments switch on, a third of them duplicated."""
    rng = np.random.default_rng(seed)
    fragments = rng.uniform(size=(200, 120)) < rng.uniform(0.02, 0.3, 120)
    bits = (fragments @ (rng.uniform(size=(120, 600)) < 0.02)).astype(float)
    bits = bits[:, bits.std(0) > 0]
    return np.hstack([bits, bits[:, :250]]), fragments @ rng.laplace(size=120) + rng.normal(size=200)


def tables(options: Namespace) -> None:
    real = {"diabetes": load_diabetes(return_X_y=True)}
    for path in sorted(options.data.glob("*.csv")) if options.data else ():
        values = np.loadtxt(path, delimiter=",", skiprows=1)
        real[path.stem] = values[:, 1:], values[:, 0]
    _compare("Real table", real, options)
    _compare("Simulated table", {"spectra": spectra(0), "fingerprints": fingerprints(0)}, options)


def _compare(title: str, data: dict[str, tuple[np.ndarray, np.ndarray]], options: Namespace) -> None:
    """Print our squared error over the best peer's on each table, at each size."""
    peers = installed("OMP", "abess", "L0Learn")

    def ours(A: np.ndarray, b: np.ndarray, k: int) -> np.ndarray:
        fit = solve(torch.as_tensor(A, device=options.device), b, "squared", n_nonzero=k, intercept=True)
        return fit.x.cpu().numpy()

    def row(name: str, k: int) -> list[Any]:
        A, b = data[name]
        A = (A - A.mean(0)) / A.std(0)
        everything, folds = [(slice(None), slice(None))], list(KFold(5, shuffle=True, random_state=0).split(A))
        peers_fitted = min(_error(peer, A, b, k, everything) for peer in peers.values())
        peers_held_out = min(_error(peer, A, b, k, folds) for peer in peers.values())
        seconds, fitted = timed(_error, ours, A, b, k, everything)
        return [name, k, fitted / peers_fitted, _error(ours, A, b, k, folds) / peers_held_out, 1e3 * seconds]

    cases = itertools.product(data, (2,) if options.tiny else (3, 6, 12))
    header = title, "k", "Error over the best peer's", "The same, cross-validated", "ms"
    rows = table(header, (row(name, k) for name, k in cases if k < data[name][0].shape[1]))
    print(f"\nMeans: {np.mean([row[2:4] for row in rows], axis=0).round(3)}")


def _error(solver: Solver, A: np.ndarray, b: np.ndarray, k: int, splits: list[Any]) -> float:
    """The mean squared error of least squares on the columns that `solver` picks."""
    errors = []
    for train, test in splits:
        columns = np.flatnonzero(solver(A[train], b[train], k))
        prediction = (
            LinearRegression().fit(A[train][:, columns], b[train]).predict(A[test][:, columns])
            if len(columns)
            else b[train].mean()
        )
        errors.append(np.mean((prediction - b[test]) ** 2))
    return float(np.mean(errors))


def optimum(options: Namespace) -> None:
    def ratio(A: np.ndarray, b: np.ndarray, k: int, loss: str) -> float:
        subsets = (
            np.column_stack([A[:, list(c)], np.ones(len(b))]) for c in itertools.combinations(range(A.shape[1]), k)
        )
        best = min(_least(columns, b, loss) for columns in subsets)
        return solve(torch.as_tensor(A, device=options.device), b, loss, n_nonzero=k, intercept=True).loss / best

    def near_ties(seed: int, n: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(30, 3)) @ rng.normal(size=(3, n)) + 0.5 * rng.normal(size=(30, n))
        return A, A @ rng.normal(size=n) + 2 * rng.standard_t(3, size=30)

    wine = load_wine().data
    cases = {
        "diabetes in raw units, l1, k = 1 to 9": (
            (*load_diabetes(return_X_y=True, scaled=False), k, "l1") for k in range(1, 10)
        ),
        "wine's alcohol in raw units, l1, k = 1 to 11": ((wine[:, 1:], wine[:, 0], k, "l1") for k in range(1, 12)),
        "near ties, 30 x 16, squared, k = 5": (
            (*near_ties(seed, 16), 5, "squared") for seed in range(5 * options.seeds)
        ),
        "near ties, 30 x 10, l1, k = 4": ((*near_ties(seed, 10), 4, "l1") for seed in range(5 * options.seeds)),
    }
    first = 1 if options.tiny else None
    ratios = (
        (name, np.array([ratio(*case) for case in itertools.islice(group, first)])) for name, group in cases.items()
    )
    table(
        ("Problems", "At the optimum", "Worst excess"),
        ((name, f"{(r < 1 + 1e-6).sum()} of {len(r)}", f"{r.max() - 1:.3%}") for name, r in ratios),
    )


def _least(A: np.ndarray, b: np.ndarray, loss: str) -> float:
    if loss == "squared":
        return float(np.mean((A @ np.linalg.lstsq(A, b, rcond=None)[0] - b) ** 2) / 2)
    return -linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun / len(b)  # The dual programme.
