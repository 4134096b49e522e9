"""The paper's Examples 1 to 3, by SPG and SPGE as written, untuned and by solve."""

import argparse
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from examples.benchmarks.optimizer.untuned import fit
from examples.benchmarks.tools.harness import save, table, timed
from torch_spge import SPGE, MuScheduler, losses, solve

SIZES = {2: ((60, 120, 12), (80, 160, 16), (100, 200, 20)), 3: ((500, 100, 20), (1000, 200, 40), (2000, 400, 80))}
METHODS = {"SPG": 0.0, "SPGE": "fista"}
FIELDS = ("Error", "Objective", "mu", "Seconds")


@dataclass
class Example:
    """A problem in the box [0, upper], with the paper's settings for it."""

    A: Tensor
    b: Tensor
    truth: Tensor
    loss: losses.SmoothedLoss
    upper: float
    x0: Tensor
    lam: float
    v: float
    L: float
    mu0: float
    mu_min: float = 1e-3
    restart: int | None = 500

    def error(self, x: Tensor) -> float:
        return float((x - self.truth).norm() / self.truth.norm())

    def run(self, momentum: str | float, max_iter: int, while_right: bool = False) -> tuple[Tensor, np.ndarray]:
        """Return the last x, and the `FIELDS` after each step. The clock leaves out the measuring.

        `while_right` ends the run once it has deleted a true coefficient, which under these settings never returns.
        """
        x, history, seconds = self.x0.clone().requires_grad_(), [], 0.0
        options: dict[str, Any] = {"lam": self.lam, "v": self.v, "momentum": momentum, "restart": self.restart}
        optimizer = SPGE([x], 1 / self.L, bounds=(0, self.upper), **options)
        scheduler = MuScheduler(optimizer, self.loss, mu0=self.mu0, kappa=0.5, mu_min=self.mu_min)

        def closure() -> None:
            optimizer.zero_grad()
            self.loss(self.A @ x, self.b).backward()

        while not scheduler.done and len(history) < max_iter:
            start = time.perf_counter()
            optimizer.step(closure)
            scheduler.step(self.loss(self.A @ x.detach(), self.b))
            seconds += time.perf_counter() - start
            history.append((self.error(x.detach()), self.objective(x.detach()), scheduler.mu, seconds))
            if while_right and not x[self.truth != 0].all():
                break
        return x.detach(), np.array(history)

    def untuned(self, k: int) -> tuple[Tensor, int, float]:
        """Return the x of SPGE with only the size and the box, the calls of its closure, and the seconds."""
        model = nn.Linear(len(self.truth), 1, bias=False, dtype=torch.float64)
        seconds, calls = timed(fit, model, self.A, self.b, self.loss, k, bounds=(0, self.upper))
        return model.weight.detach()[0], calls, seconds

    def objective(self, x: Tensor) -> float:
        return float(self.loss.unsmoothed(self.A @ x, self.b)) + self.lam * int(x.count_nonzero())


def first(lam: float, v: float) -> Example:
    A, b, truth, x0 = (torch.tensor(data, dtype=torch.float64) for data in ([[1, 1]], [1], [1, 0], [1, 0.8]))
    return Example(A, b, truth, losses.L1Loss(), 1, x0, lam, v, L=2**0.5, mu0=0.1, restart=None)


def draw(number: int, m: int, n: int, k: int, seed: int) -> Example:
    """Return Example 2 or 3. The paper does not give its generators, so these are assumptions."""
    rng, truth = np.random.default_rng(seed), torch.zeros(n, dtype=torch.float64)
    A = torch.tensor(np.linalg.qr(rng.normal(size=(n, m)))[0].T if number == 2 else rng.normal(size=(m, n)))
    truth[rng.choice(n, k, replace=False)] = torch.tensor(rng.uniform(*((2, 10) if number == 2 else (0.1, 1)), k))
    b, slope = A @ truth + torch.tensor(rng.normal(0, 0.01, m)), float(A.abs().sum(1).max())
    if number == 2:
        return Example(A, b, truth, losses.L1Loss(), 10, truth * 0 + 1.97, 18.8, min(18.8 / slope, 10), L=2, mu0=50)
    # The paper tries lam / slope from 0.001 to 0.1.
    return Example(A, b.relu(), truth, losses.CensoredLoss(), 1, truth * 0 + 0.1, 0.01 * slope, 0.01, 1.5, 1, 0.01)


def gain(histories: list[np.ndarray]) -> np.ndarray:
    """Return SPG's iterations and seconds over SPGE's, to come within 0.1% of the worse final objective."""
    goal = 1.001 * max(history[-1, 1] for history in histories)
    places = [int(np.argmax(history[:, 1] <= goal)) for history in histories]
    return np.divide(*[(place + 1, history[place, 3]) for place, history in zip(places, histories, strict=True)])


def plot(number: int, histories: list[np.ndarray], fit_error: float, title: str, folder: Path) -> None:
    figure = Figure((11, 3.3), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, 3)):
        for name, history, style in zip(METHODS, histories, ("-", "--"), strict=True):
            axes.plot(np.arange(1, len(history) + 1), history[:, column], style, label=name)
        axes.set(
            xlabel="Iteration",
            title=FIELDS[column],
            xscale="log",
            yscale="linear" if number == 1 and column < 2 else "log",
        )
    figure.axes[0].axhline(fit_error, color="grey", linestyle=":", label="solve")
    figure.axes[0].legend()
    figure.suptitle(f"Example {number}: {title}")
    save(figure, folder, f"paper{number}")


def example_one(options: argparse.Namespace) -> None:
    def row(lam: float, v: float) -> list[Any]:
        example = first(lam, v)
        ends = [(x, len(history)) for x, history in (example.run(m, options.max_iter) for m in METHODS.values())]
        untuned = min((example.untuned(k)[0] for k in range(3)), key=example.objective)  # It takes a size, and no lam.
        solved = solve(example.A, example.b, lam=lam, bounds=(0, 1)).x
        points = [f"({x[0]:.2g}, {x[1]:.2g})" for x in (ends[0][0], ends[1][0], untuned, solved)]
        return [lam, v, *points, ends[0][1], ends[1][1]]

    cases = (0.7, 0.4), (0.8, 0.5), (0.9, 0.6), (1, 0.7), (1, 0.5), (1, 0.3), (1.2, 0.8), (1.3, 0.9), (1.4, 1)
    header = "lam", "v", "SPG", "SPGE", "Untuned", "solve", "SPG's iterations", "SPGE's iterations"
    table(header, (row(*case) for case in cases))
    example = first(*cases[0])
    found = solve(example.A, example.b, lam=example.lam, bounds=(0, 1)).x.sort(descending=True).values
    histories = [example.run(momentum, options.max_iter)[1] for momentum in METHODS.values()]
    plot(1, histories, example.error(found), "lam = 0.7, v = 0.4", options.out)


def planted_example(number: int, options: argparse.Namespace) -> None:
    plots = []

    def rows() -> Iterator[list[Any]]:
        for m, n, k in SIZES[number]:
            results: dict[str, list[Any]] = {name: [] for name in (*METHODS, "Untuned", "solve")}
            gains = []
            for seed in range(options.seeds):
                example = draw(number, m, n, k, seed)
                seconds, best = timed(solve, example.A, example.b, example.loss, n_nonzero=k, bounds=(0, example.upper))
                ends = {"Untuned": example.untuned(k), "solve": (best.x, best.n_iter, seconds)}
                if seed < options.runs:
                    runs = {name: example.run(momentum, options.max_iter) for name, momentum in METHODS.items()}
                    ends |= {name: (x, len(history), history[-1, 3]) for name, (x, history) in runs.items()}
                    gains.append(gain(histories := [history for _, history in runs.values()]))
                    plots.append((histories, example.error(best.x), f"{m} x {n}, {k} nonzeros, seed {seed}"))
                for name, (x, *cost) in ends.items():
                    results[name].append(((x != 0).equal(example.truth != 0), example.error(x), *cost))
            for name, result in results.items():
                exact, errors, iterations, times = np.transpose(result)
                over = np.median(gains, 0) if name == "SPGE" else (None, None)
                counts = f"{exact.sum():.0f} of {len(exact)}"
                yield [
                    f"{m} x {n}, {k}",
                    name,
                    counts,
                    f"{errors.mean():.1e}",
                    np.median(iterations),
                    np.median(times),
                    *over,
                ]

    table(
        ("Size", "Method", "Exact", "Mean error", "Iterations", "Seconds", "Gain in iterations", "Gain in time"), rows()
    )
    print("\nFor the untuned optimizer, iterations are calls of the closure.")
    plot(number, *plots[-1], options.out)


def by_the_papers_rule(options: argparse.Namespace) -> None:
    """Example 2 as the paper reports it: only the runs that found the support, and success as a share of entries."""

    def row(m: int, n: int, k: int, name: str) -> list[Any]:
        scores = []
        for seed in range(options.trials):
            example = draw(2, m, n, k, seed)
            x = (
                example.untuned(k)[0]
                if name == "Untuned"
                else example.run("fista", options.max_iter, while_right=True)[0]
            )
            if (x != 0).equal(example.truth != 0):
                scores.append((example.error(x), float(((x - example.truth).abs() <= 0.01).double().mean())))
        return [
            f"{m} x {n}, {k}",
            name,
            f"{len(scores)} of {options.trials}",
            *(np.mean(scores, 0) if scores else [None] * 2),
        ]

    rows = (row(*size, name) for size in SIZES[2] for name in ("SPGE", "Untuned"))
    table(("Size", "Method", "Found the support", "Error of those", "Their entries within 0.01"), rows)


def paper(options: argparse.Namespace) -> None:
    # SPG and SPGE are slow, so they run on only the first few seeds. The paper's own rule discards most of its trials.
    runs, trials, max_iter = (1, 1, 170) if options.tiny else (5, 100, 10_000)
    options = argparse.Namespace(**vars(options), runs=runs, trials=trials, max_iter=max_iter)
    # The paper's settings end some runs at zero or below v, which the tables show.
    warnings.filterwarnings("ignore", ".*ContinuationScheduler needs none of these settings")
    print("\n### Example 1")
    example_one(options)
    for number in SIZES:
        print(f"\n### Example {number}")
        planted_example(number, options)
    print("\n### Example 2, by the paper's rule")
    by_the_papers_rule(options)
