"""What each layer's outputs are for: the next layer alone, attention, a residual stream, or the model's caller.

The flow of `shrink` ends at an operation that it does not know. This goes on through any, so it also tells which layers
have hidden units that cannot be removed.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._calibration.products import RULES
from .._layers.find import Layer
from .._operations import Operation, tensors_in, tensors_within
from .._shrink.flow import SUMS
from .._shrink.tracer import Run


class Roles(TorchFunctionMode):
    """Follows each activation from the layers that made it to those that read it.

    Attributes:
        read_by: For each layer, those that read its outputs.
        visible: The layers whose outputs are the model's, or are added to another activation.
        attending: The layers that make queries, keys or values.
    """

    def __init__(self, layers: Iterable[Layer]) -> None:
        self.read_by: dict[Layer, set[Layer]] = defaultdict(set)
        self.visible: set[Layer] = set()
        self.attending: set[Layer] = set()
        # For each tensor, the layers whose weights it is made from, or else those whose outputs.
        self._weights = private.weak_tensor_dictionary({layer.weight: {layer} for layer in layers})
        self._makers = private.weak_tensor_dictionary()
        self._slices = private.weak_tensor_dictionary()  # Parts of parameters, such as one expert's bias.

    def following(self, run: Run) -> Run:
        """Return the same pass, made under this mode."""

        def followed() -> Any:
            with self:
                outputs = run()
            self.visible |= self._made_by(tensors_within(outputs))
            return outputs

        return followed

    def is_hidden(self, layer: Layer) -> bool:
        """Whether only other layers see the layer's outputs, and not through attention."""
        return bool(self.read_by[layer]) and layer not in self.visible and layer not in self.attending

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        operands, result = operation.operands, operation.run()
        outputs = list(tensors_in(args[0] if operation.name == "setitem" else result))
        layers = set().union(*(self._weights.get(operand, ()) for operand in operands))
        makers = self._made_by(operands)
        if operation.is_move and self._is_parameter(args[0]):
            self._slices.update(dict.fromkeys(outputs))
        is_product = operation.name in RULES or operation.name == "scaled_dot_product_attention"
        if layers and not is_product and not makers:
            self._weights.update(dict.fromkeys(outputs, layers))
            return result
        if layers and is_product:
            makers = self._through_layers(operation, layers, makers)
        elif operation.name in SUMS and self._are_branches(operands):
            self.visible |= makers
            makers = set()
        elif is_product and sum(bool(self._makers.get(operand)) for operand in operands) > 1:
            self.attending |= makers
        for output in outputs:
            self._makers[output] = makers
        return result

    def _through_layers(self, operation: Operation, layers: set[Layer], makers: set[Layer]) -> set[Layer]:
        """Note a product with weights, and return the makers of its result."""
        for maker in makers:
            self.read_by[maker] |= layers
        if operation.name != "multi_head_attention_forward":
            return layers
        last = self._weights.get(operation.argument(11, "out_proj_weight"), set())
        for layer in layers - last:
            self.attending.add(layer)
            self.read_by[layer] |= last
        return last

    def _are_branches(self, terms: list[Tensor]) -> bool:
        """Whether a sum is of two activations with different makers."""
        if len(terms) != 2 or terms[0].shape != terms[1].shape or any(map(self._is_parameter, terms)):
            return False
        are_scores = self._made_by(terms) <= self.attending
        return not are_scores and self._made_by(terms[:1]) != self._made_by(terms[1:])

    def _is_parameter(self, tensor: Tensor) -> bool:
        return isinstance(tensor, nn.Parameter) or tensor in self._slices

    def _made_by(self, tensors: list[Tensor]) -> set[Layer]:
        return set().union(*(self._makers.get(tensor, ()) for tensor in tensors))
