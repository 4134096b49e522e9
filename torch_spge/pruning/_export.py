"""Reporting a model's sparsity, and storing its weights as sparse tensors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from .._core import private, sharding
from .._core.messages import by_reason
from ._layers.find import take_inventory
from ._layers.skipping import EMBEDDING, STILL_DENSE, warn_of_scripted
from ._layers.storage import nonzeros_of
from ._sparse_weight import NOT_TRACEABLE, SparseWeight

_INDEX_BYTES = 4  # CSR stores an index of this size for each nonzero's column, and for each row's start.
_CHANCE = 0.01  # A weight with a smaller share of zeros has them by chance, as in half precision.


@dataclass(repr=False)
class Report:
    """The zeros of each layer, and the matrices that are not pruned. Printing it gives a table.

    Attributes:
        layers: Each weight's shape and number of nonzeros, by name.
        skipped: The reason for each matrix that is not pruned, by name. A layer that is still dense among sparse ones
            is in both.
        inputs: The sorted positions of the features or channels that each weight still reads, by name.
        outputs: Those of the outputs for which it still has a nonzero.
    """

    layers: dict[str, tuple[torch.Size, int]]
    skipped: dict[str, str] = field(default_factory=dict)
    # These are the numbers of weights and of nonzeros in the matrices that are neither layers nor embeddings.
    _others: tuple[int, int] = (0, 0)
    inputs: dict[str, list[int]] = field(default_factory=dict, compare=False)
    outputs: dict[str, list[int]] = field(default_factory=dict, compare=False)

    @property
    def sparsity(self) -> float:
        """The share of zeros over all the layers."""
        return _share(*self._totals())

    @property
    def overall(self) -> float:
        """The share of zeros over all matrices but embeddings."""
        return _share(*self._totals(*self._others))

    def __repr__(self) -> str:
        rows = [["layer", "shape", "weights", "nonzeros", "zeros"]]
        for name, (shape, nonzeros) in self.layers.items():
            rows.append([name, " x ".join(map(str, shape)), *_counts(shape.numel(), nonzeros)])
        rows.append(["total", "", *_counts(*self._totals())])
        rows.append(["overall", "", *_counts(*self._totals(*self._others))])
        name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([name.ljust(name_width), *map(str.rjust, rest, widths)]) for name, *rest in rows]
        return "\n".join(lines + [f"skipped {name}: {reason}" for name, reason in self.skipped.items()])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of format 1 has only the layers.
        vars(self).update({"skipped": {}, "inputs": {}, "outputs": {}} | state)

    def _totals(self, size: int = 0, nonzeros: int = 0) -> tuple[int, int]:
        """Return the layers' numbers of weights and of nonzeros, added to these."""
        layers = self.layers.values()
        return size + sum(shape.numel() for shape, _ in layers), nonzeros + sum(count for _, count in layers)


def _share(size: int, nonzeros: int) -> float:
    return 1 - nonzeros / size if size else 0.0


def _counts(size: int, nonzeros: int) -> list[str]:
    return [f"{size:,}", f"{nonzeros:,}", f"{_share(size, nonzeros):.2%}"]


def report(model: nn.Module) -> Report:
    """Return the zeros in the weights that a model really uses. Print it for a table.

    `.sparsity` is their share in the layers, and `.overall` in all matrices but embeddings. `.layers` has each weight's
    shape and number of nonzeros, and `.skipped` says why each other matrix is not pruned. `.inputs` and `.outputs` list
    the positions of the features or channels that each weight still uses. All four go by name.

    It reads through torch's masks, parametrizations, offloading and `to_sparse`. A convolution's positions are its
    channels. Packed attention has the outputs of queries, keys and values in a row, and a recurrent weight those of its
    gates. Fused experts use a position if any does. A bias does not count as a use. Positions do not count when reports
    are compared.

    Example:
        >>> layer = nn.Linear(4, 2)
        >>> layer.weight.data[0] = 0
        >>> report(layer)
        layer    shape  weights  nonzeros   zeros
        weight   2 x 4        8         4  50.00%
        total                 8         4  50.00%
        overall               8         4  50.00%
        >>> report(layer).outputs
        {'weight': [1]}
    """
    inventory = take_inventory(model)
    layers, dense, others, inputs, outputs = {}, {}, [], {}, {}
    skipped = {matrix.name: matrix.reason for matrix in inventory.skipped}
    for layer in inventory.layers:
        mask = nonzeros_of(layer.name, layer.storage)
        shape, nonzeros = _counted(mask)
        is_dense = _share(shape.numel(), nonzeros) < _CHANCE
        if is_dense and not layer.storage.is_writable:
            skipped[layer.name] = str(layer.storage.unsupported_reason)
            others.append((shape, nonzeros))
            continue
        layers[layer.name] = shape, nonzeros
        inputs[layer.name], outputs[layer.name] = (used.nonzero()[:, 0].tolist() for used in layer.adapter.used(mask))
        if is_dense:
            dense[layer.name] = layer.storage.unsupported_reason or STILL_DENSE
    if len(dense) < len(layers):
        skipped |= dense
    counted = (matrix for matrix in inventory.skipped if matrix.reason != EMBEDDING)
    others += [_counted(nonzeros_of(matrix.name, matrix.storage)) for matrix in counted]
    totals = sum(shape.numel() for shape, _ in others), sum(count for _, count in others)
    return Report(layers, skipped, totals, inputs, outputs)


def _counted(mask: Tensor) -> tuple[torch.Size, int]:
    return mask.shape, int(mask.count_nonzero())


def to_sparse(model: nn.Module) -> nn.Module:
    """Store each linear layer's weight in compressed sparse rows, for inference, and return the model.

    The outputs stay the same. A weight stays dense where that is smaller, where it is tied or computed, and where
    PyTorch has no sparse kernel for it: in convolutions, recurrent layers, fused experts and torch's attention. If that
    is so of all, it warns. The result is smaller, but often slower. For speed, remove whole units and `shrink`.

    The sparse weights are frozen. `.to()`, `copy.deepcopy` and `torch.save` work, and a model that reads such a weight
    itself gets a dense copy for each operation without a sparse kernel. `save_pretrained`, `torch.export` and
    TorchScript refuse it: save the model first, and convert it again after loading. Never load its state dict into a
    dense model, since a `Conv1D` is stored transposed.
    """
    # The fused kernels of these modules read their children's weights directly.
    inspected = nn.MultiheadAttention, nn.TransformerEncoderLayer
    skipped = {child for module in model.modules() if isinstance(module, inspected) for child in module.children()}
    replacements, left = [], {}
    sharding.reshard(model)
    inventory = take_inventory(model)
    for layer in inventory.layers:
        if sharding.is_sharded(layer.weight):
            raise ValueError(f"to_sparse cannot compress {layer.name}, which is sharded; load the model whole")
        adapter = layer.adapter
        is_plain = layer.is_replaceable and adapter.is_plain_product and adapter.module not in skipped
        if not is_plain:
            left[layer.name] = (
                layer.storage.unsupported_reason or "it is tied, or PyTorch has no sparse kernel for its layer"
            )
        elif _is_smaller_compressed(layer.weight.detach()):
            replacements.append((adapter.module, SparseWeight.of(adapter.matrices()[0])))
        else:
            least = _INDEX_BYTES / (_INDEX_BYTES + layer.weight.element_size())
            left[layer.name] = f"it is smaller dense, as any weight of its dtype is with up to {least:.0%} zeros"
    message = ""
    if not replacements and not any(isinstance(module, SparseLinear) for module in model.modules()):
        reasons = by_reason(left or {matrix.name: matrix.reason for matrix in inventory.skipped})
        advice = 'For a smaller model, use prune_model with pattern="rows", and then shrink'
        message = f"to_sparse converted nothing:{reasons or ' the model has no matrix.'}\n{advice}"
    warn_of_scripted("to_sparse", inventory.skipped, message)
    for module, weight in replacements:
        module.__class__ = SparseLinear
        module.out_features, module.in_features = weight.shape
        module.weight = weight
    return model


class SparseLinear(nn.Linear):
    """A linear layer whose weight is in compressed sparse rows."""

    weight: SparseWeight

    def forward(self, input: Tensor) -> Tensor:
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            raise RuntimeError(NOT_TRACEABLE)
        with private.plain_tensor_operations():
            # This is a plain tensor, whose operations skip `SparseWeight.__torch_function__`.
            weight = self.weight.data
        if (input.is_floating_point(), input.is_complex()) != (weight.is_floating_point(), weight.is_complex()):
            raise RuntimeError(f"input is {input.dtype} but the weight is {weight.dtype}; convert it with .to(dtype)")
        # The CPU's sparse product has no half precision.
        dtype = torch.promote_types(weight.dtype, torch.float32) if input.is_cpu else weight.dtype
        with torch.autocast(input.device.type, enabled=False):
            columns = input.reshape(-1, self.in_features).T.to(dtype).contiguous()
            output = (weight.to(dtype) @ columns).T.to(input.dtype).contiguous()
        output = output.view(*input.shape[:-1], self.out_features)
        return output if self.bias is None else output + self.bias

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(NOT_TRACEABLE)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # PyTorch's own way gives a compressed parameter the new dtype or device, and leaves its values behind.
        weight, private.parameter_slots(self)["weight"] = SparseWeight.of(self.weight, fn), None
        try:
            return super()._apply(fn, recurse)
        finally:
            self.weight = weight

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.weight = SparseWeight.of(self.weight)  # The weight is pickled as a plain parameter.


def _is_smaller_compressed(weight: Tensor) -> bool:
    nonzeros = int(weight.count_nonzero())
    return nonzeros * (weight.element_size() + _INDEX_BYTES) + max(weight.shape) * _INDEX_BYTES < weight.nbytes
