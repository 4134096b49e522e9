"""The Gram of a layer: `X.T @ X` for the (samples, in) inputs X of each of its matrices, summed over the batches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor, nn

from ..._core.free_memory import free_memory
from ..._core.messages import by_reason
from ..._core.precision import full_precision
from .._layers.find import Layer
from .calls import Call, StopForward
from .uses import Use, UseObserver, not_finite

_COPIES = 4  # A solve holds at least this many copies of a Gram beside the Gram itself.


@dataclass(frozen=True)
class Gram:
    """A layer's Gram, which is the Hessian of SparseGPT up to a factor.

    Attributes:
        sums: `X.T @ X` for each matrix, as (matrices, in, in).
        samples: For each matrix, the number of rows of X that were not zero.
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
        """Add (stack, samples, in) inputs. `matrices` is `Use.matrices`, which says whose Gram each part belongs to."""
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


def undersampled_experts(layer: Layer, gram: Gram) -> list[str]:
    """Return a description of each of the layer's experts that got fewer tokens than it has inputs."""
    if layer.expert_key is None:
        return []
    if layer.adapter.holds_experts:
        counts = {f"{layer.name}[{index}]": samples for index, samples in enumerate(gram.samples.tolist())}
    else:
        counts = {layer.name: int(gram.samples[0])}
    return [f"{name} ({samples} tokens)" for name, samples in counts.items() if samples < layer.adapter.width]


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

    def on_use(use: Use) -> None:
        for rows in filter(Tensor.numel, use.product.rows()):
            if use.layer not in grams:
                grams[use.layer] = new_gram(use.layer, rows.device)
            grams[use.layer].add_(rows, use.matrices)
        if stop_early and use.layer is layers[-1]:
            raise StopForward

    for call in calls:
        with UseObserver(layers, call.padding, on_use):
            call.run(module)
    for layer, gram in grams.items():
        if not gram.sums.isfinite().all():
            raise not_finite(layer)
    return grams
