"""Handling the wrappers that trainers and compilers put around models, optimizers and schedulers."""

import inspect
import re
from typing import Any

import torch

# DistributedDataParallel, AveragedModel, torch.compile and activation checkpointing add these to a parameter's name.
_ADDED_NAMES = re.compile(r"^(module\.|_orig_mod\.)+|_orig_mod\.|_checkpoint_wrapped_module\.")


def as_out(tensor: torch.Tensor) -> torch.Tensor | None:
    """Return what to pass as `out`. The compiler plans its own memory, and breaks its graph at a strided `out`."""
    return None if torch.compiler.is_compiling() else tensor


def is_called_by_accelerate() -> bool:
    """Whether this call came through a scheduler that accelerate has prepared. That leaves no mark on what it wraps."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != "accelerate.scheduler":
        frame = frame.f_back
    return frame is not None


def unwrap(optimizer: Any) -> Any:
    """Return the optimizer inside a trainer's wrapper, such as Lightning's or Accelerate's."""
    while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = optimizer.optimizer
    return optimizer


def bare_name(name: str) -> str:
    """Return a parameter's name without the parts that torch's wrappers add."""
    return _ADDED_NAMES.sub("", name)
