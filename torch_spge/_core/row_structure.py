"""What `pattern="rows"` must know of a model. `param_groups` registers it for an optimizer that sees only tensors.

Finding it may trace the model, so that waits until an optimizer asks. It is not stored in the groups, which other
optimizers would save.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

from torch import Tensor

from . import private


class RowStructure(NamedTuple):
    """A model's output layers and tied parameters, by the names in the groups' "layer_names".

    Attributes:
        output_layers: The weights whose rows are outputs of the model.
        tied_parameters: For each weight, the bias and the norm's scale and shift that go to zero with its rows.
        warnings: For each weight where either of those is a guess, a message that says so and gives the way out.
        failure: What has stopped the model's trace, if anything has.
    """

    output_layers: set[str]
    tied_parameters: dict[str, list[str]]
    warnings: dict[str, str]
    failure: str


_finders = cache(private.weak_tensor_dictionary)


def register(weights: Iterable[Tensor], find: Callable[[], RowStructure]) -> None:
    """Note how to find the structure of these weights' model. `find` must hold no strong reference to a weight."""
    _finders().update((weight, find) for weight in weights)


def row_structure(weight: Tensor) -> RowStructure | None:
    """Return the structure of a weight's model, if `param_groups` has seen it."""
    return _finders()[weight]() if weight in _finders() else None
