"""How much each output of each layer matters to the model's outputs.

With J the Jacobian of the model's outputs by a layer's outputs, a random normal vector r is backpropagated to give
`g = J.T @ r`. The mean of `g**2` estimates the diagonal of the Gauss-Newton matrix `J.T @ J`: the squared change in the
model's outputs that a unit error in each of the layer's outputs makes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._calibration.padding import Padding
from .._calibration.products import Product
from .hooks import GradientStatistic

# These bounds are multiples of the mean sensitivity. With them no output is given up, and none takes all the weights.
RANGE = 0.02, 50
# This power damps the sensitivities, since pruning's errors are too large for a gradient to tell all of their effect.
_POWER = 0.5
# The prior that all outputs matter alike counts as this many samples. It regularises an expert that has few.
_PRIOR = 16


class SquaredGradients(GradientStatistic):
    """The sum over the samples of each output's squared gradient, as (matrices, out)."""

    def make_hook(self, product: Product, outputs: Tensor, padding: Padding) -> Callable[[Tensor], None]:
        per_output = product.per_output
        assert per_output is not None
        return lambda gradient: self._add(outputs, per_output(gradient.square()))

    def _add(self, rows: Tensor, squares: Tensor) -> None:
        if self.sums is None:
            self.sums = squares.new_zeros(self.layer.adapter.count, self.layer.adapter.height)
        rows, squares = (part.flatten() for part in torch.broadcast_tensors(rows.to(squares.device).long(), squares))
        # `index_add_` is deterministic only on the CPU, and `index_put_` only on other devices.
        if self.sums.is_cpu:
            self.sums.view(-1).index_add_(0, rows, squares)
        else:
            self.sums.view(-1).index_put_((rows,), squares, accumulate=True)


def error_weights(sums: Tensor, samples: int) -> Tensor:
    """Return the (matrices, out) weight of each output's squared error, from its sum of squared gradients.

    It is `clamp((samples * sums / mean(sums) + prior) / (samples + prior)) ** power`.
    """
    relative = (sums / sums.mean()).nan_to_num(1)
    return ((samples * relative + _PRIOR) / (samples + _PRIOR)).clamp(*RANGE) ** _POWER
