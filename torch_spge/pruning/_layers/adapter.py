"""What training, pruning, reports and export need to know of a kind of layer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..._thresholds.patterns import as_pattern
from .storage import own_parameters, stored


class LayerAdapter(ABC):
    """One weight of a module, seen as a stack of (out, in) matrices that each have their own inputs.

    A module may have several weights, with an adapter for each. A weight may hold several matrices, as a grouped
    convolution and a packed attention projection do. By default it is stored as (matrices * out, in, *kernel).

    Attributes:
        module: The module that has the weight.
        name: The weight's name in that module.
        storage: Reads and writes the weight's values.
        transposed: Whether `in` comes before `out` in the stored shape.
        stacked: Whether the matrices have an axis of their own, as in (experts, out, in).
        holds_experts: Whether each matrix is an expert, which gets only the tokens that are routed to it.
        splits_inputs: Whether each matrix takes its own slice of the input's features, as in a grouped convolution.
    """

    transposed = False
    stacked = False
    holds_experts = False
    splits_inputs = False

    def __init__(self, module: Any, name: str) -> None:
        self.module, self.name, self.storage = module, name, stored(module, name)

    @staticmethod
    @abstractmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        """Return the names of the weights that a module of this kind may have, and none for any other module."""

    @classmethod
    def has_weight(cls, module: nn.Module, name: str) -> bool:
        """Whether `name` is among the module's `weight_names`."""
        return name in cls.weight_names(module)

    @property
    def weight(self) -> Tensor:
        """The stored tensor of the weight's shape."""
        return self.storage.parameter

    @property
    def count(self) -> int:
        """The number of matrices."""
        return len(self.weight) if self.stacked else 1

    @property
    def width(self) -> int:
        """The number of inputs of each matrix."""
        return self._arranged(self.weight).shape[2:].numel()

    @property
    def height(self) -> int:
        """The number of outputs of each matrix."""
        return self._arranged(self.weight).shape[1]

    @property
    def is_plain_product(self) -> bool:
        """Whether the module only multiplies by its one matrix and adds `bias`, so that `to_sparse` may replace it."""
        return False

    @property
    def bias_name(self) -> str | None:
        """The name of the parameter that may hold a bias for each of the weight's rows."""
        return self.name.replace("weight", "bias") if "weight" in self.name else None

    @property
    def bias(self) -> Tensor | None:
        """The parameter that `bias_name` names, if the module has it."""
        return own_parameters(self.module).get(self.bias_name or "")

    def out_and_in(self, shape: Sequence[int]) -> tuple[int, int]:
        """Return the first two sizes of a shape in this weight's layout, in the order (out, in)."""
        return (shape[1], shape[0]) if self.transposed else (shape[0], shape[1])

    def matrices(self) -> Tensor:
        """Return the weight as (matrices, out, in), with a kernel's input channels innermost. Never write to it."""
        return self._arranged(self.storage.read()).flatten(2)

    def write_(self, matrices: Tensor) -> None:
        """Overwrite the weight with (matrices, out, in) values."""
        self.storage.write_(self.as_stored(matrices))

    def as_stored(self, matrices: Tensor) -> Tensor:
        """Return (matrices, out, in) values in the weight's stored shape. This is the inverse of `matrices`."""
        stack = matrices.reshape(self._arranged(self.weight).shape).movedim(-1, 2)
        return (stack.transpose(1, 2) if self.transposed else stack).reshape(self.weight.shape)

    def live_rows(self, mask: Tensor) -> Tensor:
        """Return whether each output has a true entry in a mask of the weight's shape, in the shape of a bias."""
        rows = self._arranged(mask).flatten(2).any(2)
        return rows if self.stacked else rows.flatten()

    def used(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return which of the layer's inputs, and which of its outputs, have a true entry in a mask of the weight."""
        entries = self._arranged(mask)
        inputs, outputs = entries.any(tuple(range(1, entries.ndim - 1))), entries.any(tuple(range(2, entries.ndim)))
        return (
            inputs.flatten() if self.splits_inputs else inputs.any(0),
            outputs.any(0) if self.holds_experts else outputs.flatten(),
        )

    def column_indices(self) -> Tensor:
        """Return `matrix * width + column` for each entry of the weight, in the weight's shape."""
        shape = self._arranged(self.weight).shape
        numbers = torch.arange(self.count * self.width, dtype=torch.int32, device=self.weight.device)
        return self.as_stored(numbers.view(self.count, 1, *shape[2:]).expand(shape))

    def row_indices(self) -> Tensor:
        """Return `matrix * height + row` for each entry of the weight, in the weight's shape."""
        shape = self._arranged(self.weight).shape
        numbers = torch.arange(self.count * self.height, dtype=torch.int32, device=self.weight.device)
        return self.as_stored(numbers.view(*shape[:2], *[1] * len(shape[2:])).expand(shape))

    def check_pattern(self, label: str, pattern: str | None) -> None:
        """Refuse a pattern that the matrices cannot take. `label` names the weight in the error."""
        inputs_are_joined = self.transposed and not self.stacked  # An N:M block must not span two matrices.
        weight = self.weight.chunk(self.count)[0] if inputs_are_joined else self.weight
        as_pattern(pattern, self.transposed, self.stacked).check(label, weight.shape)

    def _arranged(self, weight: Tensor) -> Tensor:
        return arranged(weight, self.count, self.transposed, self.stacked)


def arranged(weight: Tensor, count: int, transposed: bool, stacked: bool = False) -> Tensor:
    """Return a view of a weight as (matrices, out, *kernel, in)."""
    stack = weight if stacked else weight.unflatten(0, (count, -1))
    return (stack.transpose(1, 2) if transposed else stack).movedim(2, -1)


A = TypeVar("A", bound=type[LayerAdapter])

_KINDS: list[type[LayerAdapter]] = []


def register(kind: A) -> A:
    """Register a kind of layer. It takes precedence over those registered earlier, so it may refine one of them."""
    _KINDS.insert(0, kind)
    return kind


def adapter_for(module: nn.Module, name: str) -> LayerAdapter | None:
    """Return the adapter of one of the module's matrices, if it is the weight of a known kind of layer."""
    if isinstance(module, torch.jit.ScriptModule):
        return None
    return next((kind(module, name) for kind in _KINDS if kind.has_weight(module, name)), None)
