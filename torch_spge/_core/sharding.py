"""What DTensor parameters and process groups need. On plain tensors and in one process each function does nothing."""

import sys
from typing import Any

import torch.distributed as dist
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    """Whether `tensor` is a DTensor. Their module is slow to import, and none can exist before it is loaded."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def layout(tensor: Any) -> Any:
    """Return a key that tensors share when they are sharded alike."""
    return (tensor.device_mesh, tensor.placements) if is_sharded(tensor) else None


def local(tensor: Any) -> Tensor:
    """Return this rank's part of `tensor`, sharing its memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """Return all of `tensor` on every rank."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def assemble(part: Tensor, like: Any) -> Tensor:
    """Return the whole tensor of which `part` is this rank's part, if it is sharded as `like` is."""
    if not is_sharded(like):
        return part
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(part, *layout(like), shape=like.shape, stride=like.stride()).full_tensor()


def spread(tensor: Tensor, like: Any) -> Tensor:
    """Return a whole `tensor` sharded as `like` is."""
    if not is_sharded(like):
        return tensor
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(tensor.contiguous(), *layout(like), src_data_rank=None)


def share(tensor: Tensor, like: Any) -> Tensor:
    """Return the part of a whole `tensor` that matches this rank's part of `like`."""
    return local(spread(tensor, like))


def reduce_(value: Tensor, like: Any, operation: str = "SUM") -> Tensor:
    """Combine `value` over the ranks that hold different parts of `like`."""
    if is_sharded(like):
        for dimension, placement in enumerate(like.placements):
            if not placement.is_replicate():
                dist.all_reduce(value, getattr(dist.ReduceOp, operation), like.device_mesh.get_group(dimension))
    return value


def is_first_rank() -> bool:
    """Whether this process is the one that logs and shows progress."""
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
