"""Looking at a sparse model, and storing its weights as sparse tensors."""

import copy
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._core import sharding
from ._layers.find import find_layers


def masks(model: nn.Module) -> dict[str, Tensor]:
    """Return a mask, true at the nonzeros, for each linear or convolution weight, by its parameter's name."""
    return {layer.name: sharding.whole(layer.weight.detach()).to_dense() != 0 for layer in find_layers(model)}


@dataclass(repr=False)
class Report:
    """The zeros of each layer. Printing it gives a table.

    Attributes:
        layers: Each weight's shape and number of nonzeros, by name.
    """

    layers: dict[str, tuple[torch.Size, int]]

    @property
    def sparsity(self) -> float:
        """The share of zeros over all the layers."""
        size, nonzeros = self._totals()
        return 1 - nonzeros / size if size else 0.0

    def __repr__(self) -> str:
        rows = [["layer", "shape", "weights", "nonzeros", "zeros"]]
        for name, (shape, nonzeros) in self.layers.items():
            rows.append([name, " x ".join(map(str, shape)), *_counts(shape.numel(), nonzeros)])
        rows.append(["total", "", *_counts(*self._totals())])
        name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join("  ".join([name.ljust(name_width), *map(str.rjust, rest, widths)]) for name, *rest in rows)

    def _totals(self) -> tuple[int, int]:
        """Return the numbers of weights and of nonzeros."""
        layers = self.layers.values()
        return sum(shape.numel() for shape, _ in layers), sum(nonzeros for _, nonzeros in layers)


def _counts(size: int, nonzeros: int) -> list[str]:
    return [f"{size:,}", f"{nonzeros:,}", f"{(size - nonzeros) / max(size, 1):.2%}"]


def report(model: nn.Module) -> Report:
    """Return the zeros of each linear or convolution layer. Print it for a table; `.sparsity` is the total.

    Example:
        >>> layer = nn.Linear(4, 2)
        >>> layer.weight.data[0] = 0
        >>> report(layer)
        layer   shape  weights  nonzeros   zeros
        weight  2 x 4        8         4  50.00%
        total                8         4  50.00%
    """
    return Report({name: (mask.shape, int(mask.count_nonzero())) for name, mask in masks(model).items()})


def to_sparse(model: nn.Module) -> nn.Module:
    """Store each linear layer's weight in compressed sparse rows, for inference, and return the model.

    The outputs stay the same. A weight stays dense where that is smaller, where it is tied, and where PyTorch has no
    sparse kernel for it: convolutions, attention's projections, and modules that read their layer's weight themselves.
    """
    inspected = nn.MultiheadAttention, nn.TransformerEncoderLayer  # Their fused paths read their children's weights.
    skipped = {child for module in model.modules() if isinstance(module, inspected) for child in module.children()}
    replacements = []
    for layer in find_layers(model):
        adapter = layer.adapter
        replaceable = adapter.is_plain_product and len(layer.adapters) == 1 and adapter.module not in skipped
        if replaceable and layer.weight.layout == torch.strided and _is_smaller_compressed(layer.weight.detach()):
            replacements.append((adapter.module, _compressed(adapter.matrices()[0])))
    for module, weight in replacements:
        module.__class__ = SparseLinear
        module.out_features, module.in_features = weight.shape
        module.weight = nn.Parameter(weight, requires_grad=False)
    return model


class SparseLinear(nn.Linear):
    """A linear layer whose weight is in compressed sparse rows."""

    def forward(self, input: Tensor) -> Tensor:
        # The CPU's sparse product has no half precision.
        dtype = torch.promote_types(self.weight.dtype, torch.float32) if input.is_cpu else self.weight.dtype
        with torch.autocast(input.device.type, enabled=False):
            columns = input.reshape(-1, self.in_features).T.to(dtype).contiguous()
            output = (self.weight.to(dtype) @ columns).T.to(input.dtype).contiguous()
        output = output.view(*input.shape[:-1], self.out_features)
        return output if self.bias is None else output + self.bias

    def __deepcopy__(self, memo: dict[int, object]) -> "SparseLinear":
        # PyTorch cannot deep-copy a compressed parameter, but it can clone one.
        memo[id(self.weight)] = nn.Parameter(self.weight.detach().clone(), requires_grad=False)
        clone = memo[id(self)] = SparseLinear.__new__(SparseLinear)
        clone.__setstate__(copy.deepcopy(self.__dict__, memo))
        return clone


def _is_smaller_compressed(weight: Tensor) -> bool:
    index_bytes = 4  # For each nonzero's column, and each row's start.
    nonzeros = int(weight.count_nonzero())
    return nonzeros * (weight.element_size() + index_bytes) + max(weight.shape) * index_bytes < weight.nbytes


def _compressed(weight: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse ")  # PyTorch calls the layout beta.
        rows = weight.contiguous().to_sparse_csr()
        indices = rows.crow_indices().int(), rows.col_indices().int()
        return torch.sparse_csr_tensor(*indices, rows.values(), rows.shape, device=rows.device, check_invariants=False)
