"""Which of a batch's tokens are padding, so that no layer is fitted to them."""

import copy
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._core import private
from .._operations import Operation, tensors_in


class Padding:
    """The padding masks of one batch, true at the real tokens.

    An encoder-decoder has two sides, the source and the target, with a mask for each. An activation is on the target's
    side if any of the decoder's inputs went into it, which leaves the keys and values of cross attention on the
    source's.

    Args:
        source: The (batch, tokens) mask of the model's inputs.
        target: The (batch, tokens) mask of the decoder's inputs.
        targets: The decoder's inputs.
        sequence_first: Whether the model's activations are (tokens, batch, features), or None if some may be.
        mixtures: The modules that route tokens to experts.
    """

    def __init__(
        self,
        source: Tensor | None,
        target: Tensor | None,
        targets: list[Tensor],
        sequence_first: bool | None,
        mixtures: Collection[nn.Module],
    ) -> None:
        self._source, self._target = (None if mask is None or mask.all() else mask for mask in (source, target))
        self._is_padded = self._source is not None or self._target is not None
        self._has_sides = bool(targets) and self._is_padded
        self._targets = private.weak_tensor_dictionary(dict.fromkeys(targets))
        self._sequence_first, self._mixtures = sequence_first, mixtures

    def tokens(self, values: Tensor, origin: Tensor, sequence_first: bool | None = None) -> Tensor:
        """Return (..., features) values as (tokens, features), without padding. The side of `origin` picks the mask."""
        sequence_first = self._sequence_first if sequence_first is None else sequence_first
        real = self._real(values, origin, sequence_first)
        if sequence_first is None and real is not None and real.shape == real.shape[::-1] and real.ndim == 2:
            # A square mask fits both layouts, so only the tokens that are real in both are kept.
            real = real & real.T
        return values.reshape(-1, values.shape[-1]) if real is None else values[real]

    def fits(self, values: Tensor, origin: Tensor) -> bool:
        """Whether the side of `origin` has padding, and its mask fits the leading axes of (..., features) values."""
        return self._real(values, origin, self._sequence_first) is not None

    def of_sequences(self, sequences: slice) -> "Padding":
        """Return the padding of a part of the batch."""
        part = copy.copy(self)
        masks = self._source, self._target
        part._source, part._target = (mask if mask is None or len(mask) == 1 else mask[sequences] for mask in masks)
        return part

    def inherit(self, tensor: Any, origin: Any) -> None:
        """Put `tensor` on the target's side if `origin`, from which it was computed, is there."""
        if isinstance(origin, Tensor) and origin in self._targets:
            self._targets[tensor] = None

    @contextmanager
    def tracking(self, callee: Callable[..., Any]) -> Iterator[None]:
        """While `callee` runs, track each activation's side, and zero the padding before it reaches any experts."""
        with ExitStack() as stack:
            if self._has_sides:
                stack.enter_context(_SideTracker(self))
            if self._is_padded and self._mixtures and isinstance(callee, nn.Module):
                for module in filter(self._mixtures.__contains__, callee.modules()):
                    stack.enter_context(module.register_forward_pre_hook(self._zero_padding, with_kwargs=True))
            yield

    def _zero_padding(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Zero the padding in a mixture's input, so that it adds nothing to a Gram. No mask fits routed tokens."""
        x = next((tensor for tensor in tensors_in((args, kwargs)) if tensor.is_floating_point()), None)
        real = None if x is None else self._real(x, x, self._sequence_first)
        if x is None or real is None:
            return None
        zeroed = x.masked_fill(~real[..., None], 0)
        return private.pytree().tree_map(lambda leaf: zeroed if leaf is x else leaf, (args, kwargs))

    def _real(self, values: Tensor, origin: Tensor, sequence_first: bool | None) -> Tensor | None:
        """Return the mask in the shape of the values' leading axes, if it fits them."""
        mask = self._target if origin in self._targets else self._source
        if mask is None:
            return None
        leading = values.shape[:-1]
        for layout in (mask.T, mask) if sequence_first else (mask, mask.T):
            if leading in (layout.shape, (layout.numel(),)):
                return layout.reshape(leading).to(values.device, copy=True)  # Autograd cannot keep an inference tensor.
        return None


class _SideTracker(TorchFunctionMode):
    """Passes the target's side on from each operation's operands to its results."""

    def __init__(self, padding: Padding) -> None:
        self._padding = padding

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = Operation(func, args, kwargs or {})
        operands, result = operation.operands, operation.run()
        for output in operation.outputs(result):
            for operand in operands:
                self._padding.inherit(output, operand)
        return result
