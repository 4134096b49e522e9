"""The units of an activation, and what each known operation does with them.

An activation that a layer has put out has units along one axis. A view that splits this axis makes heads: it ties each
head's units, and the heads then go on as the units of their own axis.
"""

import re
from dataclasses import dataclass, replace
from numbers import Number

import torch
from torch import Tensor, nn

from .._operations import Operation
from .axes import from_end, head_places, line_along, only_line, pads_with_zeros, varies_along
from .units import Units

CASTS = {"to", "type", "type_as", "float", "double", "half", "bfloat16", "contiguous", "clone", "detach"}
_DROPOUTS = {"dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout"}
_POINTWISE = {
    *("relu", "relu6", "leaky_relu", "elu", "selu", "celu", "gelu", "silu", "mish", "softplus", "softsign", "tanh"),
    *("sigmoid", "hardtanh", "hardswish", "hardsigmoid", "log_sigmoid", "erf", "exp", "sin", "neg", "abs", "square"),
    *("sqrt", "rsqrt", "reciprocal", "pow", "clamp", "clip", "clamp_min", "prelu"),
}
SUMS = {"add", "radd", "iadd", "sub", "rsub", "isub"}
_PRODUCTS = {"mul", "rmul", "imul"}
_QUOTIENTS = {"div", "truediv", "idiv", "itruediv"}
_ARITHMETIC = {"rdiv", "where", "masked_fill", *SUMS, *_PRODUCTS, *_QUOTIENTS}
_KEEP_ZERO = {"leaky_relu", "elu", "celu", "pow", *_PRODUCTS, *_QUOTIENTS}  # Whatever number they are given.
_POOL = re.compile(r"(?:adaptive_)?(?:max|avg)_pool(\d)d")
_SIZED_MOVES = {"view", "reshape", "unflatten", "expand", "split", "split_with_sizes", "narrow", "index_select"}


@dataclass(frozen=True)
class Flow:
    """The units of an activation.

    Attributes:
        axis: The axis that they lie along, counted from the end.
        constant: Whether each has one value for any batch and place. A constant head has one for each of its entries.
        are_heads: Whether they come from a split of their axis.
    """

    axis: int
    units: Tensor
    constant: Tensor
    are_heads: bool = False

    def values(self, tensor: Tensor) -> Tensor:
        """Return each constant unit's value in the activation, and NaN for the others."""
        if not tensor.numel():
            return torch.full_like(self.constant, torch.nan, dtype=torch.float64)
        return line_along(tensor, self.axis).to("cpu").double().where(self.constant, torch.nan)

    def varying(self) -> "Flow":
        """Return the same units, with none constant."""
        return replace(self, constant=torch.zeros_like(self.constant))


@dataclass(frozen=True)
class Seen:
    """An operation that has run, with its operands' flows and constant values from before, by their ids."""

    operation: Operation
    flows: dict[int, Flow]
    values: dict[int, Tensor]
    outputs: list[Tensor]

    @property
    def first(self) -> Flow | None:
        return self.flows.get(id(self.operation.operands[0]))

    def zeros(self, operand: Tensor) -> Tensor:
        """Return which units of an operand are always zero. One entry of a head says nothing of its others."""
        return (self.values[id(operand)] == 0) & (not self.flows[id(operand)].are_heads)


@dataclass(frozen=True)
class Rules:
    """What the operations that use no layer do with units.

    Attributes:
        trusts_sizes: Whether to expect that a size given to `view` or its like follows the tensor's.
        splits_heads: Whether to expect that of the number of heads too.
    """

    units: Units
    trusts_sizes: bool
    splits_heads: bool

    def passed(self, seen: Seen) -> list[Flow] | None:
        """Return the flows of an operation's outputs, or None if it is not understood."""
        operation, name = seen.operation, seen.operation.name
        if name in _ARITHMETIC:
            return self._combined(seen)
        if name in ("cat", "concat", "concatenate"):
            return self._joined(seen)
        if name in ("matmul", "bmm", "mm", "scaled_dot_product_attention"):
            return self._multiplied(seen)
        if operation.is_move or name in CASTS:  # Any other operand only lends its shape or type.
            if seen.first is None:
                return [] if name.endswith("_as") or name == "to" else None
            return self._moved(seen.first, seen) if operation.is_move else [seen.first]
        if seen.first is None:
            return None
        if name.endswith(("norm", "softmax")):
            return self._normalised(seen.first, seen)
        if not all(isinstance(other, nn.Parameter) and other.numel() == 1 for other in operation.operands[1:]):
            return None
        return [seen.first] if name in _POINTWISE | _DROPOUTS else _across_places(seen.first, seen)

    def _pair(self, flow: Flow, operand: Tensor, seen: Seen) -> bool:
        """Tie an operand's units to those that broadcasting pairs them with. Return whether it has such units."""
        other, obstacle = seen.flows.get(id(operand)), f"they go through {seen.operation.name}"
        if other is not None and (other.axis, len(other.units)) == (flow.axis, len(flow.units)):
            self.units.tie(flow.units, other.units)
            return True
        if other is not None:
            self.units.pin(other.units, obstacle)
        if varies_along(operand, flow.axis):
            is_activation = other is None and operand.shape == seen.outputs[0].shape and not flow.are_heads
            self.units.pin(flow.units, None if is_activation else f"{obstacle} with a tensor that cannot be resized")
        return False

    def _combined(self, seen: Seen) -> list[Flow] | None:
        """A sum or product. Its unit is constant if all its terms are, and a product's also if one factor is zero."""
        operands, shape = seen.operation.operands, seen.outputs[0].shape
        whole = [x for x in operands if (own := seen.flows.get(id(x))) and shape[own.axis] == len(own.units)]
        if not whole:  # A single unit was broadcast.
            return None
        flow = seen.flows[id(max(whole, key=Tensor.numel))]
        paired = [operand for operand in operands if self._pair(flow, operand, seen)]
        constant = torch.stack([~seen.values[id(x)].isnan() for x in paired]).all(0) & (len(paired) == len(operands))
        if seen.operation.name in _PRODUCTS:
            constant |= torch.stack([seen.zeros(operand) for operand in paired]).any(0)
        return [replace(flow, constant=constant, are_heads=any(seen.flows[id(x)].are_heads for x in paired))]

    def _joined(self, seen: Seen) -> list[Flow] | None:
        """A concatenation. Along the units' axis it puts them in a row, and along another it ties them."""
        operation, operands = seen.operation, list(filter(Tensor.numel, seen.operation.operands))
        axis = from_end(operation.argument(1, "dim", operation.kwargs.get("axis", 0)), seen.outputs[0])
        own = [seen.flows[id(operand)] for operand in operands if id(operand) in seen.flows]
        if len({flow.axis for flow in own}) != 1:
            return None
        if own[0].axis != axis:
            for operand in operands:
                self._pair(own[0], operand, seen)
            return [own[0].varying()]
        flows = []
        for operand in operands:
            if (flow := seen.flows.get(id(operand))) is None:
                units = self.units.new(operand.shape[axis])
                self.units.pin(units)
                flow = Flow(axis, units, torch.zeros_like(units, dtype=torch.bool))
            flows.append(flow)
        units, constant = torch.cat([flow.units for flow in flows]), torch.cat([flow.constant for flow in flows])
        return [Flow(axis, units, constant, any(flow.are_heads for flow in flows))]

    def _multiplied(self, seen: Seen) -> list[Flow] | None:
        """Attention or a product of matrices, for each head alone. Or a mixture of places, as along a graph's edges."""
        operation, flow = seen.operation, seen.first
        left, *others = operation.operands
        is_attention = operation.name.endswith("attention")
        values = operation.argument(2, "value") if is_attention else others[0]
        averaged = seen.flows.get(id(values))
        if flow is None and not is_attention and averaged and averaged.axis == -1 and values.ndim > 1:
            return [replace(averaged, constant=seen.zeros(values))]
        if flow is None or not flow.are_heads or flow.axis > -3 or any(x.ndim < 2 for x in others):
            return None
        for operand in others:
            if not self._share(flow, seen.flows.get(id(operand))):
                self._pair(flow, operand, seen)
        is_average = is_attention or bool(((left.sum(-1) - 1).abs() < torch.finfo(left.dtype).eps ** 0.5).all())
        if not (averaged and averaged.axis == flow.axis and is_average):
            return [flow.varying()]
        return [replace(flow, constant=averaged.constant.repeat_interleave(len(flow.units) // len(averaged.units)))]

    def _share(self, queries: Flow, keys: Flow | None) -> bool:
        """Note it if each head of the keys or values serves a group of queries, and return whether that is so."""
        if keys is None or keys.axis != queries.axis:
            return False
        heads, counts = keys.units.unique_consecutive(return_counts=True)
        if len(heads) >= len(queries.units) or (counts != counts[0]).any():
            return False
        self.units.groups.append((queries.units.view(len(heads), -1), heads))
        return True

    def _normalised(self, flow: Flow, seen: Seen) -> list[Flow] | None:
        """A norm that treats each unit alone, or a norm or softmax along other axes than theirs."""
        operation, name = seen.operation, seen.operation.name
        x, *vectors = operation.operands
        if name in ("batch_norm", "instance_norm"):
            if flow.axis != 1 - x.ndim or not all(id(vector) in seen.flows for vector in vectors):
                return None
            for vector in vectors:
                self.units.tie(flow.units, seen.flows[id(vector)].units)
            is_fixed = all(seen.flows[id(vector)].constant.all() for vector in vectors) and not flow.are_heads
            return [flow if is_fixed else flow.varying()]
        if name in ("layer_norm", "rms_norm"):
            is_across = flow.axis >= -len(operation.argument(1, "normalized_shape"))
        else:
            dim = operation.argument(1, "dim") if name.endswith("softmax") else None
            is_across = not isinstance(dim, int) or from_end(dim, x) == flow.axis
        if is_across:
            return None
        for vector in vectors:
            self._pair(flow, vector, seen)
        return [flow.varying()]

    def _moved(self, flow: Flow, seen: Seen) -> list[Flow] | None:
        """A move that leaves the units in order along one axis. Equal chunks must stay equal, so they are tied."""
        operation, x, count = seen.operation, seen.operation.args[0], len(flow.units)
        if operation.name in _SIZED_MOVES and not self.trusts_sizes:
            return None
        if len(seen.flows) > 1 and not operation.name.endswith("_as"):  # An index has units of its own.
            return None
        places = torch.arange(count, dtype=torch.int32, device=x.device).view(-1, *[1] * (-1 - flow.axis))
        moved = operation.moved(places.expand(x.shape))
        found = [line for line in map(only_line, moved) if line is not None]
        if len(moved) == 1 and not found and self.splits_heads:
            return self._split(flow, moved[0], operation.name)
        if len(found) < len(moved) or len({len(line) for _, line in found}) != 1:
            return None
        flows = [Flow(axis, flow.units[line], flow.constant[line], flow.are_heads) for axis, line in found]
        in_order = torch.arange(count, device="cpu")
        if all(torch.equal(line, in_order.repeat_interleave(len(line) // count)) for _, line in found):
            return flows
        if not torch.equal(torch.cat([line for _, line in found]), in_order):
            return None
        for chunk in flows[1:]:
            self.units.tie(flows[0].units, chunk.units)
        return flows

    def _split(self, flow: Flow, moved: Tensor, name: str) -> list[Flow] | None:
        """A move that splits the units' axis into heads."""
        if (heads := head_places(moved, len(flow.units))) is None:
            return None
        axis, places = heads
        members = flow.units[places]
        self.units.tie(members[:, :1].expand_as(members).flatten(), members.flatten())
        self.units.heads.append((flow.units, f"only whole heads can go, in even groups, since they go through {name}"))
        return [Flow(axis, members[:, 0], flow.constant[places].all(1), are_heads=True)]


def with_any_numbers(flow: Flow, seen: Seen) -> Flow:
    """Return an output's flow with only those constants that other Python numbers in its operation would give too."""
    operation = seen.operation
    arguments = *operation.args, *operation.kwargs.values()
    has_number = any(isinstance(value, Number) and not isinstance(value, bool) for value in arguments)
    if not has_number or operation.name not in _POINTWISE | _ARITHMETIC:
        return flow
    if operation.name not in _KEEP_ZERO or seen.first is None:
        return flow.varying()
    return replace(flow, constant=flow.constant & seen.zeros(operation.operands[0]))


def _across_places(flow: Flow, seen: Seen) -> list[Flow] | None:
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
    depends_on_size = name == "sum" or pads_with_zeros(operation) or flow.are_heads
    return [replace(flow, constant=seen.zeros(x)) if depends_on_size else flow]
