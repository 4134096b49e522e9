"""Following units through the operations of one pass.

An activation that a layer has put out has units along one axis. Each operation that is known passes them on, ties them
to others or reads them. Any other pins them, so what is not understood stays.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._operations import Operation, tensors_in, tensors_within, writes
from .axes import from_end, input_and_axis, line_along, only_line, pads_with_zeros
from .units import Part, Units

_POINTWISE = {
    *("relu", "relu6", "leaky_relu", "elu", "selu", "celu", "gelu", "silu", "mish", "softplus", "softsign", "tanh"),
    *("sigmoid", "hardtanh", "hardswish", "hardsigmoid", "log_sigmoid", "erf", "exp", "sin", "neg", "abs", "square"),
    *("pow", "clamp", "clip", "clamp_min", "prelu", "dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout"),
}
_CASTS = {"to", "type", "type_as", "float", "double", "half", "bfloat16", "contiguous", "clone", "detach"}
_ARITHMETIC = {"add", "radd", "iadd", "sub", "rsub", "isub", "mul", "rmul", "imul", "div", "truediv"}
_POOL = re.compile(r"(?:adaptive_)?(?:max|avg)_pool(\d)d")
_SIZED_MOVES = {"view", "reshape", "unflatten", "expand", "split", "split_with_sizes", "narrow", "index_select"}


@dataclass(frozen=True)
class Flow:
    """The units of an activation.

    Attributes:
        axis: The axis that they lie along, counted from the end.
        constant: Whether each has one value for any batch and place.
    """

    axis: int
    units: Tensor
    constant: Tensor

    def values(self, tensor: Tensor) -> Tensor:
        """Return each constant unit's value in the activation, and NaN for the others."""
        if not tensor.numel():
            return torch.full_like(self.constant, torch.nan, dtype=torch.float64)
        return line_along(tensor, self.axis).to("cpu").double().where(self.constant, torch.nan)


class Tracer(TorchFunctionMode):
    """While it is entered, it ties and pins the units, and finds each layer's constant inputs.

    Args:
        units: The parts' units.
        parts: The modules that can be resized.
        trusts_sizes: Whether to expect that a size given to `view` or its like was read from a tensor.

    Attributes:
        reached: The parts that were called.
    """

    def __init__(self, units: Units, parts: list[Part], trusts_sizes: bool) -> None:
        self.reached: set[Part] = set()
        self._units, self._trusts_sizes = units, trusts_sizes
        self._owners = {id(tensor): part for part in parts for tensor in part.tensors().values()}
        self._flows = private.weak_tensor_dictionary()  # With the count of writes at which each was true.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        operands = operation.operands
        flows = {id(operand): flow for operand in operands if (flow := self._flow(operand)) is not None}
        if not flows and not any(id(operand) in self._owners for operand in operands):
            return operation.run()
        values = {id(operand): flows[id(operand)].values(operand) for operand in operands if id(operand) in flows}
        result = operation.run()
        outputs = list(tensors_in(result))
        is_idle = operation.name in _CASTS and result is operands[0]
        if is_idle or not operation.reads_values(result):
            return result
        passed = self._passed(_Seen(operation, flows, values, outputs))
        if passed is None:
            self.pin(operands, f"they go through {operation.name}")
        for output, flow in zip(outputs, passed or (), strict=False):
            self._flows[output] = flow, writes(output)
        return result

    def pin(self, value: Any, obstacle: str | None = None) -> None:
        """Pin the units of some activations, and those of the parts that own any parameters among them."""
        for tensor in tensors_within(value):
            if tensor in self._flows:
                self._units.pin(self._flows.pop(tensor)[0].units, obstacle)
            elif part := self._owners.get(id(tensor)):
                self.reached.add(part)
                self._units.pin(torch.cat([part.inputs, part.outputs]), obstacle)

    def pin_kept(self) -> None:
        """Pin the activations that outlive the pass, in an attribute or in an output of an unknown type."""
        self.pin(list(self._flows.keys()), "the model keeps their activations, or hands them on")

    def _flow(self, tensor: Tensor) -> Flow | None:
        flow, count = self._flows.get(tensor, (None, None))
        if flow is not None and count != writes(tensor):  # It was written through another view.
            return replace(flow, constant=torch.zeros_like(flow.constant))
        return flow

    def _passed(self, seen: "_Seen") -> list[Flow] | None:
        """Return the flows of an operation's outputs, or None if it is not understood."""
        operation, name = seen.operation, seen.operation.name
        owners = {self._owners[id(tensor)] for tensor in operation.operands if id(tensor) in self._owners}
        if owners:
            return None if len(owners) > 1 else self._through_part(owners.pop(), seen)
        if name in _ARITHMETIC:
            return self._combined(seen)
        if name in ("cat", "concat", "concatenate"):
            return self._joined(seen)
        if operation.is_move or name in _CASTS:  # Any other operand only lends its shape or type.
            if seen.first is None:
                return [] if name.endswith("_as") or name == "to" else None
            return self._moved(seen.first, seen) if operation.is_move else [seen.first]
        are_fixed = (isinstance(other, nn.Parameter) and other.numel() == 1 for other in operation.operands[1:])
        if seen.first is None or not all(are_fixed):
            return None
        return [seen.first] if name in _POINTWISE else _across_places(seen.first, seen)

    def _through_part(self, part: Part, seen: "_Seen") -> list[Flow] | None:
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

    def _combined(self, seen: "_Seen") -> list[Flow] | None:
        """A sum or product. Its unit is constant if all its terms are, and a product's also if one factor is zero."""
        operands, (flow, *others) = seen.operation.operands, seen.flows.values()
        if any((other.axis, len(other.units)) != (flow.axis, len(flow.units)) for other in others):
            return None
        if seen.outputs[0].shape[flow.axis] != len(flow.units):  # A single unit was broadcast.
            return None
        for other in others:
            self._units.tie(flow.units, other.units)
        plain = [operand for operand in operands if id(operand) not in seen.flows]
        if any(operand.ndim >= -flow.axis and operand.shape[flow.axis] > 1 for operand in plain):
            self._units.pin(flow.units)
        values = torch.stack(list(seen.values.values()))
        constant = ~values.isnan().any(0) & (not plain)
        if seen.operation.name.endswith("mul"):
            constant |= (values == 0).any(0)
        return [replace(flow, constant=constant)]

    def _joined(self, seen: "_Seen") -> list[Flow] | None:
        """A concatenation along the units' axis."""
        operation = seen.operation
        axis = from_end(operation.argument(1, "dim", operation.kwargs.get("axis", 0)), seen.outputs[0])
        if any(flow.axis != axis for flow in seen.flows.values()):
            return None
        flows = []
        for operand in filter(Tensor.numel, operation.operands):
            if (flow := seen.flows.get(id(operand))) is None:
                units = self._units.new(operand.shape[axis])
                self._units.pin(units)
                flow = Flow(axis, units, torch.zeros_like(units, dtype=torch.bool))
            flows.append(flow)
        if not flows:
            return None
        return [Flow(axis, torch.cat([flow.units for flow in flows]), torch.cat([flow.constant for flow in flows]))]

    def _moved(self, flow: Flow, seen: "_Seen") -> list[Flow] | None:
        """A move that leaves the units in order along one axis. Equal chunks must stay equal, so they are tied."""
        operation, x, count = seen.operation, seen.operation.args[0], len(flow.units)
        if operation.name in _SIZED_MOVES and not self._trusts_sizes:
            return None
        if len(seen.flows) > 1 and not operation.name.endswith("_as"):  # An index has units of its own.
            return None
        places = torch.arange(count, dtype=torch.int32, device=x.device).view(-1, *[1] * (-1 - flow.axis))
        lines = [only_line(moved) for moved in operation.moved(places.expand(x.shape))]
        found = [line for line in lines if line is not None]
        if len(found) < len(lines) or len({len(line) for _, line in found}) != 1:
            return None
        flows = [Flow(axis, flow.units[line], flow.constant[line]) for axis, line in found]
        in_order = torch.arange(count, device="cpu")
        if all(torch.equal(line, in_order.repeat_interleave(len(line) // count)) for _, line in found):
            return flows
        if not torch.equal(torch.cat([line for _, line in found]), in_order):
            return None
        for chunk in flows[1:]:
            self._units.tie(flows[0].units, chunk.units)
        return flows


@dataclass(frozen=True)
class _Seen:
    """An operation that has run, with its operands' flows and constant values from before, by their ids."""

    operation: Operation
    flows: dict[int, Flow]
    values: dict[int, Tensor]
    outputs: list[Tensor]

    @property
    def first(self) -> Flow | None:
        return self.flows.get(id(self.operation.operands[0]))


def _across_places(flow: Flow, seen: _Seen) -> list[Flow] | None:
    """Pooling, resampling, padding and reductions, if they leave the units' axis alone."""
    operation, name = seen.operation, seen.operation.name
    x, output = operation.operands[0], seen.outputs[0] if seen.outputs else None
    if output is None or len(seen.outputs) > 1:
        return None
    if pool := _POOL.fullmatch(name):
        axes = list(range(-int(pool[1]), 0))
    elif name == "interpolate":
        axes = list(range(2 - x.ndim, 0))
    elif name == "pad":
        axes = [-1 - place // 2 for place, pad in enumerate(operation.argument(1, "pad")) if pad]
    elif name in ("mean", "sum", "amax") and (dims := operation.argument(1, "dim")) is not None:
        axes = [from_end(dim, x) for dim in ([dims] if isinstance(dims, int) else dims)]
    else:
        return None
    if flow.axis in axes or (name == "pad" and operation.argument(3, "value")) or not output.ndim:
        return None
    if output.ndim < x.ndim:
        flow = replace(flow, axis=flow.axis + sum(axis > flow.axis for axis in axes))
    depends_on_size = name == "sum" or pads_with_zeros(operation)
    return [replace(flow, constant=seen.values[id(x)] == 0) if depends_on_size else flow]
