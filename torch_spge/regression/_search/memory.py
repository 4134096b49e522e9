"""The memory that a search needs, and what follows from it: whether A is sent or streamed, or the request refused."""

import bisect
import heapq
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch

from ..._core.free_memory import free_memory as _available
from .._costs import costs_on
from .._data.dense import DenseMatrix
from .._data.matrix import Matrix
from .._data.stream import StreamedMatrix
from .._families.registry import family_of
from .._families.response import Targets
from .._problem.arguments import Arguments
from .._problem.problem import Problem

_SQUARES = 16  # A search holds so many matrices of size by size at once, counting its larger pools.
_COPIES = 4  # It holds so many of those that grow with the outputs, and so many dense copies of a support's columns.
_VECTORS = 12  # And for each output so many vectors over the rows, and over the columns.
_PATH_VECTORS = 4  # Each path of a cross-validation adds so many over the rows.
_HEADROOM = 2  # The estimate is rough, and an allocator leaves gaps.


@dataclass(frozen=True)
class Footprint:
    """What a search's memory grows with.

    Attributes:
        rows: Those of one rank.
        width: The most columns that a fit of some size has.
        is_dense: Whether so many columns are copied dense.
        paths: The fits that a cross-validation holds side by side.
    """

    rows: int
    columns: int
    outputs: int
    coupled_outputs: int
    width: Callable[[int], int]
    is_dense: Callable[[int], bool]
    paths: int = 0

    @classmethod
    def of(cls, problem: Problem, paths: int = 0) -> Self:
        """Return that of a problem."""
        return cls(
            rows=problem.rows.count // problem.ranks.size,
            columns=problem.n,
            outputs=problem.outputs,
            coupled_outputs=problem.coupled_outputs,
            width=lambda k: problem.terms.most_columns(min(k, problem.largest_size)),
            is_dense=lambda size: problem.family.targets.couple_rows or not problem.design.stays_sparse(size),
            paths=paths,
        )

    @classmethod
    def foreseen(cls, arguments: Arguments, paths: int) -> Self:
        """Return what is known of it before a pass over A. Of a sparse A, that pass is quick and may rule much out."""
        matrix, target, targets = arguments.matrix, arguments.target, family_of(arguments.loss).targets
        rows = matrix.m if arguments.weights is None else int(arguments.weights.count_nonzero())
        outputs = 1 if targets.couple_rows else math.prod(target.shape[:-1])
        classes = len(target.unique()) if targets is Targets.CLASSES else 1
        is_dense, forced = isinstance(matrix, DenseMatrix), len(arguments.keep)

        def width(k: int) -> int:
            k = (k if arguments.ridge else min(k, rows)) * is_dense
            own = k if arguments.groups is None else sum(heapq.nlargest(k, Counter(arguments.groups).values()))
            return min(forced * is_dense + own, matrix.n) + arguments.intercept

        return cls(rows, matrix.n, outputs * classes, classes, width, lambda _: is_dense, paths)

    def nbytes(self, k: int) -> int:
        """Return about the most that a search for k terms holds at once, beside A."""
        size = self.width(k)
        # Moves have a square for each output, of which they hold few at once. A refit's is wider if it couples them.
        squares = _SQUARES + _COPIES * (self.outputs * self.coupled_outputs - 1)
        vectors = _VECTORS * (self.rows + self.columns) + _PATH_VECTORS * self.paths * self.rows
        return 8 * (size * (squares * size + _COPIES * self.rows * self.is_dense(size)) + self.outputs * vectors)

    def require(self, k: int, name: str, device: torch.device, free: float) -> None:
        """Refuse a size that cannot fit in so many bytes. `name` says how it was asked for."""
        if self.nbytes(k) <= free:
            return
        largest = bisect.bisect(range(min(k, self.columns) + 1), free, key=self.nbytes) - 1
        kind = "classes" if self.coupled_outputs > 1 else "outputs"
        applies = {
            f"ask for at most {largest:,} nonzeros": largest > 0,
            f"pass fewer {kind}": self.outputs > 1,
            "pass smaller groups": self.width(1) > self.width(0) + 1,
            "use fewer folds": self.paths,
            "pass fewer rows or kept columns": largest <= 0,
        }
        subject = f"{name} with {self.outputs:,} {kind}" if self.outputs > 1 else name
        raise ValueError(
            f"{subject} would need about {_in_words(self.nbytes(k))} beside A, and {device} has "
            f"{_in_words(free)} free; {', or '.join(filter(applies.get, applies))}"
        )


def require_memory(problem: Problem, k: int, name: str, paths: int = 0) -> None:
    """Refuse a size that cannot fit in the free memory of the device, on all ranks."""
    footprint = Footprint.of(problem, paths)
    if _is_of_concern(footprint.nbytes(k), problem.device):
        shortfall = problem.to_user.new_full((1,), -_available(problem.device))
        footprint.require(k, name, problem.device, -float(problem.ranks.max_(shortfall)))


def require_foreseen(arguments: Arguments, k: int | None, paths: int = 0) -> Footprint:
    """Refuse the same before a pass over A, on this rank. Return the footprint."""
    footprint = Footprint.foreseen(arguments, paths)
    if arguments.device != arguments.matrix.device or _is_of_concern(footprint.nbytes(k or 0), arguments.device):
        footprint.require(k or 0, size_name(k), arguments.device, _available(arguments.device))
    return footprint


def placed(arguments: Arguments, k: int | None, room_for: int, paths: int = 0) -> Arguments:
    """Return the arguments on the device that does the work, unless a search for k terms cannot fit there.

    A is sent if that leaves room for k terms, or for `room_for` if the size is still to be chosen.
    """
    matrix, device, footprint = arguments.matrix, arguments.device, require_foreseen(arguments, k, paths)
    if device == matrix.device:
        return arguments
    if matrix.sent is None or matrix.sent.device != device:
        matrix.sent = _sent(matrix, device, footprint.nbytes(k or 0), footprint.nbytes(k or room_for))
        matrix.sent.header = matrix.header
    if device.type == "meta":
        raise ValueError("device='meta' holds no values, so nothing can be solved there; pass None, 'cpu' or 'cuda'")
    return arguments.on(matrix.sent)


def size_name(k: int | None) -> str:
    """Return how a refusal names the size that was asked for."""
    return f"n_nonzero={k}" if k else "even a fit that chooses no column"


def _sent(matrix: Matrix, device: torch.device, least: int, usual: int) -> Matrix:
    """Return A on a device, or streamed through it. The search needs `least` bytes there, and likely `usual`."""
    free = _available(device)
    if isinstance(matrix, DenseMatrix):
        spare = 8 * min(matrix.entries, costs_on(device).large_entries)  # For tiles, and copies that only save time.
        if matrix.nbytes + spare + _HEADROOM * usual > free:
            return StreamedMatrix(matrix, device, room=(free - least) / _HEADROOM)
    elif matrix.nbytes + least > free:
        raise ValueError(
            f"A is sparse or has categories, so it cannot be streamed. It would need {_in_words(matrix.nbytes)}, and "
            f"the search {_in_words(least)}, but {device} has {_in_words(free)} free; pass device=None, or a dense A"
        )
    return matrix.to(device)


def _is_of_concern(nbytes: int, device: torch.device) -> bool:
    """Whether so much memory is worth asking about."""
    return nbytes >= 8 * costs_on(device).small_entries


def _in_words(nbytes: float) -> str:
    """Return an amount of memory for a message."""
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:,.1f} MB"
