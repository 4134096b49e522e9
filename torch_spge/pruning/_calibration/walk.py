"""Visiting a model's layers in the order of use, each with the Gram of the inputs that the pruned earlier ones give.

A chain of blocks is run one block at a time, and each block is treated as a small model of its own. Any other layer
costs a pass from the start of its model, which it shares with its peers.
"""

from collections import defaultdict
from collections.abc import Callable

from torch import nn

from .._layers.find import Layer
from .calls import Call
from .chains import replay
from .grams import Gram, NewGram, collect_grams
from .trace import Trace

Visit = Callable[[Layer, Gram], None]


def visit_layers(module: nn.Module, calls: list[Call], trace: Trace, visit: Visit, new_gram: NewGram) -> set[Layer]:
    """Call `visit`, which may change the weight, on the traced layers. Return those that it was called on."""
    todo = list(trace.blocks)
    visited: set[Layer] = set()
    tried: set[nn.Module] = set()  # Blocks that a chain has had, or was to start with. What is left goes from the top.
    while todo:
        owned = {block: layers for block, layers in _by_owner(todo, trace).items() if block not in tried}
        if (first := trace.owner(todo[0])) in owned:
            tried.add(first)
            others = [layer for layer in todo if trace.owner(layer) not in owned]
            for block, inner_calls in replay(module, calls, trace.all_blocks, set(owned), others):
                tried.add(block)
                inner = Trace(block, inner_calls[:1], owned[block])
                visited |= visit_layers(block, inner_calls, inner, visit, new_gram)
                todo = [layer for layer in todo if layer not in inner.blocks]  # Those that got no rows there too.
        else:
            peers = _peers(todo, trace)
            stop_early = trace.repeated.isdisjoint(peers) and all(layer.role is None for layer in peers)
            grams = collect_grams(module, calls, peers, stop_early, new_gram)
            visited |= grams.keys()
            for layer in list(grams):
                visit(layer, grams.pop(layer))
            todo = [layer for layer in todo if layer not in peers]
    return visited


def _by_owner(layers: list[Layer], trace: Trace) -> dict[nn.Module, list[Layer]]:
    """Return the layers of each block that shares none of them with the rest of the model."""
    owned, sharing = defaultdict(list), set()
    for layer in layers:
        if (block := trace.owner(layer)) is None:
            sharing |= trace.blocks[layer]
        else:
            owned[block].append(layer)
    return {block: own for block, own in owned.items() if block not in sharing}


def _peers(layers: list[Layer], trace: Trace) -> list[Layer]:
    """Return the first layer, those after it that take the same input, and their likes in the other experts."""
    twins = layers[:1]
    for layer in layers[1:]:
        if trace.twin.get(layer) is not twins[-1]:
            break
        twins.append(layer)
    roles = {layer.role for layer in twins} - {None}
    return twins + [layer for layer in layers[len(twins) :] if layer.role in roles]
