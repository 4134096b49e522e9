"""Putting the weights of different layers on one footing, so that they can compete.

Let s be the root mean square of a layer's latents, and g that of its gradients as Adam remembers them. A weight's score
is `|z| / s * sqrt(g * s)`: its size within its layer, times the root of how much that layer matters to the loss. When a
layer is scaled up and the next down, s grows as g shrinks, and neither part changes. So a score is a
magnitude over the layer's scale, `sqrt(s / g)`, and a layer's threshold is its scale times the one on the scores.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core import private
from ..._core.devices import to_device
from .._batch import Batch
from .._groups import Group

# Of a typical layer's `sqrt(g * s)`. Two layers that empty each other get no gradients, and so would never return.
_FLOOR = 0.25
_ROW = 1024  # The entries that one thread adds up at a time.


def norms(states: list[dict[str, Any]], batch: Batch, z: Tensor) -> Tensor:
    """Return the squared norms of each parameter's latents and of its root second moment, of shape (2, parameters).

    z holds the joined latents. The result is the same on any number of threads, so that ranks agree.
    """
    moments = batch.local([own["exp_avg_sq"] for own in states])
    sums = map(_sum, moments) if z.is_cpu else private.foreach_norm(moments, 1)  # The CPU's 1-norm is slow.
    table = torch.stack([*private.foreach_norm(batch.split(z)), *sums]).view(2, -1)
    table[0].square_()
    return batch.total(table)


def scales(squares: list[Tensor], members: list[tuple[Group, Tensor, int]]) -> Tensor:
    """Return each parameter's `sqrt(s / g)`, divided by their geometric mean over the weights.

    Args:
        squares: The `norms` of each batch.
        members: The group of each parameter, itself, and its count of steps.
    """
    table = torch.cat([to_device(own, squares[0].device) for own in squares], 1)
    sizes = [param.numel() for _, param, _ in members]
    corrected = [param.numel() * (1 - group["betas"][1] ** steps) for group, param, steps in members]
    counts = to_device(torch.tensor([sizes, corrected], dtype=table.dtype, device="cpu"), table.device)
    logs = (table / counts).log_().mul_(0.5)
    importance = _around_typical(logs.sum(0).mul_(0.5), counts[0]).clamp_(min=math.log(_FLOOR))
    return _around_typical(logs[0] - importance, counts[0]).exp_()


def _sum(values: Tensor) -> Tensor:
    """Sum by rows, since threads share out the rows of a matrix, but would split a single sum."""
    rows, rest = values.flatten().split([values.numel() // _ROW * _ROW, values.numel() % _ROW])
    return values.new_full((), rows.view(-1, _ROW).sum(1).numpy().sum() + rest.numpy().sum())


def _around_typical(logs: Tensor, sizes: Tensor) -> Tensor:
    """Subtract the mean over the weights. A layer that is all zero, or has had no gradient, counts as typical."""
    logs = logs.nan_to_num(math.nan, math.nan, math.nan)
    return (logs - (logs * sizes).nansum() / (logs * 0 + sizes).nansum()).nan_to_num_(0.0)
