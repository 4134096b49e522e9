"""Seeing through what trainers wrap around models and optimizers."""

import re
from typing import Any

import torch

# From DistributedDataParallel and AveragedModel, torch.compile, and activation checkpointing.
_ADDED_NAMES = re.compile(r"^(module\.|_orig_mod\.)+|_orig_mod\.|_checkpoint_wrapped_module\.")


def unwrap(optimizer: Any) -> Any:
    """Return the optimizer inside a trainer's wrapper, such as Lightning's or Accelerate's."""
    while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = optimizer.optimizer
    return optimizer


def bare_name(name: str) -> str:
    """Return a parameter's name without the parts that torch's wrappers add."""
    return _ADDED_NAMES.sub("", name)
