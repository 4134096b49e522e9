"""Updating size attributes, such as `out_features` and `num_heads`, from the new shapes of a module's tensors.

`shrink` and `load_shrunk` both use this, so the check on the example covers both.
"""

import re
from fractions import Fraction

from torch import Tensor, nn

from .._layers.adapter import adapter_for
from .changes import Changes

_OUTPUT_SIZES = "out_features", "out_channels", "nf", "num_features", "num_parameters"
_INPUT_SIZES = "in_features", "in_channels", "nx"
# Attention is known by the names of its layers and its attributes.
_QUERY_LAYER = re.compile(r"(^|_)w?(q|query|queries|qkv)(_|$)|^c_attn$|^in_proj$", re.IGNORECASE)
_KEY_LAYER = re.compile(r"(^|_)w?(k|key|keys|kv)(_|$)", re.IGNORECASE)
_QUERY_SIZE = re.compile(r"(n|num|n_local)?_?(attention_|q_)?heads?|h|all_head_size|inner_dim|attn_dim|split_size")
_KEY_SIZE = re.compile(r"(n|num|n_local)?_?(kv|key_value)_heads?")
_GROUP_SIZE = re.compile(r"num_key_value_groups|n_rep")


def with_sizes(model: nn.Module, tensors: Changes) -> Changes:
    """Return these changes of tensors, and those of the attributes that go with them."""
    changes = dict(tensors)
    for (module, name), tensor in tensors.items():
        changes |= {
            (module, key): size for key, size in _own_sizes(module, name, tensor).items() if key in vars(module)
        }
    for module, (queries, keys) in head_ratios(model, tensors).items():
        for pattern, ratio in ((_QUERY_SIZE, queries), (_KEY_SIZE, keys), (_GROUP_SIZE, queries / keys)):
            sizes = {key: size for key, size in vars(module).items() if pattern.fullmatch(key) and type(size) is int}
            changes |= {(module, key): int(size * ratio) for key, size in sizes.items()}
    return changes


def head_ratios(model: nn.Module, tensors: Changes) -> dict[nn.Module, tuple[Fraction, Fraction]]:
    """Return the shares of its queries and of its keys that stay, for each attention module that loses some."""

    def ratio(module: nn.Module, pattern: re.Pattern[str]) -> Fraction | None:
        for name, child in module.named_children():
            if pattern.search(name) and (adapter := adapter_for(child, "weight")):
                axis = int(adapter.transposed)
                return Fraction(tensors.get((child, "weight"), adapter.weight).shape[axis], adapter.weight.shape[axis])
        return None

    queries = {module: ratio(module, _QUERY_LAYER) for module in model.modules()}
    return {module: (own, ratio(module, _KEY_LAYER) or own) for module, own in queries.items() if own and own != 1}


def _own_sizes(module: nn.Module, name: str, tensor: Tensor) -> dict[str, int]:
    if (adapter := adapter_for(module, name)) is None:
        old = getattr(module, name)
        return {
            key: tensor.numel() for key in _OUTPUT_SIZES if old is not None and vars(module).get(key) == old.numel()
        }
    if adapter.count > 1:  # The layer is a depthwise convolution.
        return dict.fromkeys((*_OUTPUT_SIZES, *_INPUT_SIZES, "groups"), len(tensor))
    outputs, inputs = adapter.out_and_in(tensor.shape)
    return dict.fromkeys(_OUTPUT_SIZES, outputs) | dict.fromkeys(_INPUT_SIZES, inputs)
