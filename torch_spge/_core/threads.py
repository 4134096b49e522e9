"""A limit on torch's threads that holds for the calling thread alone."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch

from . import private


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep this thread's operations on one core. In a build without OpenMP and MKL, nothing changes.

    `torch.set_num_threads` would also set the count of every thread that starts meanwhile, for good. The two libraries
    behind it keep a count for each thread, so they are called directly.
    """
    library = _torch_library()
    threads = torch.get_num_threads()  # A thread's first call sets its counts, which would undo the limit.
    with ExitStack() as restore:
        if hasattr(library, "omp_set_num_threads"):
            library.omp_set_num_threads(1)
            restore.callback(library.omp_set_num_threads, threads)
        if hasattr(library, "MKL_Set_Num_Threads_Local"):
            before = library.MKL_Set_Num_Threads_Local(1)
            restore.callback(library.MKL_Set_Num_Threads_Local, before)
        yield


@cache
def _torch_library() -> ctypes.CDLL:
    """Return torch's extension module, through which the libraries that it is linked to are found."""
    return ctypes.CDLL(private.extension_path())
