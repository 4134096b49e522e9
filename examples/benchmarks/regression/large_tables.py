"""Large tables on the host: in narrow dtypes, cross-validated, and mapped from disk."""

import re
import threading
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from examples.benchmarks.problems.genotypes import HUGE, Genotypes
from examples.benchmarks.tools.harness import table, timed
from torch_spge import solve_cv
from torch_spge.regression._data.dense import DenseMatrix


def dtypes(options: Namespace) -> None:
    problem = Genotypes(6000, 50_000, 40).sized(options.tiny)
    source = problem.table()
    A, b = torch.from_numpy(source).float(), problem.target(source)
    product = partial(torch.mv, A.T, torch.ones(len(A)))
    with problem.mapped(options.out, np.float32) as mapped:
        forms = {"float32": A, "int8": source, "bfloat16": A.bfloat16(), "float32, mapped": mapped}
        forms = {name: form for name, form in forms.items() if form is not None}
        calls = [partial(problem.solve, form, b) for form in forms.values()]
        exact = [problem.is_found(call()) for call in calls]
        unit, *seconds = np.median([[timed(call)[0] for call in (product, *calls)] for _ in range(11)], axis=0)
    table(
        ("solve on", "Exact", "ms", "Over float32's", "In products of float32 with a vector"),
        ([*row, 1e3 * own, own / seconds[0], own / unit] for *row, own in zip(forms, exact, seconds, strict=True)),
    )
    b = replace(problem, noise=8 * problem.noise).target(source)

    def row(name: str) -> list[Any]:
        call = partial(solve_cv, forms[name], b, "squared", intercept=True)
        scans, fit = _scans(call)
        unit, seconds = np.median([(timed(product)[0], timed(call)[0]) for _ in range(3)], axis=0)
        error = np.square(fit.x.numpy() - problem.truth).sum() / np.square(problem.truth).sum()
        return [name, scans, seconds, seconds / unit, len(fit.support), float(error)]

    header = "solve_cv on", "Passes, a count", "Seconds", "In products", "Size", "Error over the signal's variance"
    table(header, map(row, ("float32", "int8")))


def mapped(options: Namespace) -> None:
    problem = HUGE.sized(options.tiny)

    def row(A: np.ndarray, loss: str) -> list[Any]:
        call = partial(timed, problem.solve, A, problem.target(A, loss), loss, device=options.device)
        memory, (scans, (seconds, fit)) = _own_memory(partial(_scans, call))
        return [loss, A.nbytes / 1e9, problem.is_found(fit), scans, seconds, memory]

    with problem.mapped(options.out, np.int8) as A:
        if A is not None:
            header = "Loss", "A, GB", "Exact", "Passes, a count", "Seconds", "The process's own memory, GB"
            table(header, (row(A, loss) for loss in ("squared", "l1", "logistic")))


def _scans(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return how many times a call reads as many entries as A has, in passes over it and its parts; and its result."""
    entries = []

    def counted(method: Callable[..., Any]) -> Callable[..., Any]:
        def scan(matrix: DenseMatrix, *args: Any) -> Any:
            entries.append(matrix.entries)
            return method(matrix, *args)

        return scan

    names = "moments", "fourth_powers", "correlate"
    with patch.multiple(DenseMatrix, **{name: counted(getattr(DenseMatrix, name)) for name in names}):
        result = call()
    return sum(entries) / max(entries), result


def _own_memory(call: Callable[[], Any]) -> tuple[float | None, Any]:
    """Return the peak GB of the process that no file backs, where Linux tells them, and a call's result."""
    status, readings, done = Path("/proc/self/status"), [], threading.Event()

    def watch() -> None:
        while status.exists() and not (readings and done.wait(0.005)):
            readings.append(int(re.findall(r"RssAnon:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = call()
    finally:
        done.set()
        watcher.join()
    return max(readings, default=None), result
