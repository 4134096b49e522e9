"""Visiting a model's layers in the order of use, each with the Gram of the inputs that the pruned earlier ones give.

The children of a `ModuleList` or `Sequential` are blocks. A chain of blocks is run one block at a time, and each block
is treated as a small model of its own. Any other layer costs a pass from the start of its model.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import Tensor, nn

from ._calls import Call, Stop, capture_chain
from ._grams import Use, tokens, watching
from ._layers import Layer

Visit = Callable[[Layer, Tensor], None]


class Trace:
    """How some passes used the layers.

    Attributes:
        blocks: For each layer, in the order of first use, the outermost block around each of its uses.
        repeated: The layers and blocks that one pass called more than once.
        twin: For a layer, the one just before it if both take the very same input.
    """

    def __init__(self, module: nn.Module, calls: list[Call], layers: list[Layer]) -> None:
        containers = [inner for inner in module.modules() if isinstance(inner, nn.ModuleList | nn.Sequential)]
        self.siblings = {child: set(container.children()) for container in containers for child in container.children()}
        self.blocks: dict[Layer, set[nn.Module | None]] = defaultdict(set)
        self.repeated: set[Any] = set()
        self.twin: dict[Layer, Layer] = {}
        for call in calls:
            self._active: list[nn.Module] = []
            self._seen: set[Any] = set()
            self._last: Use | None = None
            with ExitStack() as stack:
                for block in self.siblings:
                    stack.enter_context(block.register_forward_pre_hook(self._enter, prepend=True))
                    stack.enter_context(block.register_forward_hook(self._leave))
                stack.enter_context(watching(module, layers, partial(self._use, call.mask)))
                call.run(module)
        self._last = None

    def owner(self, layer: Layer) -> nn.Module | None:
        """Return the block that is called once and holds every use of the layer."""
        block, *others = self.blocks[layer]
        return None if others or block in self.repeated else block

    def _count(self, thing: Any) -> None:
        (self.repeated if thing in self._seen else self._seen).add(thing)

    def _enter(self, block: nn.Module, args: Any) -> None:
        self._count(block)
        self._active.append(block)

    def _leave(self, block: nn.Module, args: Any, output: Any) -> None:
        self._active.pop()

    def _use(self, mask: Tensor | None, use: Use) -> None:
        if not tokens(use.input, mask).isfinite().all():
            raise not_finite(use.layer)
        self._count(use.layer)
        self.blocks[use.layer].add(self._active[0] if self._active else None)
        if self._last is not None and self._last.input is use.input and use.part == self._last.part == "weight":
            self.twin[use.layer] = self._last.layer
        self._last = use


def visit_layers(module: nn.Module, calls: list[Call], trace: Trace, visit: Visit) -> set[Layer]:
    """Call `visit`, which may change the weight, on the traced layers. Return those that it was called on."""
    todo, visited, spent = list(trace.blocks), set(), set()

    def may_join(block: nn.Module) -> bool:
        return all(trace.owner(layer) is block for layer in todo if block in trace.blocks[layer])

    while todo:
        block = trace.owner(todo[0])
        if block is None or block in spent or not may_join(block):
            stage = todo[:1]
            while len(stage) < len(todo) and trace.twin.get(todo[len(stage)]) is stage[-1]:
                stage.append(todo[len(stage)])
            for layer, gram in _grams(module, calls, stage, early=not trace.repeated & set(stage)).items():
                visit(layer, gram)
                visited.add(layer)
            todo = todo[len(stage) :]
            continue
        spent.add(block)
        chain = capture_chain(module, calls, block, trace.siblings[block], may_join)
        outputs: list[Any] = []
        while chain:
            block, inputs = chain.pop(0)
            inputs = [call.fed(output) for call, output in zip(inputs, outputs, strict=True)] if outputs else inputs
            if own := [layer for layer in todo if trace.owner(layer) is block]:
                visited |= visit_layers(block, inputs, Trace(block, inputs[:1], own), visit)
            outputs = [call.run(block) for call in inputs] if chain else []
        todo = [layer for layer in todo if layer not in visited]
    return visited


def not_finite(layer: Layer) -> ValueError:
    """Return the error for activations that are NaN or infinite."""
    return ValueError(f"the inputs of {layer.name} are not finite; check the batches, or run the model in float32")


def _grams(module: nn.Module, calls: list[Call], layers: list[Layer], early: bool) -> dict[Layer, Tensor]:
    """Return the Grams of the layers that the calls reach. `early` ends each pass at the last layer."""
    grams: dict[Layer, Tensor] = {}

    def see(mask: Tensor | None, use: Use) -> None:
        if (gram := use.add_to(grams.get(use.layer), mask)) is not None:
            grams[use.layer] = gram
        if early and use.layer is layers[-1]:
            raise Stop

    for call in calls:
        with watching(module, layers, partial(see, call.mask)):
            call.run(module)
    return grams
