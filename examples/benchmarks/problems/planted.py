"""Planted regressions: data with a known sparse answer."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.signal import lfilter


@dataclass(frozen=True)
class Planted:
    """Normal columns, each with correlation `rho` to its neighbour, and k coefficients of size 0.5 to 2."""

    rows: int
    columns: int
    k: int
    rho: float
    noise: str
    outlier_share: float = 0.2

    @property
    def loss(self) -> str:
        return "squared" if self.noise == "gauss" else "l1"

    def sized(self, tiny: bool) -> "Planted":
        """Return this problem, or if `tiny`, a small and easy one of its kind."""
        return replace(self, rows=120, columns=60, k=3, rho=min(self.rho, 0.5)) if tiny else self

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return A, b and the true coefficients."""
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((self.rows, self.columns))
        A[:, 1:] *= np.sqrt(1 - self.rho**2)
        A = lfilter([1.0], [1.0, -self.rho], A, axis=1)
        x = np.zeros(self.columns)
        x[rng.choice(self.columns, self.k, replace=False)] = rng.choice([-1, 1], self.k) * rng.uniform(0.5, 2, self.k)
        if self.noise == "gauss":
            noise = rng.normal(0, 0.5, self.rows)
        elif self.noise == "cauchy":
            noise = 0.3 * rng.standard_cauchy(self.rows)
        else:
            noise = rng.normal(0, 0.1, self.rows)
            hit = rng.choice(self.rows, round(self.outlier_share * self.rows), replace=False)
            noise[hit] += rng.normal(0, 50, len(hit))
        return A, A @ x + noise, x


PLANTED = {
    "outliers": Planted(300, 1000, 20, 0.5, "outliers"),
    "cauchy": Planted(300, 1000, 20, 0.5, "cauchy"),
    "medium": Planted(1000, 5000, 50, 0.7, "outliers"),
    "scarce": Planted(200, 1000, 20, 0.5, "outliers"),
    "scarcer": Planted(170, 1000, 20, 0.5, "outliers"),
    "correlated": Planted(300, 2000, 20, 0.9, "gauss"),
    "few-rows": Planted(150, 1000, 25, 0.5, "gauss"),
    "large": Planted(4000, 20000, 100, 0.5, "gauss"),
    "tall": Planted(20000, 200, 15, 0.5, "gauss"),
    "tall-outliers": Planted(10000, 200, 15, 0.5, "outliers"),
    "wide": Planted(400, 50000, 15, 0.5, "gauss"),
    "independent": Planted(300, 1000, 20, 0.0, "outliers"),
    "collinear": Planted(500, 2000, 20, 0.97, "gauss"),
}


def is_exact(found: Any, truth: np.ndarray) -> bool:
    """Whether two vectors have their nonzeros in the same places."""
    return bool(((np.array(found.tolist()) != 0) == (truth != 0)).all())


def squared_error(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """The mean squared error of least squares on an intercept and the columns that x uses."""
    columns = np.column_stack([A[:, x != 0], np.ones(len(b))])
    return float(np.mean((columns @ np.linalg.lstsq(columns, b, rcond=None)[0] - b) ** 2))
