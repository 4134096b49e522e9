"""What training, pruning, reports and export need to know of a kind of layer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from torch import Tensor, nn

from ..._thresholds.patterns import as_pattern


@dataclass(frozen=True)
class Inputs:
    """The arguments of one call of a module, and the attention mask of the batch that led to it."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    mask: Tensor | None

    @property
    def first(self) -> Tensor:
        """The first argument, however it was passed."""
        return self.args[0] if self.args else next(iter(self.kwargs.values()))

    def tokens(self, values: Tensor) -> Tensor:
        """Return (..., features) values as rows, without the padding if they have the mask's shape."""
        leading = values.shape[:-1]
        if self.mask is not None:
            mask = self.mask.to(values.device)
            if leading in (mask.shape, (mask.numel(),)):
                return values[mask.reshape(leading)]
            if leading == mask.shape[::-1]:
                return values[mask.T]
        return values.reshape(-1, values.shape[-1])


class LayerAdapter(ABC):
    """One weight of a module, seen as a stack of (out, in) matrices that each multiply rows of their own.

    A module may have several weights, with an adapter for each. A weight may hold several matrices, as a grouped
    convolution and a packed attention projection do. By default it is stored as (matrices * out, in, *kernel).

    Attributes:
        module: The module whose calls use the weight.
        name: The weight's name in it. A dotted name claims a child, which then gets no adapter of its own.
    """

    transposed: ClassVar[bool] = False  # Whether `in` and `out` change places in the stored shape.
    stacked: ClassVar[bool] = False  # Whether the matrices have an axis of their own, as in (experts, out, in).
    reads_first_argument: ClassVar[bool] = True  # Whether its rows depend on nothing else in the call.

    def __init__(self, module: Any, name: str) -> None:
        self.module, self.name = module, name

    @staticmethod
    @abstractmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        """Return the names of the weights that a module of this kind may have, and none for any other module."""

    @abstractmethod
    def rows(self, inputs: Inputs) -> Iterator[Sequence[Tensor]]:
        """Yield what the matrices multiply in one call, in as many portions as memory asks for.

        A portion is some tensors of shape (matrices, rows, in), which together cover the matrices in order.
        """

    @property
    def weight(self) -> nn.Parameter:
        return self.module.get_parameter(self.name)

    @property
    def count(self) -> int:
        """The number of matrices."""
        return len(self.weight) if self.stacked else 1

    @property
    def is_plain_product(self) -> bool:
        """Whether the module only multiplies by its one matrix and adds `bias`, so that `to_sparse` may replace it."""
        return False

    def matrices(self) -> Tensor:
        """Return the weight as (matrices, out, in), with a kernel's input channels innermost. Never write to it."""
        return self._arranged().flatten(2)

    def write_(self, matrices: Tensor) -> None:
        """Overwrite the weight. It is one operation, so an interrupt cannot leave half a layer."""
        arranged = self._arranged()
        arranged.copy_(matrices.reshape(arranged.shape))

    def check_pattern(self, label: str, pattern: str | None) -> None:
        """Refuse a pattern that the matrices cannot take. `label` names the weight in the error."""
        inputs_are_joined = self.transposed and not self.stacked  # A block must not span two matrices.
        stored = self.weight.chunk(self.count)[0] if inputs_are_joined else self.weight
        as_pattern(pattern, self.transposed, self.stacked).check(label, stored.shape)

    def _arranged(self) -> Tensor:
        """Return a view of the weight as (matrices, out, *kernel, in)."""
        weight = self.weight.detach()
        stack = weight if self.stacked else weight.unflatten(0, (self.count, -1))
        return (stack.transpose(1, 2) if self.transposed else stack).movedim(2, -1)


A = TypeVar("A", bound=type[LayerAdapter])

_KINDS: list[type[LayerAdapter]] = []


def register(kind: A) -> A:
    """Make a kind of layer known. It comes before those known already, so it may refine one of them."""
    _KINDS.insert(0, kind)
    return kind


def adapters_of(module: nn.Module) -> list[LayerAdapter]:
    """Return an adapter for each weight of the module that is a plain parameter, in the order of registration."""
    for kind in _KINDS:
        if names := kind.weight_names(module):
            parameters = module.named_parameters(remove_duplicate=False)
            return [kind(module, name) for name, _ in parameters if name in names]
    return []
