"""The real tables that `--data` holds."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd

REAL_TABLES = "riboflavin", "eyedata", "gasoline", "pac", "crime", "nci60", "melting", "wheat", "yeast"

Table = tuple[np.ndarray, np.ndarray]


def read(options: Namespace, name: str, every_target: bool = False) -> Table | None:
    """Return a table's columns and its first target, or all of them, or say that it is skipped."""
    if not options.data or not (path := options.data / f"{name}.csv").exists():
        print(f"Skipping {name}: this needs --data with {name}.csv.", file=sys.stderr)
        return None
    frame = pd.read_csv(path, dtype=float)
    is_target = frame.columns.str.fullmatch(r"y\d*|time|event")
    targets = frame.loc[:, is_target] if every_target else frame.iloc[:, 0]
    return frame.loc[:, ~is_target].to_numpy(), targets.to_numpy(copy=True)


def regression_tables(options: Namespace) -> Iterator[tuple[str, Table]]:
    """Yield those with a number as their target, with standardised columns."""
    for name in REAL_TABLES:
        if found := read(options, name):
            A, b = found
            yield name, (np.ascontiguousarray((A - A.mean(0)) / A.std(0)), b)
