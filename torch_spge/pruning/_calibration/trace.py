"""How a model uses its layers, from a pass over each batch.

The children of a `ModuleList` or `Sequential` are blocks.
"""

from collections import defaultdict
from contextlib import ExitStack
from typing import Any

from torch import nn

from .._layers.find import Layer
from .calls import Call
from .uses import Use, not_finite, watching


class Trace:
    """The order of the layers, and the blocks around them. Making it refuses inputs that are not finite.

    Attributes:
        siblings: For each block, all the blocks in its container.
        blocks: For each layer, in the order of first use, the outermost block around each of its uses.
        repeated: The layers and blocks that one pass called more than once.
        twin: For a layer, the one just before it if both take the very same input.
    """

    def __init__(self, module: nn.Module, calls: list[Call], layers: list[Layer]) -> None:
        containers = [inner for inner in module.modules() if isinstance(inner, nn.ModuleList | nn.Sequential)]
        self.siblings = {child: set(container.children()) for container in containers for child in container.children()}
        self.blocks: dict[Layer, set[nn.Module | None]] = defaultdict(set)
        self.repeated: set[Layer | nn.Module] = set()
        self.twin: dict[Layer, Layer] = {}
        for call in calls:
            self._follow(module, call, layers)

    def owner(self, layer: Layer) -> nn.Module | None:
        """Return the block that is called once and holds every use of the layer."""
        block, *others = self.blocks[layer]
        return None if others or block in self.repeated else block

    def _follow(self, module: nn.Module, call: Call, layers: list[Layer]) -> None:
        entered: list[nn.Module] = []
        seen: set[Layer | nn.Module] = set()
        last: Use | None = None

        def count(thing: Layer | nn.Module) -> None:
            if thing in seen:
                self.repeated.add(thing)
            seen.add(thing)

        def enter(block: nn.Module, args: Any) -> None:
            count(block)
            entered.append(block)

        def leave(block: nn.Module, args: Any, output: Any) -> None:
            entered.pop()

        def see(use: Use) -> None:
            nonlocal last
            if not use.inputs.tokens(use.inputs.first).isfinite().all():
                raise not_finite(use.layer)
            count(use.layer)
            self.blocks[use.layer].add(entered[0] if entered else None)
            if last is not None and _share_input(last, use):
                self.twin[use.layer] = last.layer
            last = use

        with ExitStack() as stack:
            for block in self.siblings:
                stack.enter_context(block.register_forward_pre_hook(enter, prepend=True))
                stack.enter_context(block.register_forward_hook(leave))
            stack.enter_context(watching(layers, call.mask, see))
            call.run(module)


def _share_input(first: Use, second: Use) -> bool:
    both_read_it = first.adapter.reads_first_argument and second.adapter.reads_first_argument
    return both_read_it and first.inputs.first is second.inputs.first
