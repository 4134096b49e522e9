"""Several outputs, many classes, counts and survival times against abess and the lasso; and Huber's loss."""

import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

from examples.benchmarks.problems.real_tables import regression_tables
from examples.benchmarks.problems.targets import KINDS, Kind, columns_of, real_tables
from examples.benchmarks.tools import peers
from examples.benchmarks.tools.harness import table, timed
from torch_spge import Solution, solve, solve_cv

# Rows, columns, k, and the correlation between neighbours.
SHAPES = (200, 1000, 10, 0.5), (1000, 5000, 20, 0.5), (1000, 5000, 20, 0.9), (2000, 10000, 30, 0.5)
SIZES = 3, 6, 12
CV_SIZES = *range(21), 25, 30, 40, 50, 60  # For abess. With every size up to its own limit, a split takes minutes.


def ours(kind: Kind, A: np.ndarray, b: np.ndarray, device: str, call: Any = solve, **options: Any) -> Solution:
    """Return our fit."""
    return call(torch.as_tensor(A, device=device), b, kind.loss, intercept=kind.intercept, **options)


def loss_speed(options: Namespace) -> None:
    """Print how often each solver finds the planted columns, given their number, and its median seconds."""
    has_abess = bool(peers.installed("abess"))

    def row(kind: Kind, rows: int, columns: int, k: int, rho: float) -> list[Any]:
        solvers = {"ours": lambda A, b: ours(kind, A, b, options.device, n_nonzero=k).selected}
        if has_abess:
            solvers["abess"] = lambda A, b: columns_of(kind.abess(A, b, support_size=k).coef_)
        for solver in solvers.values():
            solver(*kind.draw(200, 50, k, 0)[:2])
        seconds, exact = defaultdict(list), defaultdict(int)
        seeds = options.seeds if rows <= 1000 else max(options.seeds // 4, 1)
        for seed in range(seeds):
            A, b, truth = kind.draw(rows, columns, k, seed, rho)
            for name in sorted(solvers, reverse=bool(seed % 2)):
                time, found = timed(solvers[name], A, b)
                seconds[name].append(time)
                exact[name] += found == truth
        own, other = (float(np.median(seconds[name])) if name in solvers else None for name in ("ours", "abess"))
        counts = exact["ours"], exact["abess"] if has_abess else None
        return [kind.name, f"{rows} x {columns}, {k}, {rho}", seeds, *counts, own, other, other and other / own]

    header = ["Target", "Rows x columns, k, rho", "Runs", "Exact: ours", "abess", "Seconds: ours", "abess", "Speed-up"]
    table(header, (row(kind, *shape) for shape in ([(200, 30, 2, 0.5)] if options.tiny else SHAPES) for kind in KINDS))


def loss_sizes(options: Namespace) -> None:
    """Print how often the criterion finds the true size, and how often it takes no column of pure noise."""
    rows, columns, k = (200, 30, 2) if options.tiny else (500, 1000, 10)

    def right(kind: Kind, size: int) -> int:
        draws = (kind.draw(rows, columns, size, seed) for seed in range(options.seeds))
        return sum(len(ours(kind, A, b, options.device).selected) == size for A, b, _ in draws)

    header = ["Target", "Runs", f"The true size of {k}", "No column on noise"]
    table(header, ([kind.name, options.seeds, right(kind, k), right(kind, 0)] for kind in KINDS))


def loss_tables(options: Namespace) -> None:
    """Print the loss of our subset over that of abess's, both refitted exactly, and our time over abess's."""
    if not peers.installed("abess"):
        return

    def row(kind: Kind, name: str, A: np.ndarray, b: np.ndarray) -> list[Any]:
        A, ratios, seconds = (A - A.mean(0)) / A.std(0), [], np.zeros(2)
        for k in (min(k, A.shape[1] - 1) for k in SIZES):
            own_time, fit = timed(ours, kind, A, b, options.device, n_nonzero=k)
            other_time, model = timed(kind.abess, A, b, support_size=k)
            own, other = (kind.least_loss(A[:, columns], b) for columns in (fit.selected, columns_of(model.coef_)))
            ratios.append("both 0" if max(own, other) < 1e-6 else f"{own / other:.3f}")
            seconds += own_time, other_time
        return [name, kind.loss, *ratios, *(seconds / len(SIZES))]

    header = ["Table", "Loss", *(f"k = {k}" for k in SIZES), "Seconds: ours", "abess"]
    table(header, (row(*each) for each in real_tables(options)))


def loss_prediction(options: Namespace) -> None:
    """Print the mean held-out loss, columns and seconds of `solve_cv`, and of each cross-validated peer."""
    has_abess = bool(peers.installed("abess"))

    def own(kind: Kind, A: np.ndarray, b: np.ndarray) -> tuple[Any, Any]:
        fit = ours(kind, A, b, options.device, solve_cv)
        return fit.x.cpu().numpy(), torch.as_tensor(fit.intercept).cpu().numpy()

    def abess(kind: Kind, A: np.ndarray, b: np.ndarray) -> tuple[Any, Any] | None:
        sizes = [k for k in CV_SIZES if k <= min(A.shape[1], len(A) // 4)]
        model = has_abess and kind.abess(A, b, cv=5, support_size=sizes)
        return (model.coef_, model.intercept_) if model else None

    def row(kind: Kind, name: str, A: np.ndarray, b: np.ndarray) -> list[Any]:
        results = defaultdict(list)
        for train, test, inside, outside in _splits(A, options):
            for label, solver in {"ours": own, "abess": abess, "l1": type(kind).rival}.items():
                seconds, line = timed(solver, kind, inside, b[train])
                if line is not None:
                    loss = kind.value(outside @ line[0] + line[1], b[test])[0]
                    results[label].append((loss, len(columns_of(line[0])), seconds))
        means = {label: np.mean(own, axis=0) for label, own in results.items()}
        best = min((own[0] for label, own in means.items() if label != "ours"), default=None)
        cells = ("{:.4g}, {:.0f}, {:.2g} s".format(*means[label]) if label in means else None for label in names)
        return [name, *cells, best and f"{means['ours'][0] / best:.3f}"]

    names = "ours", "abess", "l1"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        header = ["Table", "Loss, columns and time: ours", "abess", "The l1 peer", "Our loss over the best peer's"]
        table(header, (row(*each) for each in real_tables(options)))


def huber(options: Namespace) -> None:
    """Print the held-out absolute error of `solve_cv` under three losses, over the squared loss's on clean targets."""
    names = "squared", "huber", "l1"

    def row(name: str, A: np.ndarray, b: np.ndarray) -> list[Any]:
        rng, errors = np.random.default_rng(0), np.zeros((2, len(names)))
        corrupted = b + (rng.random(len(b)) < 0.1) * rng.normal(0, 10 * b.std(), len(b))
        for train, test, inside, outside in _splits(A, options):
            for own, target in zip(errors, (b, corrupted), strict=True):
                fits = (solve_cv(inside, target[train], loss, intercept=True) for loss in names)
                own += [np.abs(fit.predict(outside).numpy() - b[test]).mean() for fit in fits]
        return [name, *(errors / errors[0, 0]).ravel()[1:]]

    header = ["Table", "Clean: huber", "Clean: l1", *(f"Corrupted: {name}" for name in names)]
    table(header, (row(name, *found) for name, found in regression_tables(options)))


def _splits(A: np.ndarray, options: Namespace) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the training and test rows of four shuffled folds, and both sides standardised on the first."""
    splits = list(KFold(4, shuffle=True, random_state=0).split(A))
    for train, test in splits[: 1 if options.tiny else None]:
        varying = A[:, A[train].std(0) > 0]  # abess refuses a constant column.
        scaled = (varying - varying[train].mean(0)) / varying[train].std(0)
        yield train, test, np.ascontiguousarray(scaled[train]), scaled[test]
