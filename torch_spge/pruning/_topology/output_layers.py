"""Which layers are output layers. Where no trace decides it, their widths, names and order are the evidence.

Without a trace:
    - A layer before another in an `nn.Sequential` is no output layer.
    - The last registered layer is one, unless a trace has found another.
    - Some may be, and are pruned with a warning: a layer whose width no later one reads, a twin of the last, one named
      like `head` or `mu`, and one of the model's own, with no norm, both of whose widths other layers put out.
"""

import re
from collections.abc import Container
from itertools import pairwise

from torch import nn

from .dataflow import Dataflow
from .module_tree import ModuleTree, is_sequential

_OUTPUT_NAMES = re.compile(r"(^|[._])(heads?|classifiers?|logits?|mu|log_?(var|std|sigma))($|[._\d])")


def find_output_layers(
    tree: ModuleTree, flow: Dataflow, normed: Container[nn.Module]
) -> tuple[set[nn.Module], set[nn.Module]]:
    """Return the layers that are taken for output layers, and the others that may be. Those in `normed` have a norm."""
    hidden = _hidden(tree, flow)
    undecided = [layer for layer in tree.widths if layer not in hidden and layer not in flow.output_layers]
    if not undecided:
        return flow.output_layers, set()
    last = undecided[-1]
    # A layer that the model's trace never calls may be unused, so none is guessed once the trace has found one.
    taken = set() if flow.output_layers else {undecided.pop()}
    unconsumed = _unconsumed(tree)
    possible = {
        layer
        for layer in undecided
        if layer in unconsumed
        or layer in flow.returned
        or layer in flow.unreached
        or (layer not in normed and _may_be_a_branch(tree, layer))
        or (layer is not last and _are_parallel(tree, layer, last))
        or _OUTPUT_NAMES.search(tree.locations[layer].name)
    }
    return flow.output_layers | taken, possible


def _hidden(tree: ModuleTree, flow: Dataflow) -> set[nn.Module]:
    """Return the modules that contain no output layer.

    A trace may show that. So does a later layer in the same `nn.Sequential`, or in the same attention module.
    """
    hidden = set(flow.hidden)
    for module, location in tree.locations.items():
        if module in hidden or location.parent in hidden:
            hidden.add(module)
        elif is_sequential(module):
            called = [child for child in module if child in tree.with_layers]  # type: ignore[attr-defined]
            hidden.update(child for child in called if child is not called[-1])
        elif location.parent is not None and type(module).__name__.endswith("Attention"):
            hidden.update([child for child in module.children() if child in tree.widths][:-1])
    return hidden


def _unconsumed(tree: ModuleTree) -> set[nn.Module]:
    """Return the layers whose output width is the input width of no layer that was registered later."""
    unconsumed, later = set(), set()
    for layer, (inputs, outputs) in reversed(tree.widths.items()):
        if outputs not in later:
            unconsumed.add(layer)
        later.add(inputs)
    for layer, after in pairwise(tree.widths):
        may_flatten = hasattr(layer, "kernel_size") and isinstance(after, nn.Linear)
        if may_flatten and tree.widths[after][0] % tree.widths[layer][1] == 0:
            unconsumed.discard(layer)
    return unconsumed


def _are_parallel(tree: ModuleTree, layer: nn.Module, other: nn.Module) -> bool:
    """Whether two layers have the same widths, and lie in one module or in two sibling modules of one class."""
    if tree.widths[layer] != tree.widths[other]:
        return False
    first, second = _enclosing(tree, layer), _enclosing(tree, other)
    return first is second or (type(first) is type(second) and _enclosing(tree, first) is _enclosing(tree, second))


def _may_be_a_branch(tree: ModuleTree, layer: nn.Module) -> bool:
    """Whether other layers put out both of this layer's widths, so that it may be a side branch.

    Inside a block such a layer is seldom an output layer, so only the model's own layers count.
    """
    if tree.locations[_enclosing(tree, layer)].parent is not None:
        return False
    produced = {outputs for other, (_, outputs) in tree.widths.items() if other is not layer}
    return produced.issuperset(tree.widths[layer])


def _enclosing(tree: ModuleTree, module: nn.Module) -> nn.Module:
    """Return the nearest module around this one that has a `forward` of its own, or else the model."""
    while (owner := tree.locations[module].owner) is not None:
        module = owner
        if not is_sequential(module):
            break
    return module
