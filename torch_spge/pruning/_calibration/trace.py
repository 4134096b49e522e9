"""How a model uses its layers, from a forward pass over each batch.

A block is a child of a container, such as one transformer layer. Experts are not blocks, since whether they run depends
on the tokens.
"""

from collections import defaultdict
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from .._layers.find import Layer
from .._layers.mixtures import CONTAINERS, find_mixtures
from .calls import Call
from .uses import Use, UseObserver, not_finite

_MANY_CHILDREN = 16  # A module with more children than this got them in a loop, and serves as a container.


class Trace:
    """The order of the layers, and the blocks around them. Making it refuses inputs that are not finite.

    Attributes:
        all_blocks: The blocks in the module, at any depth.
        blocks: For each layer, in the order of first use, the outermost block around each of its uses.
        repeated: The layers and blocks that one pass called more than once.
        same_input_as: For a layer, the one used just before it if both take the same tensor, as keys and queries do.
        last_operations: For a layer, the name of the last operation that read its weight.
        activations: The number of entries in all the layers' inputs, over all the calls.
    """

    def __init__(self, module: nn.Module, calls: list[Call], layers: list[Layer]) -> None:
        self.all_blocks = _find_blocks(module)
        self.blocks: dict[Layer, set[nn.Module | None]] = defaultdict(set)
        self.repeated: set[Layer | nn.Module] = set()
        self.same_input_as: dict[Layer, Layer] = {}
        self.last_operations: dict[Layer, str] = {}
        self.activations = 0
        for call in calls:
            self._follow(module, call, layers)
        # An expert that got no token may get some once the layers before it have changed.
        reached = {layer.expert_key: blocks for layer, blocks in self.blocks.items() if layer.expert_key is not None}
        for layer in layers:
            if layer.expert_key in reached and layer not in self.last_operations:
                self.blocks[layer] = reached[layer.expert_key]

    def owner(self, layer: Layer) -> nn.Module | None:
        """Return the block that is called once and holds every use of the layer."""
        block, *others = self.blocks[layer]
        return None if others or block in self.repeated else block

    def is_read_outside_products(self, layer: Layer) -> bool:
        """Whether the layer's weight is read, but never in a product whose inputs can be seen."""
        return layer in self.last_operations and layer not in self.blocks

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

        def on_use(use: Use) -> None:
            nonlocal last
            source = use.product.source
            if source is not None and not call.padding.tokens(source, source).isfinite().all():
                raise not_finite(use.layer)
            self.activations += 0 if source is None else source.numel()
            count(use.layer)
            self.blocks[use.layer].add(entered[0] if entered else None)
            if last is not None and source is not None and last.product.source is source:
                self.same_input_as[use.layer] = last.layer
            last = use

        with ExitStack() as stack:
            for block in self.all_blocks:
                stack.enter_context(block.register_forward_pre_hook(enter, prepend=True))
                stack.enter_context(block.register_forward_hook(leave))
            observer = stack.enter_context(UseObserver(layers, call.padding, on_use))
            call.run(module)
        self.last_operations |= observer.last_operations


def _find_blocks(module: nn.Module) -> set[nn.Module]:
    experts = [experts for mixture in find_mixtures(module) for experts in mixture.experts]
    routed = {inner for holder in experts for inner in holder.modules() if inner is not holder}
    blocks = set()
    for inner in module.modules():
        children = set(inner.children())
        is_container = isinstance(inner, (nn.Sequential, *CONTAINERS)) or len(children) > _MANY_CHILDREN
        if is_container:
            blocks |= children - routed
    # A weight's parametrizations are in a container too, and TorchScript takes no hooks.
    return {block for block in blocks if not isinstance(block, (*CONTAINERS, torch.jit.ScriptModule))}
