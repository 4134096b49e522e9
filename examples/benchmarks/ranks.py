"""Processes on this machine that form a gloo group over loopback, for the benchmarks and the tests."""

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import torch.distributed as dist

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"  # The interface that gloo is held to.


@contextmanager
def local_ranks(size: int, timeout: float = 60) -> Iterator[Callable[..., list[Future]]]:
    """Yield a function that submits one call to each of `size` one-thread ranks."""
    with ExitStack() as stack:
        store = (Path(stack.enter_context(TemporaryDirectory())) / "store").as_uri()
        pools = [
            stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"), _join, (store, rank, size, timeout)))
            for rank in range(size)
        ]

        def submit(call: Callable[..., Any], *args: Any) -> list[Future]:
            return [pool.submit(call, *args) for pool in pools]

        yield submit


def _join(store: str, rank: int, size: int, timeout: float) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store, timedelta(seconds=timeout), size, rank)
