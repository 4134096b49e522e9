"""A dense matrix that stays where it lies, and passes through another device a tile at a time."""

import torch
from torch import Tensor

from .._costs import costs_on
from .dense import DenseMatrix

_LEAST_TILE = 2**12  # In entries. A device that has no room for this has none for a search.
_BYTES_PER_ENTRY = 24  # At most: two buffers in A's dtype, and one that it is widened into.


class StreamedMatrix(DenseMatrix):
    """Tiles and gathered columns cross over in A's own dtype. The tiles' buffers take at most `room` bytes there."""

    def __init__(self, matrix: DenseMatrix, device: torch.device, room: float) -> None:
        super().__init__(matrix._source)
        self.device, self._room, self._is_readable = device, room, False

    def columns(self, index: Tensor) -> Tensor:
        return super().columns(index).to(self.device)

    @property
    def _tile_entries(self) -> int:
        return int(min(costs_on(self.device).tile_entries, max(self._room / _BYTES_PER_ENTRY, _LEAST_TILE)))
