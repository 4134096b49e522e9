"""How often solve finds a planted support: without each of its parts, with few rows, and without being told k."""

import itertools
import math
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from examples.benchmarks.problems import noises
from examples.benchmarks.problems.planted import PLANTED, Planted, is_exact
from examples.benchmarks.regression.speed import ours
from examples.benchmarks.tools.harness import save, table, timed
from examples.benchmarks.tools.peers import installed
from torch_spge import solve, solve_path
from torch_spge.regression._driver import solve_request
from torch_spge.regression._problem.arguments import Request
from torch_spge.regression._search.settings import Settings

HARD = ("outliers", "medium", "scarce", "scarcer", "correlated", "few-rows", "collinear")

PARTS = {
    "All parts": Settings(),
    "No extrapolation": Settings(momentum=0.0),
    "No continuation": Settings(quick_fall=0.05, careful_fall=0.05),
    "No proposers": Settings(proposers=()),
    "Outliers keep their slope": Settings(outlier_cutoff=math.inf),
}


def ablation(options: Namespace) -> None:
    exact, ms = np.zeros((2, len(HARD), len(PARTS), options.seeds))
    for (i, name), seed in itertools.product(enumerate(HARD), range(options.seeds)):
        problem = PLANTED[name].sized(options.tiny)
        A, b, x = problem.draw(seed)
        request = Request(torch.as_tensor(A, device=options.device), b, problem.loss, problem.k, intercept=True)
        for j, settings in enumerate(PARTS.values()):
            seconds, (fit,) = timed(solve_request, request, settings)
            exact[i, j, seed], ms[i, j, seed] = is_exact(fit.x, x), 1e3 * seconds
    for title, figures in (("Exact supports", exact.sum(2)), ("Milliseconds", np.median(ms, axis=2))):
        table((title, *PARTS), ([name, *row] for name, row in zip(HARD, figures, strict=True)))


def phase(options: Namespace) -> None:
    heights, shares = (100, 125, 150, 175, 200, 250, 300), (0.0, 0.1, 0.2, 0.3, 0.4)
    columns, k = 1000, 20
    if options.tiny:
        heights, shares, columns, k = (60, 90), (0.0, 0.2), 40, 3
    solvers = {
        "torch_spge": lambda A, b, k: solve(torch.as_tensor(A, device=options.device), b, n_nonzero=k, intercept=True).x
    }
    solvers |= installed("quantes")
    exact = np.zeros((len(solvers), len(shares), len(heights)))
    for (i, share), (j, rows), seed in itertools.product(enumerate(shares), enumerate(heights), range(options.seeds)):
        A, b, x = Planted(rows, columns, k, 0.5, "outliers", share).draw(seed)
        exact[:, i, j] += [is_exact(solver(A, b, k), x) / options.seeds for solver in solvers.values()]
    table(("Solver", "Share of exact supports over the grid"), zip(solvers, exact.mean((1, 2)), strict=True))
    figure = Figure((4.5 * len(solvers), 3.4), layout="constrained")
    figure.suptitle(f"Share of exact supports: {k} of {columns:,} columns")
    for axes, name, grid in zip(figure.subplots(1, len(solvers), squeeze=False)[0], solvers, exact, strict=True):
        axes.imshow(grid, origin="lower", cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for (i, j), value in np.ndenumerate(grid):
            axes.text(j, i, f"{value:.2f}", ha="center", va="center", color="white" if value > 0.6 else "black")
        axes.set(title=name, xlabel="Rows", ylabel="Share of outliers")
        axes.set_xticks(range(len(heights)), heights)
        axes.set_yticks(range(len(shares)), shares)
    save(figure, options.out, "phase")


def sizes(options: Namespace) -> None:
    path_sizes = range(1, 4 if options.tiny else 21)

    def measure(problem: Planted, seed: int) -> list[float]:
        A, b, x = problem.draw(seed)
        given = torch.as_tensor(A, device=options.device), b, problem.loss
        seconds, fit = timed(solve, *given, intercept=True)
        on_noise = solve(given[0], b - A @ x, problem.loss, intercept=True)
        path, _ = timed(solve_path, *given, n_nonzero=path_sizes, intercept=True)
        each = np.nan
        if seed < 3:  # Solves at wrong sizes are slower.
            each = sum(timed(solve, *given, n_nonzero=k, intercept=True)[0] for k in path_sizes)
        one, _ = timed(ours, problem, given[0], b)
        return [len(fit.support) == problem.k, len(on_noise.support) == 0, 1e3 * seconds, path / each, path / one]

    def row(name: str) -> list[Any]:
        runs = [measure(PLANTED[name].sized(options.tiny), seed) for seed in range(options.seeds)]
        found, none, *times = np.transpose(runs)
        return [name, int(found.sum()), int(none.sum()), *np.nanmedian(times, axis=1)]

    header = "Problem", "True size", "None on noise", "ms", "Path over its solves", "Path in solves at the true k"
    table(header, map(row, ("outliers", "cauchy", "scarce", "correlated", "few-rows")))
    table(("Noise", "True columns", "None on noise"), (_calibration(kind, options) for kind in noises.KINDS))


def _calibration(kind: str, options: Namespace) -> list[Any]:
    def count(truth: list[int]) -> int:
        draws = (
            noises.draw(kind, seed, bool(truth), columns=4 if options.tiny else 30) for seed in range(options.seeds)
        )
        fits = (solve(**given | {"A": torch.as_tensor(given["A"], device=options.device)}) for given in draws)
        return sum(fit.support.tolist() == truth for fit in fits)

    return [kind, count([0, 1, 2]), count([])]
