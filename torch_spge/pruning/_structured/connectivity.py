"""Where each layer's outputs go: to other layers alone, into attention, into a residual sum, or out of the model.

The tracer of `shrink` stops at an operation that it does not know. This one continues through any, so it also tells
which layers have hidden units that cannot be removed.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._calibration.products import RULES
from .._layers.find import Layer
from .._operations import Operation, tensors_within
from .._shrink.propagation import SUMS
from .._shrink.tracer import Run


class Connectivity(TorchFunctionMode):
    """A mode that follows each activation from the layers that produce it to those that consume it.

    Attributes:
        consumers: For each layer, the layers that consume its outputs.
        residual_or_output: The layers whose outputs are added to another activation, or are the model's.
        attending: The layers that produce queries, keys or values.
    """

    def __init__(self, layers: Iterable[Layer]) -> None:
        self.consumers: dict[Layer, set[Layer]] = defaultdict(set)
        self.residual_or_output: set[Layer] = set()
        self.attending: set[Layer] = set()
        # A tensor derived from weights alone maps to their layers in `_weights`, and an activation maps to its
        # producers in `_producers`.
        self._weights = private.weak_tensor_dictionary({layer.weight: {layer} for layer in layers})
        self._producers = private.weak_tensor_dictionary()
        # These tensors are slices of parameters, such as one expert's bias.
        self._slices = private.weak_tensor_dictionary()

    def tracking(self, run: Run) -> Run:
        """Return the same pass, made under this mode."""

        def tracked() -> Any:
            with self:
                outputs = run()
            self.residual_or_output |= self._producers_of(tensors_within(outputs))
            return outputs

        return tracked

    def is_hidden(self, layer: Layer) -> bool:
        """Whether only other layers consume the layer's outputs, and not through attention."""
        return bool(self.consumers[layer]) and layer not in self.residual_or_output and layer not in self.attending

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        operands, result = operation.operands, operation.run()
        outputs = operation.outputs(result)
        layers = set().union(*(self._weights.get(operand, ()) for operand in operands))
        producers = self._producers_of(operands)
        if operation.is_reindexing and self._is_parameter(args[0]):
            self._slices.update(dict.fromkeys(outputs))
        is_product = operation.name in RULES or operation.name == "scaled_dot_product_attention"
        if layers and not is_product and not producers:
            self._weights.update(dict.fromkeys(outputs, layers))
            return result
        if layers and is_product:
            producers = self._through_layers(operation, layers, producers)
        elif operation.name in SUMS and self._are_branches(operands):
            self.residual_or_output |= producers
            producers = set()
        elif is_product and sum(bool(self._producers.get(operand)) for operand in operands) > 1:
            self.attending |= producers
        for output in outputs:
            self._producers[output] = producers
        return result

    def _through_layers(self, operation: Operation, layers: set[Layer], producers: set[Layer]) -> set[Layer]:
        """Record a product with these layers' weights, and return the producers of its result."""
        for producer in producers:
            self.consumers[producer] |= layers
        if operation.name != "multi_head_attention_forward":
            return layers
        last = self._weights.get(operation.argument(11, "out_proj_weight"), set())
        for layer in layers - last:
            self.attending.add(layer)
            self.consumers[layer] |= last
        return last

    def _are_branches(self, terms: list[Tensor]) -> bool:
        """Whether a sum is of two activations with different producers, and not of attention scores."""
        if len(terms) != 2 or terms[0].shape != terms[1].shape or any(map(self._is_parameter, terms)):
            return False
        are_scores = self._producers_of(terms) <= self.attending
        return not are_scores and self._producers_of(terms[:1]) != self._producers_of(terms[1:])

    def _is_parameter(self, tensor: Tensor) -> bool:
        return isinstance(tensor, nn.Parameter) or tensor in self._slices

    def _producers_of(self, tensors: list[Tensor]) -> set[Layer]:
        return set().union(*(self._producers.get(tensor, ()) for tensor in tensors))
