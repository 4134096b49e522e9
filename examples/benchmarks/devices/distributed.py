"""Two one-thread ranks against one, on the CPU or with a GPU each, and the traffic between them."""

from argparse import Namespace
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist

from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.tools.ranks import local_ranks, obstacle
from examples.large_solve import make_rows
from torch_spge import solve

COLUMNS = 500
COLLECTIVES = "all_reduce", "broadcast", "all_gather_object", "broadcast_object_list"


def ranks(options: Namespace) -> None:
    def row(rows: int, loss: str) -> list[Any]:
        alone, passes, *_ = submit(_solve, rows, loss, False, options.device)[0].result()
        (shared, _, *traffic), _ = (future.result() for future in submit(_solve, rows, loss, True, options.device))
        return [loss, f"{rows:,}", alone, passes, shared, alone / shared, *traffic]

    if reason := obstacle(2, options.device):
        print(f"Skipping: {reason}.")
        return
    with local_ranks(2, timeout=600, device=options.device) as submit:
        heights = (1000,) if options.tiny else (100_000, 1_000_000)
        cases = ((rows, loss) for loss in ("l1", "squared") for rows in heights)
        header = "Loss", "Rows", "One rank, s", "In passes", "Two ranks, s", "Speed-up", "Collectives", "MB a rank"
        table(header, (row(*case) for case in cases))


def _solve(rows: int, loss: str, shared: bool, device: str) -> tuple[float, float, int, float] | None:
    """Return a solve's seconds, passes over A, collectives and megabytes: by both ranks, or by the first alone."""
    if dist.get_rank() and not shared:
        return None
    A, b, _ = make_rows(rows // (1 + shared), COLUMNS, dist.get_rank(), torch.device(device))
    options = {"n_nonzero": 20, "intercept": True, "process_group": dist.group.WORLD if shared else None}
    seconds, sent = float(np.median([timed(solve, A, b, loss, **options)[0] for _ in range(3)])), []

    def counted(collective: Any, value: Any, *args: Any, **options: Any) -> Any:
        sent.append(getattr(value, "nbytes", 0))
        return collective(value, *args, **options)

    with ExitStack() as stack:
        for name in COLLECTIVES:
            stack.enter_context(patch.object(dist, name, partial(counted, getattr(dist, name))))
        solve(A, b, loss, **options)
    return seconds, seconds / min(timed(torch.mv, A.T, b)[0] for _ in range(3)), len(sent), sum(sent) / 1e6
