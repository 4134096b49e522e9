"""How much each output of each layer matters to the model's outputs.

A random normal vector is sent back through the model. The mean square of a layer output's gradient is then the squared
change in the model's outputs that a unit error there makes: the diagonal of the Gauss-Newton matrix.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._calibration.padding import Padding
from .._calibration.products import Product
from .taps import Tally

RANGE = 0.02, 50  # Of the layer's mean. No output is given up, and none takes all the weights.
_POWER = 0.5  # Pruning's errors are too large for a gradient to tell all of their effect.
_PRIOR = 16  # In samples: the weight of the guess that all outputs matter alike. It steadies an expert that has few.


class SquaredGradients(Tally):
    """Its sums are those of each output's squared gradients, as (matrices, out)."""

    def watch(self, product: Product, outputs: Tensor, padding: Padding) -> Callable[[Tensor], None]:
        per_output = product.per_output
        assert per_output is not None
        return lambda gradient: self._add(outputs, per_output(gradient.square()))

    def _add(self, rows: Tensor, squares: Tensor) -> None:
        if self.sums is None:
            self.sums = squares.new_zeros(self.layer.adapter.count, self.layer.adapter.height)
        rows, squares = (part.flatten() for part in torch.broadcast_tensors(rows.to(squares.device).long(), squares))
        if self.sums.is_cpu:  # Each of the two adds in a fixed order only on its own kind of device.
            self.sums.view(-1).index_add_(0, rows, squares)
        else:
            self.sums.view(-1).index_put_((rows,), squares, accumulate=True)


def error_weights(sums: Tensor, samples: int) -> Tensor:
    """Return the weight of each output's squared error, from its sum of squared gradients over so many samples."""
    relative = (sums / sums.mean()).nan_to_num(1)
    return ((samples * relative + _PRIOR) / (samples + _PRIOR)).clamp(*RANGE) ** _POWER
