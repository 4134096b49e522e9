"""How fast solve is: against its peers, against a pass over A, and as problems grow."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from matplotlib.figure import Figure

from examples.benchmarks.problems.planted import PLANTED, Planted, is_exact
from examples.benchmarks.tools.harness import peak_memory, save, table, timed
from examples.benchmarks.tools.peers import installed
from torch_spge import solve

AS_OFTEN = 0.1  # A peer is in the race if its share of exact supports is within this of ours.
SOLVERS = "solve", "OMP", "abess", "L0Learn", "quantes"


@dataclass
class Race:
    """The exact supports and the median milliseconds of each solver that ran on a problem."""

    problem: str
    seeds: int
    exact: dict[str, int]
    ms: dict[str, float]

    @property
    def rival(self) -> str | None:
        """The fastest peer that is right as often."""
        needed = self.exact["solve"] - AS_OFTEN * self.seeds
        peers = [solver for solver, exact in self.exact.items() if solver != "solve" and exact >= needed]
        return min(peers, key=self.ms.__getitem__, default=None)

    @property
    def speed(self) -> float | None:
        """The rival's time over ours."""
        return None if self.rival is None else self.ms[self.rival] / self.ms["solve"]


def ours(problem: Planted, A: Any, b: Any) -> torch.Tensor:
    return solve(A, b, problem.loss, n_nonzero=problem.k, intercept=True).x


def speed(options: Namespace) -> None:
    races = [_race(name, options) for name in options.problems or PLANTED]
    table(("Exact supports", *SOLVERS), ([race.problem, *map(race.exact.get, SOLVERS)] for race in races))
    table(
        ("Milliseconds", *SOLVERS, "Fastest as exact", "Speed over it"),
        ([race.problem, *map(race.ms.get, SOLVERS), race.rival or "none", race.speed] for race in races),
    )
    raced = [race for race in reversed(races) if race.rival]
    figure = Figure((7, 1.2 + 0.32 * len(raced)), layout="constrained")
    axes = figure.subplots()
    ratios = np.array([race.speed for race in raced])
    colours = ["tab:blue" if ratio > 1 else "tab:orange" for ratio in ratios]
    bars = axes.barh([f"{race.problem} ({race.rival})" for race in raced], ratios - 1, left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.1f}x" for ratio in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="Speed of solve over the fastest peer that is right as often")
    axes.set_xticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
    axes.set_xlim(min([0.2, *ratios / 2]), max([50, *ratios * 2]))
    save(figure, options.out, "speed")


def _race(name: str, options: Namespace) -> Race:
    problem = PLANTED[name].sized(options.tiny)
    names = ("quantes", "abess") if problem.loss == "l1" else ("OMP", "abess", "L0Learn")
    peers = installed(*names[: 2 if name == "large" else 3])
    times, hits = defaultdict(list), defaultdict(int)
    for seed in range(options.seeds):
        A, b, x = problem.draw(seed)
        calls = {
            key: (peer, np.asfortranarray(A) if key == "L0Learn" else A, b, problem.k) for key, peer in peers.items()
        }
        calls["solve"] = (ours, problem, *(torch.as_tensor(array, device=options.device) for array in (A, b)))
        for solver in list(calls)[:: 1 if seed % 2 else -1]:
            if seed == 0:
                timed(*calls[solver])
            seconds, found = timed(*calls[solver])
            times[solver].append(seconds)
            hits[solver] += is_exact(found, x)
    ms = {solver: 1e3 * float(np.median(seconds)) for solver, seconds in times.items()}
    return Race(name, options.seeds, dict(hits), ms)


def passes(options: Namespace) -> None:
    problem = PLANTED["large"].sized(options.tiny)
    source, target, _ = problem.draw(0)

    def rows() -> Iterator[list[Any]]:
        for dtype in (torch.float64, torch.float32):
            for layout in ("row-major", "column-major"):
                A, b = (torch.as_tensor(array, dtype=dtype, device=options.device) for array in (source, target))
                A = A if layout == "row-major" else A.T.contiguous().T
                product, whole = np.median(
                    [(timed(torch.mv, A.T, b)[0], timed(ours, problem, A, b)[0]) for _ in range(7)], 0
                )
                memory = peak_memory(options.device, ours, problem, A, b) / A.nbytes
                yield [str(dtype)[6:], layout, 1e3 * whole, whole / product, f"{memory:.0%}"]

    table(("dtype", "Layout", "ms", "In products with A's transpose", "Peak memory over A's"), rows())


def growth(options: Namespace) -> None:
    def measure(problem: Planted) -> np.ndarray:
        A, b = (torch.as_tensor(array, device=options.device) for array in problem.draw(0)[:2])
        seconds = np.median([timed(ours, problem, A, b)[0] for _ in range(5)])
        return np.array([seconds, peak_memory(options.device, ours, problem, A, b)])

    def rows() -> Iterator[list[Any]]:
        for noise in ("gauss", "outliers"):
            base = Planted(1000, 5000, 20, 0.5, noise).sized(options.tiny)
            unit = measure(base)
            yield [
                base.loss,
                *measure(replace(base, rows=10 * base.rows)) / unit,
                *measure(replace(base, columns=10 * base.columns)) / unit,
            ]

    table(("Loss", "10x rows: time", "10x rows: memory", "10x columns: time", "10x columns: memory"), rows())


def sparse(options: Namespace) -> None:
    rng = np.random.default_rng(0)
    m, n, k = (400, 1000, 3) if options.tiny else (20_000, 1_000_000, 20)
    places = rng.integers(m, size=10 * n, dtype=np.int32), np.arange(n, dtype=np.int32).repeat(10)
    A = scipy.sparse.csc_array((rng.normal(size=10 * n), places), (m, n))
    x = np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(0.5, 2, k)
    b, size = A @ x + rng.normal(0, 0.1, m), A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    if options.device != "cpu":
        A = torch.sparse_csc_tensor(A.indptr, A.indices, A.data, A.shape, device=options.device)

    def row(loss: str) -> list[Any]:
        seconds, fit = timed(solve, A, b, loss, n_nonzero=k, intercept=True)
        memory = peak_memory(options.device, solve, A, b, loss, n_nonzero=k, intercept=True)
        return [loss, is_exact(fit.x, x), seconds, size / 1e6, memory / 1e6]

    table(("Loss", "Exact", "Seconds", "A, MB", "Peak memory beyond A, MB"), map(row, ("squared", "l1")))
