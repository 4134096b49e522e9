"""Memory for temporary results on the CPU, which is used again at each call.

The C library gives large blocks back to the system as they are freed. Faulting their pages in again can take longer
than an optimizer's arithmetic. Other devices keep their blocks, and a compiler plans its own memory.
"""

import threading

import torch
from torch import Tensor

ENTRIES = 2**22  # The most entries that a buffer holds.
_MIN_ENTRIES = 2**17  # For a smaller result, finding the buffer costs more than it saves.
_buffers = threading.local()


def scratch(name: str, like: Tensor, dtype: torch.dtype | None = None) -> Tensor | None:
    """Return what to pass as `out` for a result in the shape of `like`. The next call with this name overwrites it."""
    if torch.compiler.is_compiling() or not (like.is_cpu and like.is_contiguous()):
        return None
    if not _MIN_ENTRIES <= like.numel() <= ENTRIES:
        return None
    if name not in vars(_buffers):
        # Its pages take no memory until they are written. A NumPy array is unaffected by inference mode.
        setattr(_buffers, name, torch.empty(ENTRIES, dtype=torch.float64, device="cpu").numpy())
    return torch.frombuffer(getattr(_buffers, name), dtype=dtype or like.dtype, count=like.numel()).view(like.shape)


def as_numbers(mask: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a mask as ones and zeros in scratch memory. The CPU's kernels are slow on bools beside floats."""
    mask, numbers = mask.view(torch.uint8), scratch("mask", mask, dtype)
    return mask.to(dtype) if numbers is None else numbers.copy_(mask)
