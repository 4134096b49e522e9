"""What DTensor parameters and process groups need. On plain tensors and in one process each function does nothing."""

import math
import os
import sys
from collections.abc import Collection, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .devices import to_device


def is_sharded(tensor: Any) -> bool:
    """Whether `tensor` is a DTensor. Their module is slow to import, and none can exist before it is loaded."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def layout(tensor: Any) -> Any:
    """Return a key that tensors share when they are sharded alike."""
    return (tensor.device_mesh, tensor.placements) if is_sharded(tensor) else None


def local(tensor: Any) -> Tensor:
    """Return this rank's shard of `tensor`, sharing its memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def full_tensor(tensor: Any) -> Tensor:
    """Return all of `tensor` on every rank."""
    if not is_sharded(tensor):
        return tensor
    require_cpu_backend(tensor)
    return tensor.full_tensor()


def redistributed(tensor: Any, like: Any) -> Tensor:
    """Return a DTensor laid out as `like` is. One that holds partial sums is added up."""
    if not is_sharded(tensor) or layout(tensor) == layout(like):
        return tensor
    return tensor.redistribute(*layout(like))


def full_from_shard(part: Tensor, like: Any, summed: Collection[int] = ()) -> Tensor:
    """Return the full tensor of which `part` is this rank's shard, if it is sharded as `like` is.

    The `summed` axes have been added up over all ranks, and have length 1.
    """
    if not is_sharded(like):
        return part
    from torch.distributed.tensor import DTensor

    require_cpu_backend(like)
    shape = torch.Size(1 if axis in summed else length for axis, length in enumerate(like.shape))
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    placements = _replicated_along(summed, like)
    sharded = DTensor.from_local(part.contiguous(), like.device_mesh, placements, shape=shape, stride=strides)
    return sharded.full_tensor().to(part.device)


def distributed(tensor: Tensor, like: Any) -> Tensor:
    """Return a full `tensor` sharded as `like` is. It may broadcast to `like`, with as many axes."""
    if not is_sharded(like):
        return tensor
    from torch.distributed.tensor import distribute_tensor

    placements = _replicated_along([axis for axis in range(like.ndim) if tensor.shape[axis] != like.shape[axis]], like)
    return distribute_tensor(tensor.contiguous(), like.device_mesh, placements, src_data_rank=None)


def shard_of(tensor: Tensor, like: Any) -> Tensor:
    """Return the shard of a full `tensor` that matches this rank's shard of `like`."""
    return local(distributed(tensor, like)).to(tensor.device)


def all_reduce_(value: Tensor, like: Any, axes: Collection[int] | None = None) -> Tensor:
    """Add `value` up over the ranks that hold different shards of `like`, or only of these axes of it."""
    if is_sharded(like):
        require_cpu_backend(like)
        for dimension, axis in _sharded_axes(like).items():
            if axes is None or axis in axes:
                dist.all_reduce(value, dist.ReduceOp.SUM, like.device_mesh.get_group(dimension))
    return value


def gather_scalars(value: Tensor, like: Any) -> tuple[Tensor, int]:
    """Return the scalar `value` of each shard of `like`, in their order, and the index of this rank's among them."""
    count, index = 1, 0
    for dimension in _sharded_axes(like):
        size = like.device_mesh.size(dimension)
        count, index = count * size, index * size + like.device_mesh.get_local_rank(dimension)
    values = value.new_zeros(count)
    values[index] = value
    return all_reduce_(values, like), index


def mean_over_ranks(values: Sequence[Tensor], group: Any) -> Sequence[Tensor]:
    """Return the mean of each scalar over a process group, if there is one. Every rank gets the same bits."""
    if group is None or not values:
        return values
    device = values[-1].device
    stacked = torch.stack([to_device(value, device) for value in values])
    total = stacked.double() if stacked.is_cpu else stacked
    dist.all_reduce(total, group=group)
    return (total / dist.get_world_size(group)).unbind()


def gather_vectors(values: Tensor, group: Any) -> Tensor:
    """Return the vectors of all ranks of a process group as one, if there is a group. NaN pads the shorter ones."""
    if group is None:
        return values
    dist.all_reduce(longest := values.new_full((), len(values), dtype=torch.int64), dist.ReduceOp.MAX, group)
    own = torch.nn.functional.pad(values, (0, int(longest) - len(values)), value=math.nan)
    parts = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, own, group)
    return torch.cat(parts)


def rank_and_size(group: Any) -> tuple[int, int]:
    """Return this process's rank in a group and the group's size, or 0 and 1 without one."""
    return (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))


def require_group(group: Any) -> None:
    """Refuse a `process_group` argument that is neither None nor a group with this rank in it."""
    if not (group is None or (dist.is_available() and isinstance(group, dist.ProcessGroup))):
        raise ValueError(f"process_group must be a group with this rank in it, such as group.WORLD; got {group!r}")


def splits_blocks(tensor: Any, axis: int, length: int) -> bool:
    """Whether ranks may hold different parts of a block of `length` entries, counted from the start of this axis."""
    dimensions = [dimension for dimension, own in _sharded_axes(tensor).items() if own == axis]
    if not dimensions:
        return False
    parts = math.prod(tensor.device_mesh.size(dimension) for dimension in dimensions)
    if len(dimensions) > 1:
        return tensor.shape[axis] % (parts * length) != 0
    return math.ceil(tensor.shape[axis] / parts) % length != 0


def reshard(model: Any) -> None:
    """Give a model its shards back. FSDP2 leaves gathered copies in their place until the next backward pass."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or not isinstance(model, torch.nn.Module):
        return
    for module in model.modules():
        if isinstance(module, fsdp.FSDPModule):
            module.reshard()


def require_cpu_backend(tensor: Any) -> None:
    """Refuse shards that are offloaded to the CPU, if their process group has no backend for it."""
    if not (is_sharded(tensor) and tensor.is_cpu and tensor.device_mesh.device_type != "cpu"):
        return
    for dimension in _sharded_axes(tensor):
        backend = dist.get_backend_config(tensor.device_mesh.get_group(dimension))
        if "cpu:gloo" not in backend:
            raise ValueError(
                f"params are offloaded to the CPU, where their process group ({backend}) cannot add them up; "
                'call init_process_group("cpu:gloo,cuda:nccl"), or leave out CPUOffloadPolicy'
            )


def _sharded_axes(tensor: Any) -> dict[int, int]:
    """Return the axis of `tensor` that each dimension of its mesh shards, for those that shard one."""
    placements = tensor.placements if is_sharded(tensor) else ()
    return {dimension: placement.dim for dimension, placement in enumerate(placements) if hasattr(placement, "dim")}


def _replicated_along(axes: Collection[int], like: Any) -> list[Any]:
    """Return the placements of `like`, but with these axes replicated."""
    from torch.distributed.tensor import Replicate

    return [Replicate() if getattr(placement, "dim", None) in axes else placement for placement in like.placements]


def is_first_rank() -> bool:
    """Whether this process is the one that logs and shows progress. Without a group, the environment decides."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank() == 0
    rank = os.environ.get("RANK", "")  # Launchers set WORLD_SIZE too. Alone it may be any rank, such as LoRA's.
    return not ("WORLD_SIZE" in os.environ and rank.isdecimal() and int(rank) > 0)
