"""Which of a consumer's errors matter to the model's outputs: in which directions, and on which samples.

The gradients of `sensitivity` tell both. Their Gram weighs the directions. Their squared norm, fitted as a power of the
squared norm of the consumer's input, weighs the samples: where a norm layer follows, an error on a large activation
matters little.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._core.precision import full_precision
from .._calibration.padding import Padding
from .._calibration.products import Product
from .._gradients.hooks import GradientStatistic
from .._gradients.sensitivity import RANGE
from .._layer_solver import oas_regularised
from .._layers.find import Layer
from .._operations import at_least_float32

# With more outputs per input than this, the gradients' Gram would dwarf the weight, so only its diagonal is kept.
_MAX_OUTPUTS_PER_INPUT = 4


class Importance(GradientStatistic):
    """The (out, out) Gram of the gradients of a layer's outputs, or its diagonal, and a fit of their norms."""

    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        # This is the Gram over the samples of (1, log |input|**2, log |gradient|**2), for a least-squares line.
        self._moments = torch.zeros(3, 3, dtype=torch.float64, device="cpu")

    def make_hook(self, product: Product, outputs: Tensor, padding: Padding) -> Callable[[Tensor], None]:
        with torch.no_grad():
            sizes = torch.cat([_squares(rows[0]) for rows in product.rows()])
        return partial(self._add, sizes, padding, product.source)

    def weigh_samples(self, rows: Tensor) -> Tensor:
        """Return a weight for each sample x of (..., in) inputs: `exp(slope * (log |x|**2 - mean))`, clamped."""
        count, x, _ = self._moments[0].tolist()
        variance, covariance = (count * self._moments[1, 1:] - x * self._moments[0, 1:]).tolist()
        if not variance > 1e-6 * count**2:
            return rows.new_ones(rows.shape[:-1])
        logs = _squares(rows).clamp(min=torch.finfo(rows.dtype).tiny).log() - x / count
        return (covariance / variance * logs).exp().clamp(*RANGE)

    def weigh_outputs(self, weight: Tensor) -> Tensor:
        """Return `T @ weight` for an (out, in) weight, where `T.T @ T` is the regularised Gram of the gradients."""
        assert self.sums is not None
        sums = self.sums.to(weight)
        if sums.ndim == 1:
            return ((sums / sums.mean()).nan_to_num(1) + RANGE[0]).sqrt()[:, None] * weight
        metric = oas_regularised(sums, int(self._moments[0, 0]))
        metric.div_(metric.diagonal().mean()).diagonal().add_(RANGE[0])
        return torch.linalg.cholesky(metric).T @ weight

    def _add(self, sizes: Tensor, padding: Padding, source: Tensor | None, gradient: Tensor) -> None:
        adapter = self.layer.adapter
        if adapter.weight.ndim > 2:  # A convolution's inputs include the padded tokens, so its gradients must too.
            rows = gradient.movedim(1 - adapter.weight.ndim, -1).reshape(-1, adapter.height)
        else:
            rows = padding.tokens(gradient, gradient if source is None else source)
        with full_precision(rows.device):
            sums = rows.T @ rows if adapter.height <= _MAX_OUTPUTS_PER_INPUT * adapter.width else rows.square().sum(0)
        self.sums = sums if self.sums is None else self.sums.add_(sums)
        logs = torch.stack([torch.ones_like(sizes), sizes.log(), _squares(rows).log()], 1).cpu().double()
        logs = logs[logs.isfinite().all(1)]
        self._moments += logs.T @ logs


def _squares(rows: Tensor) -> Tensor:
    return at_least_float32(rows).square().sum(-1)
