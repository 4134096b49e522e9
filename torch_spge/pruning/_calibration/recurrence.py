"""What each weight multiplies inside torch's recurrent kernels, which run all their layers in one call."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._core.precision import without_cudnn


class Recurrence:
    """One call of `torch.lstm`, `gru`, `rnn_tanh` or `rnn_relu`, on a padded or a packed batch.

    The inputs of `weight_hh` are the hidden states h[t - 1]. The outputs h[t] are used for them, which are the same
    states shifted by one step. They are computed before that weight is pruned.
    """

    def __init__(self, function: Callable[..., Any], args: Sequence[Any]) -> None:
        self._function = function
        is_packed = not isinstance(args[3], bool)
        self._batch, rest = (args[:2], args[2:]) if is_packed else (args[:1], args[1:])
        self._state, params, self._has_biases, layers, _, _, self._is_bidirectional, *self._layout = rest
        self._directions = 1 + self._is_bidirectional
        length = len(params) // (layers * self._directions)
        self._cells = [params[start : start + length] for start in range(0, len(params), length)]

    @property
    def batch_first(self) -> bool:
        return any(self._layout)

    def weights(self) -> Iterator[tuple[Tensor, Callable[[], Tensor]]]:
        """Yield each weight, with a function that gives its (..., in) inputs."""
        for index, cell in enumerate(self._cells):
            layer, direction = divmod(index, self._directions)
            yield cell[0], partial(self._outputs, layer)
            yield cell[1], partial(self._states, layer, direction)
            if len(cell) % 2:
                yield cell[-1], partial(self._unprojected, layer, direction)

    def _outputs(self, layers: int) -> Tensor:
        """Return the output of the first `layers` layers, which is the next layer's input."""
        if not layers:
            return self._batch[0]
        count = layers * self._directions
        state = self._state[:count] if isinstance(self._state, Tensor) else [part[:count] for part in self._state]
        return self._run(self._batch[0], state, self._cells[:count])

    def _states(self, layer: int, direction: int) -> Tensor:
        return self._outputs(layer + 1).chunk(self._directions, -1)[direction]

    def _unprojected(self, layer: int, direction: int) -> Tensor:
        """Return an LSTM's states before the projection, by running it with `weight_hh @ weight_hr` as `weight_hh`."""
        own = slice(layer * self._directions, (layer + 1) * self._directions)
        cells = [[inward, recurrent @ last, *biases] for inward, recurrent, *biases, last in self._cells[own]]
        memory = self._state[1][own]
        outputs = self._run(self._outputs(layer), [torch.zeros_like(memory), memory], cells)
        return outputs.chunk(self._directions, -1)[direction]

    def _run(self, inputs: Tensor, state: Any, cells: list[Any]) -> Tensor:
        params, layers = [param for cell in cells for param in cell], len(cells) // self._directions
        options = self._has_biases, layers, 0.0, False, self._is_bidirectional, *self._layout
        with without_cudnn:  # cuDNN warns of weights that are not those of a whole module.
            return self._function(inputs, *self._batch[1:], state, params, *options)[0]
