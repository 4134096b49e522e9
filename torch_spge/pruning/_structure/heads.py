"""Which layers are heads. Where no trace decides it, their widths, names and order are the evidence."""

import re
from collections.abc import Container
from itertools import pairwise

from torch import nn

from .dataflow import Dataflow
from .outline import Outline, is_sequential

_HEAD_NAMES = re.compile(r"(^|[._])(heads?|classifiers?|logits?|mu|log_?(var|std|sigma))($|[._\d])")


def find_heads(outline: Outline, flow: Dataflow, normed: Container[nn.Module]) -> tuple[set[nn.Module], set[nn.Module]]:
    """Return the layers that are taken for heads, and the others that may be heads."""
    hidden = _hidden(outline, flow)
    undecided = [layer for layer in outline.widths if layer not in hidden and layer not in flow.heads]
    if not undecided:
        return flow.heads, set()
    last = undecided[-1]
    # A layer that the model's own trace never calls may be unused, and then the trace has found the head already.
    taken = set() if flow.heads else {undecided.pop()}
    unread = _unread(outline)
    possible = {
        layer
        for layer in undecided
        if layer in unread
        or layer in flow.returned
        or layer in flow.unreached
        or (layer not in normed and _may_be_a_branch(outline, layer))
        or (layer is not last and _are_twins(outline, layer, last))
        or _HEAD_NAMES.search(outline.places[layer].name)
    }
    return flow.heads | taken, possible


def _hidden(outline: Outline, flow: Dataflow) -> set[nn.Module]:
    """Return the modules with no head in them: by a trace, by their place in an `nn.Sequential`, or as projections."""
    hidden = set(flow.hidden)
    for module, place in outline.places.items():
        if module in hidden or place.parent in hidden:
            hidden.add(module)
        elif is_sequential(module):
            called = [child for child in module if child in outline.with_layers]  # type: ignore[attr-defined]
            hidden.update(child for child in called if child is not called[-1])
        elif place.parent is not None and type(module).__name__.endswith("Attention"):
            hidden.update([child for child in module.children() if child in outline.widths][:-1])
    return hidden


def _unread(outline: Outline) -> set[nn.Module]:
    """Return the layers whose number of outputs no layer that was registered later takes in."""
    unread, later = set(), set()
    for layer, (inputs, outputs) in reversed(outline.widths.items()):
        if outputs not in later:
            unread.add(layer)
        later.add(inputs)
    for layer, after in pairwise(outline.widths):
        may_flatten = hasattr(layer, "kernel_size") and isinstance(after, nn.Linear)
        if may_flatten and outline.widths[after][0] % outline.widths[layer][1] == 0:
            unread.discard(layer)
    return unread


def _are_twins(outline: Outline, layer: nn.Module, other: nn.Module) -> bool:
    """Whether they have the same widths, and one module holds them both, or holds two like parts that each have one."""
    if outline.widths[layer] != outline.widths[other]:
        return False
    first, second = _holder(outline, layer), _holder(outline, other)
    return first is second or (type(first) is type(second) and _holder(outline, first) is _holder(outline, second))


def _may_be_a_branch(outline: Outline, layer: nn.Module) -> bool:
    """Whether other layers could both feed it and feed its readers. Inside a block, such a layer is seldom a head."""
    if outline.places[_holder(outline, layer)].parent is not None:
        return False
    made = {outputs for other, (_, outputs) in outline.widths.items() if other is not layer}
    return made.issuperset(outline.widths[layer])


def _holder(outline: Outline, module: nn.Module) -> nn.Module:
    """Return the nearest module around this one that has code of its own, or else the model."""
    while (owner := outline.places[module].owner) is not None:
        module = owner
        if not is_sequential(module):
            break
    return module
