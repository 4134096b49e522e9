"""Gradient descent with almost no optimizer state, so that it fits beside a model which fills its device.

Each parameter is updated as soon as its gradient is known, and the gradient is dropped. A matrix has no state: its
gradient is normalised along its columns and rows, which does about what Adam's second moments would. Its largest
singular values are then clipped, since they alone would limit the step. A half-precision weight has no float32 copy
either, and is rounded stochastically instead.
"""

from collections import Counter
from typing import Self

import torch
from torch import Tensor

from ..._core.precision import full_precision
from .._operations import at_least_float32

_TINY = 1e-30
_CLIPPED = 64  # This many singular values of a gradient are clipped, or a quarter of them if that is fewer.
# The clipping level is at least this share of the largest singular value. Below that, a gradient of few samples has
# only rounding errors.
_MIN_LEVEL = 0.01


class Descent:
    """Inside this context, each backward pass updates some parameters' nonzeros. The set of zeros never changes.

    The update is `param -= lr_scale * rate * rms(initial param) * direction`, where `direction` is the normalised
    gradient.

    Args:
        rates: The learning rate of each parameter, relative to the root mean square of its entries.

    Attributes:
        lr_scale: The factor on all the rates in the next step.
    """

    def __init__(self, rates: dict[Tensor, float]) -> None:
        self.params, self.lr_scale = list(rates), 1.0
        self._step_sizes = {param: rate * _rms(param.detach()) for param, rate in rates.items()}
        self._steps: Counter[Tensor] = Counter()
        self._mean_squares: dict[Tensor, Tensor] = {}
        self._generators: dict[torch.device, torch.Generator] = {}

    def __enter__(self) -> Self:
        self._hooks = [param.register_post_accumulate_grad_hook(self._step) for param in self.params]
        return self

    def __exit__(self, *_: object) -> None:
        for hook in self._hooks:
            hook.remove()

    @property
    def has_stepped(self) -> bool:
        """Whether any parameter has had a gradient."""
        return bool(self._steps)

    @torch.no_grad()
    def _step(self, param: Tensor) -> None:
        assert param.grad is not None
        gradient, param.grad = at_least_float32(param.grad.to_dense()).nan_to_num_(0, 0, 0), None
        self._steps[param] += 1
        direction = self._clipped(_equilibrated(gradient)) if param.ndim > 1 else self._rms_normalised(param, gradient)
        updated = direction.mul_(-self.lr_scale * self._step_sizes[param]).add_(param)
        if updated.dtype != param.dtype:
            updated = self._rounded(updated, param.dtype)
        # This is a single write, so that an interrupt cannot leave the zeros changed.
        torch.where(torch.logical_and(updated, param), updated, param, out=param)

    def _clipped(self, gradient: Tensor) -> Tensor:
        """Clip the largest singular values to one level, which a randomised SVD finds, and divide by that level.

        The result is scaled so that each clipped rank-one component has a root mean square of 1.
        """
        matrix = _as_matrix(gradient)
        rank = min(_CLIPPED, max(min(matrix.shape) // 4, 1))
        sketch = matrix.new_empty(matrix.shape[1], rank).normal_(generator=self._generator(matrix.device))
        with full_precision(matrix.device):
            basis = torch.linalg.qr(matrix @ (matrix.T @ (matrix @ sketch))).Q
            left, values, right = torch.linalg.svd(basis.T @ matrix, full_matrices=False)
            level = values[-1].maximum(_MIN_LEVEL * values[0]).clamp(min=_TINY**0.5)
            matrix.addmm_(basis @ left * (values - level).relu(), right, alpha=-1)
        return matrix.mul_(matrix.numel() ** 0.5 / level).view(gradient.shape)

    def _rms_normalised(self, param: Tensor, gradient: Tensor) -> Tensor:
        """Return a vector's gradient divided by each entry's root mean square over the steps so far."""
        mean_square = self._mean_squares.setdefault(param, torch.zeros_like(gradient))
        mean_square.lerp_(gradient.square(), 1 / self._steps[param])
        return gradient * (mean_square + _TINY).rsqrt()

    def _rounded(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """Round stochastically, which keeps the mean. Rounding to the nearest value would lose most updates."""
        noise = torch.empty_like(values).uniform_(-0.5, 0.5, generator=self._generator(values.device))
        info, power_of_two = torch.finfo(dtype), values.abs().log2_().floor_().exp2_()
        return values.addcmul_(noise, power_of_two, value=info.eps).clamp_(info.min, info.max).to(dtype)

    def _generator(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(0)
        return self._generators[device]


def _as_matrix(gradient: Tensor) -> Tensor:
    """Flatten to the matrix nearest a square. A kernel's axes join the columns, and a stack's axis joins the rows."""
    heights = (gradient.shape[:axis].numel() for axis in range(1, gradient.ndim))
    return gradient.reshape(min(heights, key=lambda height: height + gradient.numel() // height), -1)


def _equilibrated(gradient: Tensor) -> Tensor:
    """Scale each column to a root mean square of 1, and then each row, in place."""
    for axis in (1, 0):
        others = [other for other in range(gradient.ndim) if other != axis]
        gradient.mul_(gradient.square().mean(others, keepdim=True).add_(_TINY).rsqrt_())
    return gradient


def _rms(values: Tensor) -> Tensor:
    return at_least_float32(values).square().mean().sqrt()
