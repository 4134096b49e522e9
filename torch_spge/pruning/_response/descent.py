"""Gradient steps that fit beside a model which fills its device.

Each parameter moves as soon as its gradient is known, and the gradient is dropped. A matrix has no state: its gradient
is normalised along its columns and rows, which does about what Adam's second moments would. A half-precision one has
no float32 copy either, and is rounded at random instead.
"""

from collections import Counter
from typing import Self

import torch
from torch import Tensor

_TINY = 1e-30


class Descent:
    """While it is entered, each backward pass moves some parameters' nonzeros. None becomes zero, and no zero moves.

    Args:
        rates: For each parameter, how far an entry moves in a step, over the root mean square of its entries.

    Attributes:
        pace: The share of those rates that the next step takes.
    """

    def __init__(self, rates: dict[Tensor, float]) -> None:
        self.pace = 1.0
        self._lengths = {param: rate * _size(param.detach()) for param, rate in rates.items()}
        self._steps: Counter[Tensor] = Counter()
        self._mean_squares: dict[Tensor, Tensor] = {}
        self._generators: dict[torch.device, torch.Generator] = {}

    def __enter__(self) -> Self:
        self._hooks = [param.register_post_accumulate_grad_hook(self._step) for param in self._lengths]
        return self

    def __exit__(self, *_: object) -> None:
        for hook in self._hooks:
            hook.remove()

    @property
    def has_moved(self) -> bool:
        """Whether any parameter has had a gradient."""
        return bool(self._steps)

    @torch.no_grad()
    def _step(self, param: Tensor) -> None:
        assert param.grad is not None
        gradient, param.grad = _wide(param.grad.to_dense()).nan_to_num_(0, 0, 0), None
        self._steps[param] += 1
        direction = _equilibrated(gradient) if param.ndim > 1 else self._over_its_history(param, gradient)
        moved = direction.mul_(-self.pace * self._lengths[param]).add_(param)
        if moved.dtype != param.dtype:
            moved = self._rounded(moved, param.dtype)
        # One write, so that an interrupt finds the zeros in their places.
        torch.where(torch.logical_and(moved, param), moved, param, out=param)

    def _over_its_history(self, param: Tensor, gradient: Tensor) -> Tensor:
        """Return a vector's gradient over each entry's root mean square so far."""
        mean_square = self._mean_squares.setdefault(param, torch.zeros_like(gradient))
        mean_square.lerp_(gradient.square(), 1 / self._steps[param])
        return gradient * (mean_square + _TINY).rsqrt()

    def _rounded(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """Round up or down with the odds that keep the mean. To the nearest, most steps would be lost."""
        if values.device not in self._generators:
            self._generators[values.device] = torch.Generator(values.device).manual_seed(0)
        noise = torch.empty_like(values).uniform_(-0.5, 0.5, generator=self._generators[values.device])
        info, power_of_two = torch.finfo(dtype), values.abs().log2_().floor_().exp2_()
        return values.addcmul_(noise, power_of_two, value=info.eps).clamp_(info.min, info.max).to(dtype)


def _equilibrated(gradient: Tensor) -> Tensor:
    """Scale the slices along the second axis alike, and then those along the first to a root mean square of 1."""
    for axis in (1, 0):
        others = [other for other in range(gradient.ndim) if other != axis]
        gradient.mul_(gradient.square().mean(others, keepdim=True).add_(_TINY).rsqrt_())
    return gradient


def _size(values: Tensor) -> Tensor:
    return _wide(values).square().mean().sqrt()


def _wide(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))
