"""How each known operation propagates units from its operands to its outputs.

A layer's output has units along one axis, which a `UnitMap` describes. A view that splits this axis makes attention
heads: it couples the units within each head, and the heads then propagate as the units of their own axis.
"""

import re
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from .._operations import Operation, is_number
from .axes import from_end, head_indices, only_varying_axis, pads_with_zeros, slice_along, varies_along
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
# These operations map zero to zero, whatever scalar they are given. An exponent is taken to stay positive.
_KEEP_ZERO = {"leaky_relu", "elu", "celu", "pow", *_PRODUCTS, *_QUOTIENTS}
_POOL = re.compile(r"(?:adaptive_)?(?:max|avg)_pool(\d)d")
_SIZED_REINDEXING = {"view", "reshape", "unflatten", "expand", "split", "split_with_sizes", "narrow", "index_select"}


@dataclass(frozen=True)
class UnitMap:
    """Which unit lies at each index along one axis of an activation.

    Attributes:
        axis: That axis, counted from the end.
        units: The id of the unit at each index.
        constant: Whether each unit has the same value for any batch and position. A constant head has one such value
            for each of its entries.
        are_heads: Whether the units are attention heads, which come from splitting an axis.
    """

    axis: int
    units: Tensor
    constant: Tensor
    are_heads: bool = False

    def values(self, tensor: Tensor) -> Tensor:
        """Return each constant unit's value in the activation, and NaN for the others."""
        if not tensor.numel():
            return torch.full_like(self.constant, torch.nan, dtype=torch.float64)
        return slice_along(tensor, self.axis).to("cpu").double().where(self.constant, torch.nan)

    def varying(self) -> "UnitMap":
        """Return the same units, with none constant."""
        return replace(self, constant=torch.zeros_like(self.constant))


@dataclass(frozen=True)
class Executed:
    """An operation that has run.

    Attributes:
        unit_maps: The `UnitMap` of each operand that has one, by the operand's id.
        values: Those operands' `UnitMap.values` from before the operation, which may have overwritten them.
    """

    operation: Operation
    unit_maps: dict[int, UnitMap]
    values: dict[int, Tensor]
    outputs: list[Tensor]

    @property
    def first(self) -> UnitMap | None:
        """The `UnitMap` of the first operand, if it has one."""
        return self.unit_maps.get(id(self.operation.operands[0]))

    def zeros(self, operand: Tensor) -> Tensor:
        """Return which units of an operand are always zero. One entry of a head says nothing of its others."""
        return (self.values[id(operand)] == 0) & (not self.unit_maps[id(operand)].are_heads)


@dataclass(frozen=True)
class Rules:
    """The propagation rules of the operations that use no layer's weight.

    Attributes:
        trusts_sizes: Whether to assume that a size given to `view` or its like is computed from the tensor's shape.
        splits_heads: Whether to assume that the number of heads can change too.
    """

    units: Units
    trusts_sizes: bool
    splits_heads: bool

    def propagate(self, executed: Executed) -> list[UnitMap] | None:
        """Return the `UnitMap` of each of an operation's outputs, or None if no rule covers it."""
        operation, name = executed.operation, executed.operation.name
        if name in _ARITHMETIC:
            return self._elementwise(executed)
        if name in ("cat", "concat", "concatenate"):
            return self._concatenated(executed)
        if name in ("matmul", "bmm", "mm", "scaled_dot_product_attention"):
            return self._multiplied(executed)
        if operation.is_reindexing or name in CASTS:  # Any operand after the first gives only its shape or type.
            if executed.first is None:
                return [] if name.endswith("_as") or name == "to" else None
            return self._reindexed(executed.first, executed) if operation.is_reindexing else [executed.first]
        if executed.first is None:
            return None
        if name.endswith(("norm", "softmax")):
            return self._normalised(executed.first, executed)
        if not all(isinstance(other, nn.Parameter) and other.numel() == 1 for other in operation.operands[1:]):
            return None
        return [executed.first] if name in _POINTWISE | _DROPOUTS else _across_positions(executed.first, executed)

    def _pair(self, unit_map: UnitMap, operand: Tensor, executed: Executed) -> bool:
        """Couple an operand's units to those that broadcasting pairs them with. Return whether it has such units."""
        other, reason = executed.unit_maps.get(id(operand)), f"they go through {executed.operation.name}"
        if other is not None and (other.axis, len(other.units)) == (unit_map.axis, len(unit_map.units)):
            self.units.couple(unit_map.units, other.units)
            return True
        if other is not None:
            self.units.protect(other.units, reason)
        if varies_along(operand, unit_map.axis):
            is_activation = other is None and operand.shape == executed.outputs[0].shape and not unit_map.are_heads
            mismatch = f"{reason} with a tensor that cannot be resized"
            self.units.protect(unit_map.units, None if is_activation else mismatch)
        return False

    def _elementwise(self, executed: Executed) -> list[UnitMap] | None:
        """Propagate through elementwise arithmetic. A unit is constant if all its operands are, or a factor is zero."""
        operands, shape = executed.operation.operands, executed.outputs[0].shape
        whole = [x for x in operands if (own := executed.unit_maps.get(id(x))) and shape[own.axis] == len(own.units)]
        if not whole:  # A single unit was broadcast.
            return None
        unit_map = executed.unit_maps[id(max(whole, key=Tensor.numel))]
        paired = [operand for operand in operands if self._pair(unit_map, operand, executed)]
        constant = torch.stack([~executed.values[id(x)].isnan() for x in paired]).all(0)
        constant &= len(paired) == len(operands)
        if executed.operation.name in _PRODUCTS:
            constant |= torch.stack([executed.zeros(operand) for operand in paired]).any(0)
        are_heads = any(executed.unit_maps[id(x)].are_heads for x in paired)
        return [replace(unit_map, constant=constant, are_heads=are_heads)]

    def _concatenated(self, executed: Executed) -> list[UnitMap] | None:
        """Propagate through `cat`. Along the units' axis it concatenates them, and along another it couples them."""
        operation, operands = executed.operation, list(filter(Tensor.numel, executed.operation.operands))
        axis = from_end(operation.argument(1, "dim", operation.kwargs.get("axis", 0)), executed.outputs[0])
        own = [executed.unit_maps[id(operand)] for operand in operands if id(operand) in executed.unit_maps]
        if len({unit_map.axis for unit_map in own}) != 1:
            return None
        if own[0].axis != axis:
            for operand in operands:
                self._pair(own[0], operand, executed)
            return [own[0].varying()]
        unit_maps = []
        for operand in operands:
            if (unit_map := executed.unit_maps.get(id(operand))) is None:
                units = self.units.new(operand.shape[axis])
                self.units.protect(units)
                unit_map = UnitMap(axis, units, torch.zeros_like(units, dtype=torch.bool))
            unit_maps.append(unit_map)
        units = torch.cat([unit_map.units for unit_map in unit_maps])
        constant = torch.cat([unit_map.constant for unit_map in unit_maps])
        return [UnitMap(axis, units, constant, any(unit_map.are_heads for unit_map in unit_maps))]

    def _multiplied(self, executed: Executed) -> list[UnitMap] | None:
        """Propagate through attention, or a matrix product of two activations.

        Either it treats each head separately, or its left operand only mixes positions, as a graph's adjacency does.
        """
        operation, unit_map = executed.operation, executed.first
        left, *others = operation.operands
        is_attention = operation.name.endswith("attention")
        values = operation.argument(2, "value") if is_attention else others[0]
        averaged = executed.unit_maps.get(id(values))
        if unit_map is None and not is_attention and averaged and averaged.axis == -1 and values.ndim > 1:
            return [replace(averaged, constant=executed.zeros(values))]
        if unit_map is None or not unit_map.are_heads or unit_map.axis > -3 or any(x.ndim < 2 for x in others):
            return None
        for operand in others:
            if not self._record_query_groups(unit_map, executed.unit_maps.get(id(operand))):
                self._pair(unit_map, operand, executed)
        is_average = is_attention or bool(((left.sum(-1) - 1).abs() < torch.finfo(left.dtype).eps ** 0.5).all())
        if not (averaged and averaged.axis == unit_map.axis and is_average):
            return [unit_map.varying()]
        queries_per_head = len(unit_map.units) // len(averaged.units)
        return [replace(unit_map, constant=averaged.constant.repeat_interleave(queries_per_head))]

    def _record_query_groups(self, queries: UnitMap, keys: UnitMap | None) -> bool:
        """Return whether each head of keys or values serves a group of queries, and record the groups if so."""
        if keys is None or keys.axis != queries.axis:
            return False
        heads, counts = keys.units.unique_consecutive(return_counts=True)
        if len(heads) >= len(queries.units) or (counts != counts[0]).any():
            return False
        self.units.query_groups.append((queries.units.view(len(heads), -1), heads))
        return True

    def _normalised(self, unit_map: UnitMap, executed: Executed) -> list[UnitMap] | None:
        """Propagate through a norm that treats each unit alone, or a norm or softmax along other axes than theirs."""
        operation, name = executed.operation, executed.operation.name
        x, *vectors = operation.operands
        if name in ("batch_norm", "instance_norm"):
            if unit_map.axis != 1 - x.ndim or not all(id(vector) in executed.unit_maps for vector in vectors):
                return None
            for vector in vectors:
                self.units.couple(unit_map.units, executed.unit_maps[id(vector)].units)
            is_fixed = all(executed.unit_maps[id(vector)].constant.all() for vector in vectors)
            return [unit_map if is_fixed and not unit_map.are_heads else unit_map.varying()]
        if name in ("layer_norm", "rms_norm"):
            is_across = unit_map.axis >= -len(operation.argument(1, "normalized_shape"))
        else:
            dim = operation.argument(1, "dim") if name.endswith("softmax") else None
            is_across = not isinstance(dim, int) or from_end(dim, x) == unit_map.axis
        if is_across:
            return None
        for vector in vectors:
            self._pair(unit_map, vector, executed)
        return [unit_map.varying()]

    def _reindexed(self, unit_map: UnitMap, executed: Executed) -> list[UnitMap] | None:
        """Propagate through a reindexing that leaves the units in order along one axis.

        Equal chunks must stay equal, so their corresponding units are coupled.
        """
        operation, x, count = executed.operation, executed.operation.args[0], len(unit_map.units)
        if operation.name in _SIZED_REINDEXING and not self.trusts_sizes:
            return None
        if len(executed.unit_maps) > 1 and not operation.name.endswith("_as"):  # An index tensor has units of its own.
            return None
        indices = torch.arange(count, dtype=torch.int32, device=x.device).view(-1, *[1] * (-1 - unit_map.axis))
        reindexed = operation.reindex(indices.expand(x.shape))
        found = [line for line in map(only_varying_axis, reindexed) if line is not None]
        if len(reindexed) == 1 and not found and self.splits_heads:
            return self._split(unit_map, reindexed[0], operation.name)
        if len(found) < len(reindexed) or len({len(line) for _, line in found}) != 1:
            return None
        unit_maps = [
            UnitMap(axis, unit_map.units[line], unit_map.constant[line], unit_map.are_heads) for axis, line in found
        ]
        in_order = torch.arange(count, device="cpu")
        if all(torch.equal(line, in_order.repeat_interleave(len(line) // count)) for _, line in found):
            return unit_maps
        if not torch.equal(torch.cat([line for _, line in found]), in_order):
            return None
        for chunk in unit_maps[1:]:
            self.units.couple(unit_maps[0].units, chunk.units)
        return unit_maps

    def _split(self, unit_map: UnitMap, reindexed: Tensor, name: str) -> list[UnitMap] | None:
        """Propagate through a reindexing that splits the units' axis into heads."""
        if (heads := head_indices(reindexed, len(unit_map.units))) is None:
            return None
        axis, indices = heads
        members = unit_map.units[indices]
        self.units.couple(members[:, :1].expand_as(members).flatten(), members.flatten())
        reason = f"only whole heads can go, in even groups, since they go through {name}"
        self.units.head_splits.append((unit_map.units, reason))
        return [UnitMap(axis, members[:, 0], unit_map.constant[indices].all(1), are_heads=True)]


def without_scalar_constants(unit_map: UnitMap, executed: Executed) -> UnitMap:
    """Return an output's map, keeping only the constants that do not depend on the operation's Python scalars."""
    operation = executed.operation
    arguments = *operation.args, *operation.kwargs.values()
    if not any(map(is_number, arguments)) or operation.name not in _POINTWISE | _ARITHMETIC:
        return unit_map
    if operation.name not in _KEEP_ZERO or executed.first is None:
        return unit_map.varying()
    return replace(unit_map, constant=unit_map.constant & executed.zeros(operation.operands[0]))


def _across_positions(unit_map: UnitMap, executed: Executed) -> list[UnitMap] | None:
    """Propagate through pooling, resampling, padding and reductions, if they leave the units' axis alone."""
    operation, name = executed.operation, executed.operation.name
    x, output = operation.operands[0], executed.outputs[0] if executed.outputs else None
    if output is None or len(executed.outputs) > 1:
        return None
    if pool := _POOL.fullmatch(name):
        axes = list(range(-int(pool[1]), 0))
    elif name == "interpolate":
        axes = list(range(2 - x.ndim, 0))
    elif name == "pad":
        axes = [-1 - index // 2 for index, pad in enumerate(operation.argument(1, "pad")) if pad]
    elif name in ("mean", "sum", "amax") and (dims := operation.argument(1, "dim")) is not None:
        axes = [from_end(dim, x) for dim in ([dims] if isinstance(dims, int) else dims)]
    else:
        return None
    if unit_map.axis in axes or (name == "pad" and operation.argument(3, "value")) or not output.ndim:
        return None
    if output.ndim < x.ndim:
        unit_map = replace(unit_map, axis=unit_map.axis + sum(axis > unit_map.axis for axis in axes))
    depends_on_size = name == "sum" or pads_with_zeros(operation) or unit_map.are_heads
    return [replace(unit_map, constant=executed.zeros(x)) if depends_on_size else unit_map]
