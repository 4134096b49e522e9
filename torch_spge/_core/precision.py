"""Products at the precision of their dtype, whatever the caller has turned on for training."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from . import private
from .settings import SharedSetting

# The entries of torch's table of float32 precisions that govern products. One that is "none" inherits from above.
_PARENTS = ("generic", "all"), ("cuda", "all"), ("mkldnn", "all")
_PRODUCTS = ("cuda", "matmul"), ("mkldnn", "matmul")


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32. With ten bits, a column whose mean is large loses its variation."""
    with ExitStack() as stack:
        stack.enter_context(without_tf32)
        for kind in {device.type, "cpu"}:
            if autocast_dtype(kind) is not None:
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def autocast_dtype(device_type: str) -> torch.dtype | None:
    """Return the dtype that autocast takes products in, or None if it is off."""
    is_on = torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)
    return torch.get_autocast_dtype(device_type) if is_on else None


def clear_autocast_cache() -> None:
    """Call this after writing to a parameter. Autocast keeps its copy of each until its outermost block ends."""
    if not torch.compiler.is_compiling():  # Older compilers cannot trace it, so a compiled step calls this at its end.
        torch.clear_autocast_cache()


@contextmanager
def _ieee_products() -> Iterator[None]:
    """Torch has an older setting beside its table, and raises on reading either if they differ. So both change."""
    if all(private.fp32_precision(*entry) in ("none", "ieee") for entry in _PRODUCTS):
        yield
        return
    table = _own_precisions()
    _set_precisions(dict.fromkeys(_PRODUCTS, "ieee"))
    older = torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        _set_precisions(table)


def _own_precisions() -> dict[tuple[str, str], str]:
    """Return the products' entries as they were set. Reading one gives what it inherits, so those above are cleared."""
    parents = {}
    try:
        for entry in _PARENTS:
            parents[entry] = private.fp32_precision(*entry)
            _set_precisions({entry: "none"})
        return {entry: private.fp32_precision(*entry) for entry in _PRODUCTS}
    finally:
        _set_precisions(parents)


def _set_precisions(table: dict[tuple[str, str], str]) -> None:
    for entry, precision in table.items():
        private.set_fp32_precision(*entry, precision)


@contextmanager
def _cudnn_disabled() -> Iterator[None]:
    """cuDNN takes TF32 by default, and that default cannot be set again. Without it a convolution is a product."""
    was_enabled = torch.backends.cudnn.enabled
    try:
        torch.backends.cudnn.enabled = False
        yield
    finally:
        torch.backends.cudnn.enabled = was_enabled


without_tf32 = SharedSetting(_ieee_products)
without_cudnn = SharedSetting(_cudnn_disabled)
