"""Batches cut into pieces, since a backward pass holds the activations of all of a model's layers at once."""

from torch import Tensor

from .._calibration.calls import Call
from .outputs import Outputs

_SMALL = 2**23  # A piece may give its layers this many inputs in all,
_WEIGHTS_SHARE = 1 / 16  # or this share of the number of their weights. It then takes about what a layer's solve does.
_ROUNDING = 0.05  # In deviations: what the size of a batch may do to the outputs in half precision.


def in_pieces(outputs: Outputs, least: int = 1) -> list[Call]:
    """Return the calls in `least` pieces, or more if their activations are many beside the weights.

    They are cut along their first axis, and only if that runs over separate samples.
    """
    calls, trace = outputs.calls, outputs.trace
    budget = max(_SMALL, _WEIGHTS_SHARE * sum(layer.weight.numel() for layer in trace.blocks))
    sizes = list(map(_samples, calls))
    length = max(int(sum(sizes) / max(least, trace.activations / budget)), 1)
    long = [(call, size) for call, size in zip(calls, sizes, strict=True) if size > length]
    if not long or not _is_divisible(*long[0], outputs):
        return calls
    pieces = []
    for call, size in zip(calls, sizes, strict=True):
        pieces += [_piece(call, size, slice(start, start + length)) for start in range(0, size, length)]
    return pieces


def _samples(call: Call) -> int:
    """Return the length of the first axis that the call's tensors share, or 1 if they share none."""
    lengths = {len(leaf) for leaf in call.leaves if isinstance(leaf, Tensor) and leaf.ndim} - {1}
    return max(*lengths, 1) if len(lengths) == 1 else 1


def _piece(call: Call, size: int, samples: slice) -> Call:
    if size == 1:
        return call
    padding, parts = call.padding.of_sequences(samples), {}
    for leaf in call.leaves:
        if isinstance(leaf, Tensor) and leaf.ndim and len(leaf) == size:
            parts[id(leaf)] = leaf[samples]
            padding.inherit(parts[id(leaf)], leaf)
    return Call([parts.get(id(leaf), leaf) for leaf in call.leaves], call.structure, padding)


def _is_divisible(call: Call, size: int, outputs: Outputs) -> bool:
    """Whether the last sample gives alone what it gives in its batch. It does not if the first axis is time."""
    whole = outputs.of(call)
    try:
        alone = outputs.of(_piece(call, size, slice(size - 1, size)))
    except Exception:  # A model may refuse a part of its input in any way.
        return False
    if alone.keys() != whole.keys() or not all(0 < len(alone[key]) < len(whole[key]) for key in whole):
        return False
    changes = ((rows - whole[key][-len(rows) :]).nan_to_num(0) for key, rows in alone.items())
    return all(change.square().mean() < _ROUNDING**2 for change in changes)
