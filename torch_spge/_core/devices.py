"""Checking a device, and moving values to and from it with few waits."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def checked_device(device: Any) -> torch.device | None:
    """Return the device with its index, if one is given. It must be there, and have float64."""
    if device is None:
        return None
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except Exception as error:  # Each backend raises another type.
        gpus = [f"'cuda:{index}'" for index in range(torch.cuda.device_count())]
        way_out = f"pass None, 'cpu' or {' or '.join(gpus)}" if gpus else "torch finds no GPU, so pass None or 'cpu'"
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        reason = "torch knows no such type of device" if reason.startswith("Expected one of") else reason
        raise ValueError(f"device={device!r} cannot be used here ({reason}); {way_out}") from error


def tensors_on(device: torch.device, values: dict[str, Any]) -> dict[str, Any]:
    """Return the values that are tensors, moved to a device."""
    return {name: value.to(device) for name, value in values.items() if isinstance(value, Tensor)}


def to_floats(values: Sequence[Tensor]) -> list[float]:
    """Return scalars as Python floats, waiting once for each device and dtype. Apple's devices have no float64."""
    by_kind = defaultdict(list)
    for index, value in enumerate(values):
        by_kind[value.device, value.dtype].append(index)
    numbers: dict[int, float] = {}
    for indexs in by_kind.values():
        numbers.update(zip(indexs, torch.stack([values[index] for index in indexs]).tolist(), strict=True))
    return [float(numbers[index]) for index in range(len(values))]


def medians(values: Tensor) -> Tensor:
    """Return the lower medians along the last axis, leaving out NaN. A row of NaN alone gives NaN.

    On CUDA, `nanmedian` waits for the device, or with an axis is refused in deterministic mode.
    """
    if values.is_cpu and values.ndim == 1:
        return values.nanmedian()
    middle = (values.isnan().logical_not_().sum(-1, keepdim=True) - 1).clamp_(min=0) // 2
    return pad(values, (0, 1), value=torch.nan).sort().values.gather(-1, middle).squeeze(-1)


def widest_float(tensor: Tensor) -> torch.dtype:
    """Return float64 if the tensor's device has it, which Apple's do not."""
    return torch.float32 if tensor.is_mps else torch.float64


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Return `tensor` on `device`. The host does not wait for a copy of its own, where that is safe.

    Apple's devices may read the source after it has been freed.
    """
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")


def refuse_capture(owner: object) -> None:
    """Refuse a step inside the capture of a CUDA graph, which would replay its counters and rates as they are now."""
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"{type(owner).__name__}.step cannot be captured in a CUDA graph, which would freeze its step count and "
            "its rates; capture the forward and backward passes alone, and step outside the graph"
        )
