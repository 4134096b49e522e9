"""Large planted problems: tables of 0, 1 and 2, equally likely, in memory or in a file."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from torch import Tensor

from examples.benchmarks.problems.planted import is_exact
from torch_spge import Solution, solve

LOSSES = "squared", "l1", "huber", "censored", "poisson", "logistic", "hinge", "multinomial", "cox"
_ROWS_AT_ONCE = 1000


@dataclass(frozen=True)
class Genotypes:
    """k coefficients are uniform on (0.5, 1), and the noise is normal with this deviation."""

    rows: int
    columns: int
    k: int
    noise: float = 1.0

    def sized(self, tiny: bool) -> "Genotypes":
        return replace(self, rows=400, columns=150, k=3, noise=0.2) if tiny else self

    @property
    def truth(self) -> np.ndarray:
        rng, x = np.random.default_rng(1), np.zeros(self.columns)
        x[rng.choice(self.columns, self.k, replace=False)] = rng.uniform(0.5, 1, self.k)
        return x

    def table(self) -> np.ndarray:
        """Return A as int8."""
        return np.concatenate(list(self._parts()))

    @contextmanager
    def mapped(self, folder: Path, dtype: Any) -> Iterator[np.ndarray | None]:
        """Give A as a memory map of a temporary file, or None if the disk has no room for it."""
        folder.mkdir(parents=True, exist_ok=True)
        if (needed := self.rows * self.columns * np.dtype(dtype).itemsize) > shutil.disk_usage(folder).free:
            print(f"Skipping: this needs {needed / 1e9:.0f} GB of disk under --out.")
            yield None
            return
        with TemporaryDirectory(dir=folder) as scratch:
            with (path := Path(scratch) / "A").open("wb") as file:
                for part in self._parts():
                    part.astype(dtype).tofile(file)
            yield np.memmap(path, dtype, "r", shape=(self.rows, self.columns))

    def target(self, A: np.ndarray | Tensor, loss: str = "squared") -> np.ndarray:
        """Return a b that suits the loss."""
        rng, support = np.random.default_rng(2), self.truth.nonzero()[0]
        # NumPy's indexing would read a file once for each column.
        columns = A[:, support].numpy(force=True) if isinstance(A, Tensor) else A.take(support, axis=1)
        signal = (columns - 1.0) @ self.truth[support]
        noisy = signal + rng.normal(0, self.noise, self.rows)
        if loss == "poisson":
            return rng.poisson(np.exp(1 + signal / signal.std()))
        if loss == "cox":
            return np.column_stack([rng.exponential(np.exp(-signal)), rng.uniform(size=self.rows) < 0.8])
        if loss == "multinomial":
            return np.digitize(noisy, np.quantile(noisy, [1 / 3, 2 / 3]))
        return noisy > 0 if loss in ("logistic", "hinge") else noisy.clip(0) if loss == "censored" else noisy

    def solve(self, A: Any, b: Any, loss: str = "squared", **options: Any) -> Solution:
        return solve(A, b, loss, n_nonzero=self.k, intercept=loss != "cox", **options)

    def is_found(self, fit: Solution) -> bool:
        return is_exact(fit.x.reshape(self.columns, -1).any(1), self.truth)

    def _parts(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(0)
        for first in range(0, self.rows, _ROWS_AT_ONCE):
            yield rng.integers(3, size=(min(_ROWS_AT_ONCE, self.rows - first), self.columns), dtype=np.int8)


HUGE = Genotypes(100_000, 100_000, 200)
