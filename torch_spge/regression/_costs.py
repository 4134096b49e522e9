"""What work costs on a device. Every figure that depends on the hardware is here."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Costs:
    """Prices in nominal seconds, and sizes in entries. The defaults were measured on two CPU cores.

    Work is counted by these prices and never by the clock, so a search ends at the same place on every run.
    """

    # The calls of one step, such as a swap or a Newton step, however small its tensors are.
    step: float = 4e-4
    # Each entry that such a step works on, in its few passes.
    entry: float = 3e-9
    # Each entry of A that a scan reads.
    scan: float = 3e-10
    # Each multiplication in a product of matrices.
    product: float = 4e-11
    # A block of this size stays in one thread's cache between the operations that read it.
    block_entries: int = 2**16
    # The entries of A that are widened, or sent, at a time. They hide the cost of a call, and fit in the shared cache.
    tile_entries: int = 2**22
    # The columns or supports that are worked on side by side have this many entries together.
    batch_entries: int = 2**20
    # A copy of up to this size is of no concern, and more threads gain little on a matrix so small.
    small_entries: int = 2**23
    # No larger copy is made only to save time.
    large_entries: int = 2**26
    # The rows that a product may add up at once. A CPU's adds them in turn, and so its rounding grows with them.
    summed_rows: int = 512
    # The intermediate products in one product of sparse matrices. cuSPARSE gives up near four times as many.
    sparse_products: int = 2**28
    # Whether `var_mean` down the rows is as fast as a sum. It reads them once, where sums and squares take four times.
    has_quick_variance: bool = False
    # Whether we must share work between threads ourselves.
    has_threads: bool = True

    @property
    def threads(self) -> int:
        return torch.get_num_threads() if self.has_threads else 1

    def lines_at_once(self, length: int) -> int:
        """Return how many rows or columns of this length to work on side by side, where that changes no result."""
        return max(max(self.batch_entries, self.block_entries) // max(length, 1), 1)

    def of_step(self, entries: float = 0, products: float = 0, calls: int = 1) -> float:
        """Return the work of one step, which makes the usual calls so many times."""
        return calls * self.step + entries * self.entry + products * self.product


_CPU = Costs()
# A block must hide the cost of a launch. The prices stay the CPU's, so that both make much the same search.
_ACCELERATOR = Costs(
    block_entries=2**24, tile_entries=2**24, summed_rows=2**62, has_quick_variance=True, has_threads=False
)


def costs_on(device: torch.device) -> Costs:
    """Return the costs on a device."""
    return _CPU if device.type == "cpu" else _ACCELERATOR
