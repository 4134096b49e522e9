"""Races in which the size is unknown, wrong or one of many, and solves at the limits of size."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, orthogonal_mp
from sklearn.metrics import log_loss

from examples.benchmarks.problems.planted import PLANTED, Planted, is_exact, squared_error
from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.tools.peers import abess_logistic, abess_own_size, installed, omp
from torch_spge import solve, solve_path

# From A and b to coefficients: a column of them for each size of a path.
Call = Callable[[Any, np.ndarray], Any]


@dataclass(frozen=True)
class Work:
    """One race. With a `loss`, the answers are compared by it, and otherwise by whether they are the true support."""

    name: str
    peer: str
    ours: Call
    theirs: Call
    loss: Callable[[np.ndarray, np.ndarray, np.ndarray], float] | None = None
    has_classes: bool = False


def races(options: Namespace) -> None:
    problem = Planted(900, 2500, 14, 0.5, "gauss").sized(options.tiny)
    k, too_many, sizes = (problem.k, 20, 15) if options.tiny else (problem.k, 200, 150)

    def sized(loss: str, size: int | None) -> Call:
        return lambda A, b: solve(A, b, loss, n_nonzero=size, intercept=True).x

    def path(count: range | list[int]) -> Call:
        def call(A: Any, b: np.ndarray) -> torch.Tensor:
            return torch.stack([fit.x for fit in solve_path(A, b, "squared", n_nonzero=count, intercept=True)], 1)

        return call

    def omp_path(A: np.ndarray, b: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return orthogonal_mp(A, b, n_nonzero_coefs=sizes, return_path=True)

    works = [
        Work("Squared loss, no size", "abess", sized("squared", None), abess_own_size),
        Work("Logistic, size given", "abess", sized("logistic", k), partial(abess_logistic, k=k), _log_loss, True),
        Work(f"A size of {too_many}", "OMP", sized("squared", too_many), partial(omp, k=too_many), squared_error),
        Work(f"A path of {sizes} sizes", "OMP", path(range(1, sizes + 1)), omp_path, squared_error),
        Work("A path of one size", "solve", path([k]), sized("squared", k)),
    ]
    available = {"solve", *installed("abess", "OMP")}
    header = "Work", "Peer", "ms", "Peer's ms", "Speed over it", "Exact", "Peer's exact", "Our loss over its, at worst"
    table(header, (_race(work, problem, options) for work in works if work.peer in available))

    names = [name for name, planted in PLANTED.items() if planted.loss == "l1"]
    table(("l1, no size", "Exact", "ms", "In solves at the true size"), (_no_size(name, options) for name in names))


def _race(work: Work, problem: Planted, options: Namespace) -> list[Any]:
    runs = []
    for seed in range(options.seeds):
        A, b, x = problem.draw(seed)
        if work.has_classes:
            b = (np.random.default_rng(seed).uniform(size=len(b)) < expit(A @ x)).astype(float)
        calls = [(work.ours, torch.as_tensor(A, device=options.device), b), (work.theirs, A, b)]
        if seed == 0:
            for call in calls:
                timed(*call)
        turn = 1 if seed % 2 else -1
        (ours, found), (theirs, rival) = [timed(*call) for call in calls[::turn]][::turn]
        found, rival = (np.array(each.tolist()).reshape(len(x), -1).T for each in (found, rival))
        at_true_size = min(problem.k, len(found)) - 1
        exact = [is_exact(each[at_true_size], x) for each in (found, rival)]
        ratios = [work.loss(A, b, a) / work.loss(A, b, c) for a, c in zip(found, rival, strict=True) if work.loss]
        runs.append([1e3 * ours, 1e3 * theirs, *exact, max(ratios, default=np.nan)])
    ours, theirs, exact, rival_exact, ratios = np.transpose(runs)
    times = np.median(ours), np.median(theirs), np.median(theirs) / np.median(ours)
    return [work.name, work.peer, *times, int(exact.sum()), int(rival_exact.sum()), ratios.max() if work.loss else None]


def _log_loss(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """The loss of plain logistic regression on the columns that x uses."""
    columns = A[:, x != 0]
    return log_loss(b, LogisticRegression(C=1e9, solver="newton-cholesky").fit(columns, b).predict_proba(columns))


def _no_size(name: str, options: Namespace) -> list[Any]:
    problem, runs = PLANTED[name].sized(options.tiny), []
    for seed in range(options.seeds):
        A, b, x = problem.draw(seed)
        A = torch.as_tensor(A, device=options.device)
        chosen, fit = timed(solve, A, b, intercept=True)
        given, _ = timed(solve, A, b, n_nonzero=problem.k, intercept=True)
        runs.append([is_exact(fit.x, x), chosen, given])
    exact, chosen, given = np.transpose(runs)
    return [name, int(exact.sum()), 1e3 * np.median(chosen), np.median(chosen) / np.median(given)]


def limits(options: Namespace) -> None:
    dense = Planted(100_000, 100, 100, 0.5, "gauss")
    A, b, x = (replace(dense, rows=500, columns=10, k=10) if options.tiny else dense).draw(0)
    S, target, truth = _sparse(*((2000, 300, 5) if options.tiny else (1_000_000, 100_000, 500)))
    k = np.count_nonzero(truth)
    cases = [(f"{len(A):,} x {len(x)}, all true, no size", torch.as_tensor(A, device=options.device), b, x, None)]
    cases.append((f"Sparse {len(target):,} x {len(truth):,}, k = {k}", S, target, truth, k))

    def row(name: str, A: Any, b: np.ndarray, x: np.ndarray, k: int | None, loss: str) -> list[Any]:
        seconds, fit = timed(solve, A, b, loss, n_nonzero=k, intercept=True)
        return [name, loss, is_exact(fit.x, x), seconds]

    header = "Problem", "Loss", "Exact", "Seconds"
    table(header, (row(*case, loss) for case in cases for loss in ("squared", "l1")))


def _sparse(rows: int, columns: int, k: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return A with 100 entries in each column, b and the true coefficients."""
    rng = np.random.default_rng(0)
    places = rng.integers(rows, size=100 * columns, dtype=np.int32), np.arange(columns, dtype=np.int32).repeat(100)
    A = scipy.sparse.csc_array((rng.normal(size=100 * columns), places), (rows, columns))
    x = np.zeros(columns)
    x[rng.choice(columns, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(0.5, 2, k)
    return A, A @ x + rng.normal(0, 0.1, rows), x
