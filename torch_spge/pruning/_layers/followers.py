"""The parameters that must be zero with a weight's row, for its unit to put out nothing.

They are its bias, and the scale and shift of a batch norm after it. No batch is at hand to show which norm that is, so
it is taken from the order in which the modules were registered.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise

from torch import Tensor, nn

from ..._core import private
from .find import Layer


def find_followers(model: nn.Module, layers: list[Layer]) -> dict[Layer, list[Tensor]]:
    """Return each layer's followers. They have an entry for each of its rows."""
    norms = {module: norm for parent in model.modules() for module, norm in _pairs(parent)}
    followers = {}
    for layer in layers:
        adapter = layer.adapter
        candidates = [adapter.bias]
        if adapter.module in norms:
            candidates += norms[adapter.module].parameters(recurse=False)
        shape = layer.weight.shape
        rows = (*shape[: adapter.stacked], shape[adapter.stacked + adapter.transposed])
        followers[layer] = [param for param in candidates if param is not None and param.shape == rows]
    return followers


def _pairs(parent: nn.Module) -> Iterator[tuple[nn.Module, nn.Module]]:
    """Yield children with the norm that comes after each. In `conv1, conv2, bn1, bn2`, each run keeps its order."""
    children = []
    for child in parent.children():
        children += list(child) if isinstance(child, nn.ModuleList) else [child]
    weighted = [child for child in children if next(child.parameters(), None) is not None]
    runs = [list(run) for _, run in groupby(weighted, private.is_unit_norm)]
    for before, after in pairwise(runs):
        if private.is_unit_norm(after[0]):
            yield from zip(before[-len(after) :], after, strict=False)
