"""Visiting a model's layers in the order of use, each with the Gram of the inputs that the pruned earlier ones give.

A chain of blocks is run one block at a time, and each block is treated as a small model of its own. Any other layer
costs a pass from the start of its model.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._layers.find import Layer
from .calls import Call
from .chains import Link, capture_chain
from .grams import collect_grams
from .trace import Trace

Visit = Callable[[Layer, Tensor], None]


def visit_layers(module: nn.Module, calls: list[Call], trace: Trace, visit: Visit) -> set[Layer]:
    """Call `visit`, which may change the weight, on the traced layers. Return those that it was called on."""
    todo = list(trace.blocks)
    visited: set[Layer] = set()
    tried: set[nn.Module] = set()  # Blocks that have started a chain. What that missed is visited from the top.

    def may_join(block: nn.Module) -> bool:
        return all(trace.owner(layer) is block for layer in todo if block in trace.blocks[layer])

    while todo:
        block = trace.owner(todo[0])
        if block is not None and block not in tried and may_join(block):
            tried.add(block)
            chain = capture_chain(module, calls, block, trace.siblings[block], may_join)
            visited |= _visit_chain(chain, todo, trace, visit)
            todo = [layer for layer in todo if layer not in visited]
        else:
            twins = _leading_twins(todo, trace)
            stop_early = trace.repeated.isdisjoint(twins)
            for layer, gram in collect_grams(module, calls, twins, stop_early).items():
                visit(layer, gram)
                visited.add(layer)
            todo = todo[len(twins) :]
    return visited


def _visit_chain(chain: list[Link], todo: list[Layer], trace: Trace, visit: Visit) -> set[Layer]:
    """Visit the layers of each block, then run it to get the next one's inputs. It empties the chain."""
    visited: set[Layer] = set()
    outputs: list[Any] = []
    while chain:
        block, calls = chain.pop(0)  # So that its inputs are freed once it is done.
        if outputs:
            calls = [call.fed(output) for call, output in zip(calls, outputs, strict=True)]
        if own := [layer for layer in todo if trace.owner(layer) is block]:
            visited |= visit_layers(block, calls, Trace(block, calls[:1], own), visit)
        outputs = [call.run(block) for call in calls] if chain else []
    return visited


def _leading_twins(layers: list[Layer], trace: Trace) -> list[Layer]:
    """Return the first layer and those after it that take the same input. One pass serves them all."""
    twins = layers[:1]
    for layer in layers[1:]:
        if trace.twin.get(layer) is not twins[-1]:
            break
        twins.append(layer)
    return twins
