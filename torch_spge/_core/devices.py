"""Bringing values back from a device, which makes the host wait."""

from collections.abc import Sequence

import torch
from torch import Tensor


def read(values: Sequence[Tensor]) -> list[float]:
    """Return scalars as Python floats, waiting for the device once."""
    if not values:
        return []
    device = next((value.device for value in values if not value.is_cpu), values[0].device)
    return torch.stack([value.to(device, torch.float64) for value in values]).tolist()
