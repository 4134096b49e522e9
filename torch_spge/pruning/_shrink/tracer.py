"""Following units through the operations of a pass.

Each operation that is known passes them on, ties them to others or reads them. Any other pins them, so what is not
understood stays.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._layers.find import Layer
from .._operations import Operation, tensors_in, tensors_within, writes
from .axes import input_and_axis, pads_with_zeros
from .flow import CASTS, Flow, Rules, Seen, with_any_numbers
from .scopes import Scopes
from .stand_ins import ChainOutputs
from .units import Part, Units, find_parts

Run = Callable[[], Any]  # One pass of a model.


def trace_units(
    model: nn.Module, layers: list[Layer], runs: Iterable[Run], trusts_sizes: bool = True, splits_heads: bool = True
) -> tuple[Units, list[Part]]:
    """Return the model's units, as these passes tie and pin them, and the parts that have them."""
    units, scopes = Units(), Scopes()
    parts = find_parts(model, layers, units)
    tracer = _Tracer(Rules(units, trusts_sizes, splits_heads), parts, scopes)
    for run in runs:
        with scopes.following(model), tracer:
            outputs = run()
        if isinstance(outputs, ChainOutputs):
            untried = [list(module.parameters()) for module in outputs.failed]
            tracer.pin([outputs.stranded, untried], "a module there takes no made-up input")
        tracer.pin(outputs)
        tracer.pin_kept()
    _pin_around_unreached(units, [part for part in parts if not part.vector], tracer.reached)
    return units, parts


def _pin_around_unreached(units: Units, parts: list[Part], reached: set[Part]) -> None:
    """Pin the parts that the passes left out, and by their width the layers that they may read in another."""
    own_widths = set()
    for part in (part for part in parts if part not in reached):
        obstacle = f"the example never reaches {part.name}"
        units.pin(torch.cat([part.inputs, part.outputs]), obstacle)
        if len(part.inputs) not in own_widths:
            for producer in (other for other in reached if len(other.outputs) == len(part.inputs)):
                units.pin(producer.outputs, f"{obstacle}, which may read them")
        own_widths.add(len(part.outputs))


class _Tracer(TorchFunctionMode):
    """While it is entered, it ties and pins the units, and finds each layer's constant inputs.

    Attributes:
        reached: The parts that were called.
    """

    def __init__(self, rules: Rules, parts: list[Part], scopes: Scopes) -> None:
        self.reached: set[Part] = set()
        self._rules, self._units, self._scopes = rules, rules.units, scopes
        self._owners = {id(tensor): part for part in parts if not part.vector for tensor in part.tensors().values()}
        self._vectors = {
            id(part.tensors()[part.vector]): Flow(
                part.axis, part.outputs, torch.ones_like(part.outputs, dtype=torch.bool)
            )
            for part in parts
            if part.vector
        }
        self._flows = private.weak_tensor_dictionary()  # With the count of writes at which each was true.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        operands = operation.operands
        flows = {id(operand): flow for operand in operands if (flow := self._flow(operand)) is not None}
        owners = {self._owners[id(operand)] for operand in operands if id(operand) in self._owners}
        values = {id(operand): flows[id(operand)].values(operand) for operand in operands if id(operand) in flows}
        result = operation.run()
        self._scopes.see(operation, result)
        is_idle = not (flows or owners) or (operation.name in CASTS and result is operands[0])
        if is_idle or not operation.reads_values(result):
            return result
        seen = Seen(operation, flows, values, list(tensors_in(result)))
        if owners:
            passed = None if len(owners) > 1 else self._through_part(next(iter(owners)), seen)
        else:
            passed = self._rules.passed(seen)
        if passed is None:
            misuse = f"a layer's weight goes through {operation.name}, and not straight into linear or a convolution"
            self.pin(operands, misuse if owners else f"they go through {operation.name}")
        for output, flow in zip(seen.outputs, passed or (), strict=False):
            self._flows[output] = with_any_numbers(flow, seen) if self._scopes.numbers_vary else flow, writes(output)
        return result

    def pin(self, value: Any, obstacle: str | None = None) -> None:
        """Pin the units of some activations, and those of the parts that own any parameters among them."""
        for tensor in tensors_within(value):
            if (flow := self._flow(tensor)) is not None:
                self._flows.pop(tensor, None)
                self._units.pin(flow.units, obstacle)
            elif part := self._owners.get(id(tensor)):
                self.reached.add(part)
                self._units.pin(torch.cat([part.inputs, part.outputs]), obstacle)

    def pin_kept(self) -> None:
        """Pin the activations that outlive the pass, in an attribute or in an output of an unknown type."""
        self.pin(list(self._flows.keys()), "the model keeps their activations, or hands them on")

    def _flow(self, tensor: Tensor) -> Flow | None:
        if tensor not in self._flows:
            return self._vectors.get(id(tensor))
        flow, count = self._flows[tensor]
        return flow if count == writes(tensor) else flow.varying()  # It was written through another view.

    def _through_part(self, part: Part, seen: Seen) -> list[Flow] | None:
        operation = seen.operation
        x, axis = input_and_axis(operation)
        given = {id(tensor) for tensor in operation.operands if tensor is not x}
        if x is None or given != {id(tensor) for tensor in part.tensors().values()}:
            return None
        self.reached.add(part)
        flow = seen.flows.get(id(x))
        if flow is not None and flow.axis == axis:
            self._units.tie(flow.units, part.inputs)
            constants = seen.values[id(x)]
        else:
            self.pin(x, f"{part.name} reads them along another axis")
            self._units.pin(part.inputs)
            constants = torch.full_like(part.inputs, torch.nan, dtype=torch.float64)
        is_padded = pads_with_zeros(operation)
        steady = constants == 0 if is_padded else ~constants.isnan()
        if part.adapter is None:
            if operation.name.startswith("conv"):
                steady |= ~part.tensors()["weight"].flatten(1).any(1).cpu()
            return [Flow(axis, part.outputs, steady)]
        part.is_padded |= is_padded
        part.constants = (
            constants if part.constants is None else constants.where(constants == part.constants, torch.nan)
        )
        return [Flow(axis, part.outputs, ~part.weight().any(1).cpu()[:, ~steady].any(1))]
