"""Visiting a model's layers in the order of use, each with the Gram of the inputs that the pruned earlier ones give.

A chain of blocks is run one block at a time, and each block is treated as a small model of its own. Any other layer
costs a pass from the start of its model, which also serves the layers that take the same input.
"""

from collections import defaultdict
from collections.abc import Callable

from torch import nn

from .._layers.find import Layer
from .calls import Call
from .grams import Gram, NewGram, collect_grams
from .replay import replay
from .trace import Trace

Visit = Callable[[Layer, Gram], None]


def visit_layers(module: nn.Module, calls: list[Call], trace: Trace, visit: Visit, new_gram: NewGram) -> set[Layer]:
    """Call `visit`, which may change the weight, on the traced layers. Return those that it was called on."""
    todo = list(trace.blocks)
    visited: set[Layer] = set()
    # Each block is replayed at most once. Layers that remain after that take a pass from the module's start.
    tried: set[nn.Module] = set()
    while todo:
        owned = {block: layers for block, layers in _by_owner(todo, trace).items() if block not in tried}
        if (first := trace.owner(todo[0])) in owned:
            tried.add(first)
            others = [layer for layer in todo if trace.owner(layer) not in owned]
            for block, inner_calls in replay(module, calls, trace.all_blocks, set(owned), others):
                tried.add(block)
                inner = Trace(block, inner_calls[:1], owned[block])
                visited |= visit_layers(block, inner_calls, inner, visit, new_gram)
                # This also drops the block's layers that got no inputs in the replay.
                todo = [layer for layer in todo if layer not in inner.blocks]
        else:
            together = _layers_of_one_pass(todo, trace)
            stop_early = trace.repeated.isdisjoint(together) and all(layer.expert_key is None for layer in together)
            grams = collect_grams(module, calls, together, stop_early, new_gram)
            visited |= grams.keys()
            for layer in list(grams):
                visit(layer, grams.pop(layer))
            todo = [layer for layer in todo if layer not in together]
    return visited


def _by_owner(layers: list[Layer], trace: Trace) -> dict[nn.Module, list[Layer]]:
    """Return the layers of each block, for the blocks whose layers are used nowhere else in the model."""
    owned, sharing = defaultdict(list), set()
    for layer in layers:
        if (block := trace.owner(layer)) is None:
            sharing |= trace.blocks[layer]
        else:
            owned[block].append(layer)
    return {block: own for block, own in owned.items() if block not in sharing}


def _layers_of_one_pass(layers: list[Layer], trace: Trace) -> list[Layer]:
    """Return the first layer, those after it that take the same input, and their counterparts in the other experts."""
    same_input = layers[:1]
    for layer in layers[1:]:
        if trace.same_input_as.get(layer) is not same_input[-1]:
            break
        same_input.append(layer)
    expert_keys = {layer.expert_key for layer in same_input} - {None}
    return same_input + [layer for layer in layers[len(same_input) :] if layer.expert_key in expert_keys]
