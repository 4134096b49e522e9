"""`solve` on a transform that is never stored, against SPGL1."""

import importlib.util
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

from examples.benchmarks.problems.planted import is_exact
from examples.benchmarks.tools.harness import table, timed
from torch_spge import solve


class PartialDct(LinearOperator):
    """Some rows of an orthonormal DCT. It counts its products."""

    def __init__(self, rows: np.ndarray, size: int) -> None:
        super().__init__(np.float64, (len(rows), size))
        self.rows, self.products = rows, 0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.products += 1
        return dct(x.ravel(), norm="ortho")[self.rows]

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.products += 1
        full = np.zeros(self.shape[1])
        full[self.rows] = y.ravel()
        return idct(full, norm="ortho")


def has_spgl1() -> bool:
    """Whether the peer is installed. If not, say so."""
    if not (found := importlib.util.find_spec("spgl1") is not None):
        print("Skipping SPGL1: this needs `pip install spgl1`.")
    return found


def basis_pursuit(A: LinearOperator, b: np.ndarray, noise_norm: float, has_outliers: bool) -> np.ndarray:
    """Return SPGL1's coefficients, for rows of an orthonormal transform.

    With outliers it gets an identity beside A, whose columns have the norm of A's.
    """
    from spgl1 import spg_bpdn

    (m, n), norm = A.shape, np.sqrt(A.shape[0] / A.shape[1])
    wide = LinearOperator(
        (m, n + m),
        lambda x: A.matvec(x[:n]) + norm * x[n:],
        lambda y: np.concatenate([A.rmatvec(y), norm * y]),
        dtype=float,
    )
    A.imag = wide.imag = np.zeros(())  # Without it SPGL1 0.0.3 fails under NumPy 2.5, as it asks whether they are real.
    return spg_bpdn(wide if has_outliers else A, b, noise_norm)[0][:n]


def operators(options: Namespace) -> None:
    n, has_peer = 1024 if options.tiny else 65_536, has_spgl1()

    def race(k: int, has_outliers: bool, seed: int) -> list[float]:
        rng, x = np.random.default_rng(seed), np.zeros(n)
        A = PartialDct(np.sort(rng.choice(n, n // 4, replace=False)), n)
        x[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(0.5, 2, k)
        clean = A @ x
        b = clean + (noise := rng.normal(0, 0.02 * clean.std(), len(clean)))
        if has_outliers:
            b[rng.choice(len(b), len(b) // 10, replace=False)] += rng.normal(0, 10 * clean.std(), len(b) // 10)

        def measured(solver: Any) -> tuple[np.ndarray, list[float]]:
            A.products = 0
            seconds, found = timed(solver)
            return found, [np.linalg.norm(found - x) / np.linalg.norm(x), A.products, seconds]

        found, ours = measured(lambda: solve(A, b, "l1" if has_outliers else "squared", n_nonzero=k).x.numpy())
        peer = (
            measured(lambda: basis_pursuit(A, b, np.linalg.norm(noise), has_outliers))[1] if has_peer else [np.nan] * 3
        )
        return [is_exact(found, x), ours[0] / peer[0], *np.transpose([ours, peer]).ravel()]

    def row(k: int, has_outliers: bool) -> list[Any]:
        results = np.array([race(k, has_outliers, seed) for seed in range(options.seeds)])
        return [k, has_outliers, int(results[:, 0].sum()), results[:, 1].max(), *np.median(results[:, 2:], 0)]

    cases = (n // 64, False), (n // 32, False), (n // 16, False), (n // 64, True), (n // 32, True)
    measures = [name for own in ("Error", "Products", "Seconds") for name in (own, f"SPGL1's {own.lower()}")]
    header = "k", "Outliers", f"Exact of {options.seeds}", "Error over SPGL1's, at worst", *measures
    table(header, (row(*case) for case in cases))
