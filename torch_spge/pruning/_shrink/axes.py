"""What an operation does along a tensor's axes, which are counted from the end."""

import math
import re

import torch
from torch import Tensor

from .._operations import Operation


def input_and_axis(operation: Operation) -> tuple[Tensor | None, int]:
    """Return the activation in a call of a layer or a norm, and the axis on which that expects the units."""
    name, operands = operation.name, operation.operands
    if name == "linear":
        return operands[0], -1
    if name == "addmm":
        return operands[1], -1
    if convolution := re.fullmatch(r"conv(?:_transpose)?(\d)d", name):
        return operands[0], -1 - int(convolution[1])
    if name in ("batch_norm", "instance_norm", "prelu"):
        return operands[0], 1 - operands[0].ndim
    return None, 0


def pads_with_zeros(operation: Operation) -> bool:
    """Whether the operation pads with zeros, so that a constant input gives an output that varies with the position."""
    name = operation.name
    if name == "pad":
        # Its pad widths are not checked, since they may be zero for this input size alone.
        return operation.argument(2, "mode", "constant") == "constant"
    if not name.startswith(("conv", "avg_pool")):
        return False
    padding = operation.argument(4 if name.startswith("conv") else 3, "padding", 0)
    if isinstance(padding, str):
        return padding == "same" and operation.operands[1].shape[2:].numel() > 1
    is_uneven = "transpose" in name or (name.startswith("avg") and bool(operation.argument(6, "divisor_override")))
    return is_uneven or any([padding] if isinstance(padding, int) else padding)


def from_end(axis: int, tensor: Tensor) -> int:
    return axis - tensor.ndim if axis >= 0 else axis


def slice_along(tensor: Tensor, axis: int) -> Tensor:
    """Return the 1-D slice along an axis, at index 0 of all the other axes."""
    return tensor.movedim(axis, -1)[(0,) * (tensor.ndim - 1)]


def only_varying_axis(indices: Tensor) -> tuple[int, Tensor] | None:
    """Return the axis along which `indices` vary, and their 1-D slice along it. None unless there is exactly one."""
    for axis in range(-indices.ndim, 0) if indices.numel() else ():
        line = slice_along(indices, axis)
        if (line != line[0]).any():
            return (axis, line.long().cpu()) if (indices.movedim(axis, -1) == line).all() else None
    return None


def varies_along(tensor: Tensor, axis: int) -> bool:
    """Whether the tensor has distinct entries along an axis, and is not just broadcast along it."""
    is_repeated = tensor.layout == torch.strided and tensor.ndim >= -axis and not tensor.stride(axis)
    return tensor.ndim >= -axis and tensor.shape[axis] > 1 and not is_repeated


def head_indices(indices: Tensor, count: int) -> tuple[int, Tensor] | None:
    """Recognise a reshape of `count` units into attention heads, from the unit `indices` in the reshaped tensor.

    Return the axis of the heads and the indices as (heads, units in each), or None unless the indices lie in order
    along two or three axes. The last of those axes runs within a head. With three, another one separates fused queries,
    keys and values.
    """
    axes = [axis for axis in range(-indices.ndim, 0) if indices.numel() and slice_along(indices, axis).diff().any()]
    shape = [size if axis in axes else 1 for axis, size in enumerate(indices.shape, -indices.ndim)]
    if len(axes) not in (2, 3) or math.prod(shape) != count:
        return None
    in_order = torch.arange(count, device="cpu").view(shape)
    if not (indices == in_order.to(indices.device)).all():
        return None
    axis = max(reversed(axes[:-1]), key=lambda axis: (shape[axis] != 3, shape[axis]))
    return axis, in_order.movedim(axis, 0).flatten(1)
