"""Splitting batches into micro-batches, since a backward pass holds the activations of all the layers at once."""

from torch import Tensor

from .._calibration.calls import Call
from .outputs import StandardisedOutputs

# The inputs of all the layers in one micro-batch may have this many entries, or this share of the number of the
# layers' weights if that is more. A micro-batch then takes about as much memory as one layer's solve.
_MIN_ACTIVATIONS = 2**23
_WEIGHTS_SHARE = 1 / 16
_ROUNDING = 0.05  # In half precision, the batch size may change the outputs by this many standard deviations.


def micro_batches(outputs: StandardisedOutputs, least: int = 1) -> list[Call]:
    """Split the calls into about `least` micro-batches, or into more if their activations would take too much memory.

    They are split along their first axis, and only if that runs over independent samples.
    """
    calls, trace = outputs.calls, outputs.trace
    budget = max(_MIN_ACTIVATIONS, _WEIGHTS_SHARE * sum(layer.weight.numel() for layer in trace.blocks))
    sizes = list(map(_samples, calls))
    length = max(int(sum(sizes) / max(least, trace.activations / budget)), 1)
    long = [(call, size) for call, size in zip(calls, sizes, strict=True) if size > length]
    if not long or not _is_divisible(*long[0], outputs):
        return calls
    split = []
    for call, size in zip(calls, sizes, strict=True):
        split += [_micro_batch(call, size, slice(start, start + length)) for start in range(0, size, length)]
    return split


def _samples(call: Call) -> int:
    """Return the length of the first axis that the call's tensors share, or 1 if they share none."""
    lengths = {len(leaf) for leaf in call.leaves if isinstance(leaf, Tensor) and leaf.ndim} - {1}
    return max(*lengths, 1) if len(lengths) == 1 else 1


def _micro_batch(call: Call, size: int, samples: slice) -> Call:
    if size == 1:
        return call
    padding, parts = call.padding.of_sequences(samples), {}
    for leaf in call.leaves:
        if isinstance(leaf, Tensor) and leaf.ndim and len(leaf) == size:
            parts[id(leaf)] = leaf[samples]
            padding.inherit(parts[id(leaf)], leaf)
    return Call([parts.get(id(leaf), leaf) for leaf in call.leaves], call.structure, padding)


def _is_divisible(call: Call, size: int, outputs: StandardisedOutputs) -> bool:
    """Whether the last sample gives the same outputs alone as in its batch. It does not if the first axis is time."""
    whole = outputs.of(call)
    try:
        alone = outputs.of(_micro_batch(call, size, slice(size - 1, size)))
    except Exception:  # A model may refuse a part of its input in any way.
        return False
    if alone.keys() != whole.keys() or not all(0 < len(alone[key]) < len(whole[key]) for key in whole):
        return False
    changes = ((rows - whole[key][-len(rows) :]).nan_to_num(0) for key, rows in alone.items())
    return all(change.square().mean() < _ROUNDING**2 for change in changes)
