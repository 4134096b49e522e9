"""How good solve's subsets are where nothing is planted: against peers, and against trying every subset."""

import itertools
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

from examples.benchmarks.problems.real_tables import Table, regression_tables
from examples.benchmarks.tools.counting import counting
from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.tools.peers import Solver, installed
from torch_spge import losses, solve


def tables(options: Namespace) -> None:
    data, peers = dict(regression_tables(options)), installed("OMP", "abess", "L0Learn")
    if not data:
        print("Skipping: this needs --data with the tables that docs/benchmarks.md lists.")
        return
    sizes, raced_size = ((2,), 2) if options.tiny else ((3, 6, 12), 10)

    def ours(A: np.ndarray, b: np.ndarray, k: int | None) -> np.ndarray:
        fit = solve(torch.as_tensor(A, device=options.device), b, "squared", n_nonzero=k, intercept=True)
        return fit.x.cpu().numpy()

    def errors(name: str) -> list[Any]:
        A, b = data[name]
        everything, folds = [(slice(None), slice(None))], list(KFold(5, shuffle=True, random_state=0).split(A))
        ratios = [
            _error(ours, A, b, k, splits) / min(_error(peer, A, b, k, splits) for peer in peers.values())
            for splits, k in itertools.product((everything, folds), sizes)
        ]
        return [name, *ratios]

    def costs(name: str) -> list[Any]:
        A, b = data[name]
        calls = [partial(ours, A, b, raced_size), partial(ours, A, b, None)]
        if "L0Learn" in peers:
            calls.append(partial(peers["L0Learn"], np.asfortranarray(A), b, raced_size))
        given, chosen, *peer = np.median([[1e3 * timed(call)[0] for call in calls] for _ in range(6)][1:], axis=0)
        race = [peer[0], peer[0] / given] if peer else [None, None]
        return [name, given, *race, _reads(calls[0]), chosen, _reads(calls[1])]

    kinds = "Fitted", "Cross-validated"
    table(("Error over the best peer's", *(f"{kind}, k = {k}" for kind in kinds for k in sizes)), map(errors, data))
    header = f"k = {raced_size}", "ms", "L0Learn's ms", "Speed over it", "Reads", "No size: ms", "No size: reads"
    rows = table(header, map(costs, data))
    if "L0Learn" in peers:
        print(f"\nMedian speed over L0Learn: {np.median([row[3] for row in rows]):.2f}")


def _reads(call: partial) -> int:
    with counting() as counts:
        call()
    return counts.reads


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
    def judged(A: np.ndarray, b: np.ndarray, k: int, level: float | None) -> tuple[float, bool]:
        """Return our loss over the least, for a quantile or else least squares, and whether we call it optimal."""
        subsets = (
            np.column_stack([A[:, list(c)], np.ones(len(b))]) for c in itertools.combinations(range(A.shape[1]), k)
        )
        loss = "squared" if level is None else losses.QuantileLoss(level)
        fit = solve(torch.as_tensor(A, device=options.device), b, loss, n_nonzero=k, intercept=True)
        return fit.loss / min(_least(columns, b, level) for columns in subsets), fit.optimal

    def row(name: str, cases: list[tuple[Table, int]], level: float | None) -> list[Any]:
        ratios, is_optimal = np.transpose([judged(*data, k, level) for data, k in cases[: 1 if options.tiny else None]])
        loss = "squared" if level is None else f"quantile {level}"
        return [name, loss, len(ratios), (ratios < 1 + 1e-6).sum(), int(is_optimal.sum()), f"{ratios.max() - 1:.3%}"]

    wine, diabetes = load_wine().data, load_diabetes(return_X_y=True, scaled=False)
    levels, seeds = (0.05, 0.5, 0.95), range(options.seeds)
    groups = [
        ("diabetes, k = 1 to 9", [(diabetes, k) for k in range(1, 10)], levels),
        ("wine's alcohol, k = 1 to 11", [((wine[:, 1:], wine[:, 0]), k) for k in range(1, 12)], levels),
        ("near ties, 30 x 16, k = 5", [(_near_ties(seed, 16), 5) for seed in seeds], [None]),
    ]
    header = "Problems", "Loss", "Solves", "At the optimum", "Called optimal", "Worst excess"
    table(header, (row(name, cases, level) for name, cases, own in groups for level in own))


def _near_ties(seed: int, n: int) -> Table:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(30, 3)) @ rng.normal(size=(3, n)) + 0.5 * rng.normal(size=(30, n))
    return A, A @ rng.normal(size=n) + 2 * rng.standard_t(3, size=30)


def _least(A: np.ndarray, b: np.ndarray, level: float | None) -> float:
    if level is None:
        return float(np.mean((A @ np.linalg.lstsq(A, b, rcond=None)[0] - b) ** 2) / 2)
    dual = linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(level - 1, level))
    return -dual.fun / len(b)
