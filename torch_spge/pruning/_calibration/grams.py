"""The Gram of a layer: `rows.T @ rows` for each of its matrices, summed over the batches."""

import torch
from torch import Tensor, nn

from ..._core.precision import full_precision
from .._layers.find import Layer
from .calls import Call, Stop
from .uses import Use, not_finite, watching


def collect_grams(module: nn.Module, calls: list[Call], layers: list[Layer], stop_early: bool) -> dict[Layer, Tensor]:
    """Return the Grams of the layers that the calls reach, each as (matrices, in, in).

    With `stop_early`, each pass ends at the last of the layers.
    """
    grams: dict[Layer, Tensor] = {}

    def see(use: Use) -> None:
        _add(grams, use)
        if stop_early and use.layer is layers[-1]:
            raise Stop

    for call in calls:
        with watching(layers, call.mask, see):
            call.run(module)
    for layer, gram in grams.items():
        if not gram.isfinite().all():
            raise not_finite(layer)
    return grams


def _add(grams: dict[Layer, Tensor], use: Use) -> None:
    dtype = torch.promote_types(use.layer.weight.dtype, torch.float32)
    for portion in use.adapter.rows(use.inputs):
        if not any(rows.numel() for rows in portion):
            continue
        if use.layer not in grams:
            width = portion[0].shape[-1]
            grams[use.layer] = portion[0].new_zeros(use.adapter.count, width, width, dtype=dtype)
        parts = grams[use.layer].split([len(rows) for rows in portion])
        with full_precision(parts[0].device):
            for gram, rows in zip(parts, portion, strict=True):
                wide = rows.to(dtype)
                gram.baddbmm_(wide.mT, wide)
