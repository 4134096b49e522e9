"""Experts whose matrices are fused into one weight."""

import re
from collections.abc import Sequence
from typing import Any

from torch import nn

from .adapter import LayerAdapter, register

_CLASS_NAMES = re.compile("expert|moe|mixture", re.IGNORECASE)
_COUNTS = "num_experts", "n_experts", "num_local_experts"
_MODEL_WIDTHS = "hidden_size", "d_model", "dim", "input_size", "in_features"


@register
class FusedExperts(LayerAdapter):
    """A weight of shape (experts, out, in) or (experts, in, out)."""

    stacked = True
    holds_experts = True

    def __init__(self, module: Any, name: str) -> None:
        super().__init__(module, name)
        self.transposed = _has_inputs_first(module)

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        if hasattr(module, "kernel_size"):  # A convolution's weight has three dimensions too.
            return []
        return [name for name in _stacks(module) if _is_named_as_experts(module, name)]

    @classmethod
    def has_weight(cls, module: nn.Module, name: str) -> bool:
        # The name is tried first, since listing the weights for each of a module's many parameters is quadratic.
        return _is_named_as_experts(module, name) and name in cls.weight_names(module)

    @property
    def bias_name(self) -> str:
        return f"{self.name}_bias"


@register
class JoinedExperts(LayerAdapter):
    """DBRX's experts, whose matrices are concatenated in a weight of two dimensions."""

    holds_experts = True

    def __init__(self, module: Any, name: str) -> None:
        super().__init__(module, name)
        self.transposed = name == "w2"

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        return ["w1", "v1", "w2"] if type(module).__name__ == "DbrxExpertGLU" else []

    @property
    def count(self) -> int:
        return self.module.moe_num_experts


def _is_named_as_experts(module: nn.Module, name: str) -> bool:
    is_mixture = _CLASS_NAMES.search(type(module).__name__) or any(hasattr(module, count) for count in _COUNTS)
    return bool(is_mixture) or "expert" in name


def _stacks(module: nn.Module) -> dict[str, tuple[int, ...]]:
    """Return the shape of one matrix for each of the module's parameters that is a stack of matrices."""
    parameters = module.named_parameters(recurse=False)
    return {name: param.shape[1:] for name, param in parameters if param.ndim == 3 and min(param.shape) > 1}


def _has_inputs_first(module: Any) -> bool:
    """Whether the matrices are (in, out): as the module declares, or else as their shapes suggest."""
    if hasattr(module, "is_transposed"):
        return bool(module.is_transposed)
    first, *others = _stacks(module).values()
    # The first weight fuses the gate and up projections, so it has twice as many outputs as the last has inputs.
    if others and first[0] == others[-1][1] and first[1] == 2 * others[-1][0]:
        return True
    width = next((getattr(module, name) for name in _MODEL_WIDTHS if hasattr(module, name)), None)
    return first[0] == width != first[1]
