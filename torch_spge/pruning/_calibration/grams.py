"""The Gram of a layer: `rows.T @ rows` for each of its matrices, summed over the batches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor, nn

from ..._core.free_memory import free_memory
from ..._core.messages import by_reason
from ..._core.precision import full_precision
from .._layers.find import Layer
from .calls import Call, Stop
from .uses import Use, Watcher, not_finite

_COPIES = 4  # Of a Gram, that a solve holds beside it at the least.


@dataclass(frozen=True)
class Gram:
    """A layer's Gram.

    Attributes:
        sums: (matrices, in, in).
        samples: For each matrix, the number of rows that were not zero.
    """

    sums: Tensor
    samples: Tensor

    @classmethod
    def empty(cls, layer: Layer, device: torch.device) -> "Gram":
        count, width = layer.adapter.count, layer.adapter.width
        dtype = torch.promote_types(layer.weight.dtype, torch.float32)
        sums = torch.zeros(count, width, width, dtype=dtype, device=device)
        return cls(sums, sums.new_zeros(count, dtype=torch.long))

    def add_(self, rows: Tensor, matrices: Tensor) -> None:
        """Add (stack, rows, in) rows, for the matrices of a `Use`."""
        rows, count = rows.to(self.sums.dtype), len(self.sums)
        with full_precision(rows.device):
            if len(matrices) == count and (matrices == torch.arange(count, device=matrices.device)[:, None]).all():
                self.sums.baddbmm_(rows.mT, rows)
                self.samples.add_(rows.any(2).sum(1))
                return
            for matrix in matrices.unique().tolist():
                own = rows[(matrices == matrix).any(1)].flatten(0, 1)
                self.sums[matrix].addmm_(own.T, own)
                self.samples[matrix] += own.any(1).sum()


NewGram = Callable[[Layer, torch.device], Gram]


def check_memory(layers: list[Layer]) -> None:
    """Refuse the layers whose Gram and solve would not fit in their device's memory."""
    free, too_wide = cache(free_memory), {}
    for layer in layers:
        adapter, device = layer.adapter, torch.device("cpu") if layer.weight.is_meta else layer.weight.device
        copies = adapter.count + _COPIES * (1 if adapter.holds_experts else adapter.count)
        needed = copies * adapter.width**2 * max(layer.weight.element_size(), 4)
        if needed > free(device):
            sizes = f"{needed / 1e9:.3g} GB, and {device} has {free(device) / 1e9:.3g} GB free"
            too_wide[layer.name] = f"its {adapter.width:,} inputs need {sizes}"
    if too_wide:
        raise ValueError(
            f"prune_model cannot hold the Gram of the inputs of:{by_reason(too_wide)}\n"
            "Pass these in exclude, or train them sparse with AdaSPGE, which needs no Gram"
        )


def collect_grams(
    module: nn.Module, calls: list[Call], layers: list[Layer], stop_early: bool, new_gram: NewGram
) -> dict[Layer, Gram]:
    """Return the Grams of the layers that the calls reach. With `stop_early`, each pass ends at the last layer."""
    grams: dict[Layer, Gram] = {}

    def see(use: Use) -> None:
        for rows in filter(Tensor.numel, use.product.rows()):
            if use.layer not in grams:
                grams[use.layer] = new_gram(use.layer, rows.device)
            grams[use.layer].add_(rows, use.matrices)
        if stop_early and use.layer is layers[-1]:
            raise Stop

    for call in calls:
        with Watcher(layers, call.padding, see):
            call.run(module)
    for layer, gram in grams.items():
        if not gram.sums.isfinite().all():
            raise not_finite(layer)
    return grams
