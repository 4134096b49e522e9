"""Timing, tables and plots, shared by the benchmarks and the examples."""

import os
import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure


def timed(call: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    """Return a call's seconds and its result. An accelerator is synchronised before each reading of the clock."""
    _synchronise()
    start = time.perf_counter()
    result = call(*args, **options)
    _synchronise()
    return time.perf_counter() - start, result


@torch.no_grad()
def milliseconds(calls: list[Callable[[], Any]], repeats: int = 9) -> list[float]:
    """Return each call's median time. They take turns, so that a busy machine slows all alike."""
    rounds = [[1000 * timed(call)[0] for call in calls] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def megabytes(model: torch.nn.Module) -> float:
    return sum(param.nbytes for param in model.parameters()) / 1e6


def peak_memory(device: str, call: Callable[..., Any], *args: Any, **options: Any) -> int:
    """Return the most bytes that a call holds in tensors at once, beyond those that existed before it."""
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call(*args, **options)
        return torch.cuda.max_memory_allocated() - before
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # The profiler's own lines would break up the table.
    with torch.profiler.profile(profile_memory=True) as profile:
        call(*args, **options)
    changes = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return int(np.cumsum([0, *(event.nbytes() for event in sorted(changes, key=lambda e: e.start_ns()))]).max())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    """Print a Markdown table as its rows arrive, and return them."""
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    seen = []
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
        seen.append(row)
    return seen


def save(figure: Figure, folder: Path, name: str) -> None:
    """Write a figure as a PNG."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"\nDrew {folder / name}.png")


def has_text(options: Namespace) -> bool:
    """Whether --data holds WikiText-2. If not, say that the benchmark is skipped."""
    found = bool(options.data) and all((options.data / f"wikitext2_{part}.txt").exists() for part in ("valid", "test"))
    if not found:
        print("Skipping: this needs --data with wikitext2_valid.txt and wikitext2_test.txt.")
    return found


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _synchronise() -> None:
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
