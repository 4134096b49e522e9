"""Products at the precision of their dtype, whatever the caller has turned on for training."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32. With ten bits, a column whose mean is large loses its variation."""
    backend: Any = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
    before = backend.fp32_precision
    lowered = before in ("tf32", "bf16")
    try:
        if lowered:
            backend.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        if lowered:
            backend.fp32_precision = before
