"""The largest size whose dense systems fit in memory."""

import math
import os
import sys
from pathlib import Path

import torch

from .._problem.problem import Problem

_SQUARES = 16  # A search holds so many matrices of size by size at once, counting its larger pools.
_COPIES = 4  # It holds so many of those that grow with the outputs, and so many dense copies of a support's columns.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_memory(problem: Problem, k: int, name: str) -> None:
    """Refuse a size whose systems cannot fit in the device's memory, on all ranks. `name` says how it was asked for."""
    needed = _needed(problem, k)
    if needed < 8 * problem.costs.small_entries:
        return
    shortfall = problem.to_user.new_full((1,), -_available(problem.device))
    available = -float(problem.ranks.max_(shortfall))
    if needed > available:
        largest = next(size for size in range(k, -1, -1) if _needed(problem, size) <= available or not size)
        raise ValueError(
            f"{name} would need about {needed / 1e9:,.1f} GB for its dense systems, and {problem.device} has "
            f"{available / 1e9:,.1f} GB; ask for at most {largest:,} nonzeros"
        )


def _needed(problem: Problem, k: int) -> int:
    size = problem.terms.most_columns(min(k, problem.largest_size))
    stays_sparse = problem.design.stays_sparse(size) and not problem.family.targets.couple_rows
    rows = 0 if stays_sparse else problem.rows.count // problem.ranks.size
    # Moves have a square for each output, of which they hold few at once. A refit's is wider if it couples them.
    squares = _SQUARES + _COPIES * (problem.outputs * problem.coupled_outputs - 1)
    return 8 * size * (squares * size + _COPIES * rows)


def _available(device: torch.device) -> float:
    """Return the bytes that this process could use at best, or infinity where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if os.access(path, os.R_OK)]
    return min(limit for limit in [*limits, *(int(text) for text in texts if text.isdigit())] if limit > 0)
