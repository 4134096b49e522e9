"""What a GPU would pay for, counted without one; and with one, its times beside the CPU's."""

import platform
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from examples.benchmarks.problems.genotypes import HUGE, LOSSES, Genotypes
from examples.benchmarks.tools.counting import counting
from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.tools.pretend_gpu import GPU, PretendGpu
from torch_spge import Solution, solve_cv
from torch_spge._core.free_memory import free_memory
from torch_spge.regression._data.arrays import from_numpy
from torch_spge.regression._data.dense import DenseMatrix

_COUNTS = "Exact", "Bytes moved over A's", "Trips over the bus", "Launches", "Waits"


def bill(options: Namespace) -> None:
    problem = Genotypes(10_000, 50_000, 20).sized(options.tiny)
    narrow = problem.table()
    A = narrow.astype(np.float32)

    def rows() -> Iterator[list[Any]]:
        for loss in LOSSES:
            yield [loss, *_bill(problem, A, partial(problem.solve, b=problem.target(A, loss), loss=loss))]
        b = problem.target(A)
        plain, validated = partial(problem.solve, b=b), partial(solve_cv, b=b, loss="squared", intercept=True)
        yield ["solve_cv", *_bill(problem, A, validated)]
        yield ["squared, int8", *_bill(problem, narrow, plain)]
        yield ["squared, streamed", *_bill(problem, A, plain, is_streamed=True)]
        yield ["solve_cv, streamed", *_bill(problem, A, validated, is_streamed=True)]

    table((f"Counts on {problem.rows:,} x {problem.columns:,}", *_COUNTS), rows())


def bill_at_scale(options: Namespace) -> None:
    problem = HUGE.sized(options.tiny)
    with problem.mapped(options.out, np.float32) as A:
        if A is not None:
            call, ways = partial(problem.solve, b=problem.target(A)), {"squared": False, "squared, streamed": True}
            rows = ([name, *_bill(problem, A, call, is_streamed)] for name, is_streamed in ways.items())
            table((f"Counts on {problem.rows:,} x {problem.columns:,}", *_COUNTS), rows)


def gpu(options: Namespace) -> None:
    if not torch.cuda.is_available():
        print("Skipping: torch finds no GPU.")
        return
    device = torch.device("cuda" if options.device == "cpu" else options.device)
    problem, repeats = Genotypes(20_000, 50_000, 40).sized(options.tiny), 1 if options.tiny else 3
    narrow = problem.table()
    A = narrow.astype(np.float32)
    print(
        f"torch_spge {version('torch_spge')}, torch {torch.__version__}, {torch.cuda.get_device_name(device)}, and "
        f"{torch.get_num_threads()} threads of {platform.processor() or platform.machine()}. A is {problem.rows:,} x "
        f"{problem.columns:,}. Please send us this line and the tables."
    )

    def row(name: str, A: np.ndarray, call: Callable[..., Solution]) -> list[Any]:
        there = from_numpy(A).to(device)
        ways = [partial(call, A), partial(call, there), partial(call, A, device=device)]
        ways.append(partial(_streamed, call, A, device))
        times, fits = zip(*(timed(way) for _ in range(repeats) for way in ways), strict=True)
        seconds = np.median(np.reshape(times, (repeats, -1)), axis=0)
        return [name, *seconds, seconds[0] / seconds[1], all(fit.selected == fits[0].selected for fit in fits)]

    def rows() -> Iterator[list[Any]]:
        for loss in LOSSES:
            yield row(loss, A, partial(problem.solve, b=problem.target(A, loss), loss=loss))
        yield row("squared, int8", narrow, partial(problem.solve, b=problem.target(A)))
        yield row("solve_cv", A, partial(solve_cv, b=problem.target(A), loss="squared", intercept=True))

    table(("Seconds", "CPU", "A on the GPU", "A sent", "A streamed", "CPU over GPU", "Same columns"), rows())
    huge = HUGE.sized(options.tiny)
    if free_memory(device) > 6 * huge.rows * huge.columns:
        table((f"{huge.rows:,} x {huge.columns:,} on the GPU", "Loss", "Exact", "Seconds"), _on_card(huge, device))


def _on_card(problem: Genotypes, device: torch.device) -> Iterator[list[Any]]:
    """Time solves on a table that is drawn on the GPU."""
    torch.manual_seed(0)
    narrow = torch.randint(3, (problem.rows, problem.columns), dtype=torch.int8, device=device)
    b = problem.target(narrow)
    for A, loss in product((narrow.float(), narrow), ("squared", "l1")):
        times, fits = zip(*(timed(problem.solve, A, b, loss) for _ in range(3)), strict=True)
        yield [str(A.dtype).removeprefix("torch."), loss, problem.is_found(fits[0]), float(np.median(times))]


def _streamed(call: Callable[..., Solution], A: np.ndarray, device: torch.device) -> Solution:
    """Solve as if A were larger than any card."""
    with patch.object(DenseMatrix, "nbytes", 2**60):
        return call(A, device=device)


def _bill(problem: Genotypes, A: np.ndarray, call: Callable[..., Solution], is_streamed: bool = False) -> list[Any]:
    """Return the counts of a call on an A that lies on the GPU, or is streamed through it."""
    with PretendGpu().card() as card, counting(card) as counts:
        fit = _streamed(call, A, GPU) if is_streamed else call(card.mark(from_numpy(A)))
    return [
        problem.is_found(fit),
        counts.moved / A.nbytes,
        round(counts.sent / A.nbytes, 2),
        counts.launches,
        counts.reads,
    ]
