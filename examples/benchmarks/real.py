"""The real tables that `--data` holds."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd

REAL_TABLES = "riboflavin", "eyedata", "gasoline", "pac", "crime", "nci60", "melting", "wheat", "yeast"

Table = tuple[np.ndarray, np.ndarray]


def read(options: Namespace, name: str) -> Table | None:
    """Return a table's columns and its first target, or say that it is skipped."""
    if not options.data or not (path := options.data / f"{name}.csv").exists():
        print(f"Skipping {name}: this needs --data with {name}.csv.", file=sys.stderr)
        return None
    frame = pd.read_csv(path, dtype=float)
    return frame.loc[:, ~frame.columns.str.fullmatch(r"y\d*")].to_numpy(), frame.iloc[:, 0].to_numpy(copy=True)


def regression_tables(options: Namespace) -> Iterator[tuple[str, Table]]:
    """Yield those with a number as their target, with standardised columns."""
    for name in REAL_TABLES:
        if found := read(options, name):
            A, b = found
            yield name, (np.ascontiguousarray((A - A.mean(0)) / A.std(0)), b)
