"""Processes on this machine that form a group over loopback, for the benchmarks and the tests."""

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

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"  # The interface that gloo and NCCL are held to.
BACKENDS = {"cpu": "gloo", "cuda": "nccl"}


def obstacle(size: int, device: str) -> str | None:
    """Return why this machine cannot run `size` ranks on a type of device, if there is a reason."""
    if device not in BACKENDS:
        return f"ranks run on 'cpu', or on 'cuda' with a GPU each (CUDA_VISIBLE_DEVICES says which); got {device!r}"
    if device == "cuda" and (count := torch.cuda.device_count()) < size:
        return f"{size} ranks on CUDA need a GPU each, and this machine has {count}"
    if device == "cuda" and not dist.is_nccl_available():
        return "ranks on CUDA need NCCL, which this build of PyTorch lacks"
    return None


@contextmanager
def local_ranks(size: int, timeout: float = 60, device: str = "cpu") -> Iterator[Callable[..., list[Future]]]:
    """Yield a function that submits one call to each of `size` one-thread ranks.

    With `device="cuda"` they talk by NCCL, and each has its own GPU as the current one.
    """
    if reason := obstacle(size, device):
        raise ValueError(reason)
    with ExitStack() as stack:
        store = (Path(stack.enter_context(TemporaryDirectory())) / "store").as_uri()
        pools = [
            stack.enter_context(
                ProcessPoolExecutor(1, get_context("spawn"), _join, (store, rank, size, timeout, device))
            )
            for rank in range(size)
        ]

        def submit(call: Callable[..., Any], *args: Any) -> list[Future]:
            return [pool.submit(call, *args) for pool in pools]

        yield submit


def _join(store: str, rank: int, size: int, timeout: float, device: str) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = os.environ["NCCL_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    if device == "cuda":
        torch.cuda.set_device(rank)
    dist.init_process_group(BACKENDS[device], store, timedelta(seconds=timeout), size, rank)
