"""Tracing the dependencies between units through the operations of a forward pass.

A known operation propagates units, couples them to others, or consumes them. Any other operation protects its operands'
units from removal, so what is not understood stays.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._layers.find import Layer
from .._operations import Operation, tensors_in, tensors_within, version_of
from .axes import input_and_axis, pads_with_zeros
from .dummy_inputs import DummyOutputs
from .propagation import CASTS, Executed, Rules, UnitMap, without_scalar_constants
from .scalars import ScalarTracker
from .units import ResizablePart, Units, find_parts

Run = Callable[[], Any]  # A run makes one forward pass of a model, and returns its outputs.


def trace_units(
    model: nn.Module, layers: list[Layer], runs: Iterable[Run], trusts_sizes: bool = True, splits_heads: bool = True
) -> tuple[Units, list[ResizablePart]]:
    """Return the model's units, as these passes couple and protect them, and the parts that have them."""
    units, scalars = Units(), ScalarTracker()
    parts = find_parts(model, layers, units)
    tracer = _Tracer(Rules(units, trusts_sizes, splits_heads), parts, scalars)
    for run in runs:
        with scalars.tracking(model), tracer:
            outputs = run()
        if isinstance(outputs, DummyOutputs):
            untried = [list(module.parameters()) for module in outputs.failed]
            tracer.protect([outputs.rejected, untried], "a module there takes no dummy input")
        tracer.protect(outputs)
        tracer.protect_surviving()
    _protect_unreached(units, [part for part in parts if not part.vector], tracer.reached)
    return units, parts


def _protect_unreached(units: Units, parts: list[ResizablePart], reached: set[ResizablePart]) -> None:
    """Protect the parts that no pass reached, and the layers of matching width that they may read on another batch."""
    own_widths = set()
    for part in (part for part in parts if part not in reached):
        reason = f"the example never reaches {part.name}"
        units.protect(torch.cat([part.inputs, part.outputs]), reason)
        if len(part.inputs) not in own_widths:
            for producer in (other for other in reached if len(other.outputs) == len(part.inputs)):
                units.protect(producer.outputs, f"{reason}, which may read them")
        own_widths.add(len(part.outputs))


class _Tracer(TorchFunctionMode):
    """A mode that couples and protects units, and finds each layer's constant inputs.

    Attributes:
        reached: The parts that were called.
    """

    def __init__(self, rules: Rules, parts: list[ResizablePart], scalars: ScalarTracker) -> None:
        self.reached: set[ResizablePart] = set()
        self._rules, self._units, self._scalars = rules, rules.units, scalars
        self._owners = {id(tensor): part for part in parts if not part.vector for tensor in part.tensors().values()}
        self._vectors = {
            id(part.tensors()[part.vector]): UnitMap(
                part.axis, part.outputs, torch.ones_like(part.outputs, dtype=torch.bool)
            )
            for part in parts
            if part.vector
        }
        # Each activation maps to its `UnitMap`, and to its version at the time when that was found.
        self._unit_maps = private.weak_tensor_dictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        operands = operation.operands
        unit_maps = {id(operand): unit_map for operand in operands if (unit_map := self._unit_map(operand)) is not None}
        owners = {self._owners[id(operand)] for operand in operands if id(operand) in self._owners}
        values = {
            id(operand): unit_maps[id(operand)].values(operand) for operand in operands if id(operand) in unit_maps
        }
        result = operation.run()
        self._scalars.observe(operation, result)
        is_irrelevant = not (unit_maps or owners) or (operation.name in CASTS and result is operands[0])
        if is_irrelevant or not operation.reads_values(result):
            return result
        executed = Executed(operation, unit_maps, values, list(tensors_in(result)))
        if owners:
            propagated = None if len(owners) > 1 else self._through_part(next(iter(owners)), executed)
        else:
            propagated = self._rules.propagate(executed)
        if propagated is None:
            misuse = f"a layer's weight goes through {operation.name}, and not straight into linear or a convolution"
            self.protect(operands, misuse if owners else f"they go through {operation.name}")
        for output, unit_map in zip(executed.outputs, propagated or (), strict=False):
            if self._scalars.scalars_vary:
                unit_map = without_scalar_constants(unit_map, executed)
            self._unit_maps[output] = unit_map, version_of(output)
        return result

    def protect(self, value: Any, reason: str | None = None) -> None:
        """Protect the units of the activations in `value`, and those of the parts whose parameters are in it."""
        for tensor in tensors_within(value):
            if (unit_map := self._unit_map(tensor)) is not None:
                self._unit_maps.pop(tensor, None)
                self._units.protect(unit_map.units, reason)
            elif part := self._owners.get(id(tensor)):
                self.reached.add(part)
                self._units.protect(torch.cat([part.inputs, part.outputs]), reason)

    def protect_surviving(self) -> None:
        """Protect the activations that outlive the pass, in an attribute or in an output of an unknown type."""
        self.protect(list(self._unit_maps.keys()), "the model keeps their activations, or hands them on")

    def _unit_map(self, tensor: Tensor) -> UnitMap | None:
        if tensor not in self._unit_maps:
            return self._vectors.get(id(tensor))
        unit_map, count = self._unit_maps[tensor]
        # A newer version means that the tensor was written through another view.
        return unit_map if count == version_of(tensor) else unit_map.varying()

    def _through_part(self, part: ResizablePart, executed: Executed) -> list[UnitMap] | None:
        """Couple a part's inputs to the activation that it is called on, and return the map of its output."""
        operation = executed.operation
        x, axis = input_and_axis(operation)
        given = {id(tensor) for tensor in operation.operands if tensor is not x}
        if x is None or given != {id(tensor) for tensor in part.tensors().values()}:
            return None
        self.reached.add(part)
        unit_map = executed.unit_maps.get(id(x))
        if unit_map is not None and unit_map.axis == axis:
            self._units.couple(unit_map.units, part.inputs)
            constants = executed.values[id(x)]
        else:
            self.protect(x, f"{part.name} reads them along another axis")
            self._units.protect(part.inputs)
            constants = torch.full_like(part.inputs, torch.nan, dtype=torch.float64)
        is_padded = pads_with_zeros(operation)
        is_constant = constants == 0 if is_padded else ~constants.isnan()
        if part.adapter is None:
            if operation.name.startswith("conv"):
                is_constant |= ~part.tensors()["weight"].flatten(1).any(1).cpu()
            return [UnitMap(axis, part.outputs, is_constant)]
        part.is_padded |= is_padded
        part.constants = (
            constants if part.constants is None else constants.where(constants == part.constants, torch.nan)
        )
        return [UnitMap(axis, part.outputs, ~part.weight().any(1).cpu()[:, ~is_constant].any(1))]
