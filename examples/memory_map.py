"""Solve a table that is read from disk in int8, and never copied: `python -m examples.memory_map [--device cuda]`."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from examples.benchmarks.tools.harness import timed
from torch_spge import solve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--columns", type=int, default=50_000)
    parser.add_argument("--device", default="cpu")
    options, rng = parser.parse_args(), np.random.default_rng(0)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "genotypes.npy")
        np.save(path, rng.integers(3, size=(options.rows, options.columns), dtype=np.int8))
        A = np.load(path, mmap_mode="r")
        truth = np.sort(rng.choice(options.columns, 10, replace=False))
        b = A[:, truth] @ rng.uniform(0.5, 1, 10) + rng.normal(size=options.rows)
        seconds, fit = timed(solve, A, b, "squared", intercept=True, device=options.device)
        print(f"{fit}\n\n{A.nbytes / 1e6:,.0f} MB in {seconds:.1f} s. True support: {fit.selected == truth.tolist()}")


if __name__ == "__main__":
    main()
