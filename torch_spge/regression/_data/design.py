"""A's columns as the solver sees them: centred and scaled on the fly, with the intercept as one more column."""

import copy
import math
from functools import partial

import torch
from torch import Tensor

from .._costs import costs_on
from .batches import slices
from .blocks import Block, DenseBlock, RowsInTurn, SparseBlock, StackedBlock, shared
from .dense import DenseMatrix
from .matrix import Matrix
from .rows import Rows
from .sparse import Entries, SparseMatrix, StackedMatrix
from .standardisation import DIGITS_LEFT, standardisation

_THIN = 0.02  # With less of a sparse A stored, sparse products are faster on all but a few columns.
_FAR_MEAN = 1e3  # In deviations. From here, float32's rounding in a product with a column nears what noise gives it.


class Design:
    """The standardised matrix. Column n is all ones. Products are summed over the ranks, each holding some rows.

    Attributes:
        entries: How many numbers A stores on all ranks.
        is_sparse: Whether some of its columns are sparse, on all of them.
        dtype: What passes over A work in.
        mean: What is taken from each column: 0 without an intercept.
        factor: What each column is then multiplied by: 0 for one that is constant, and so of no use.
    """

    def __init__(self, matrix: Matrix, rows: Rows, intercept: bool) -> None:
        self.matrix, self.rows, self.n, self.intercept = matrix, rows, matrix.n, intercept
        self.entries = rows.ranks.total(matrix.entries, matrix.device)
        self.is_sparse = rows.ranks.total(int(not isinstance(matrix, DenseMatrix)), matrix.device) == rows.ranks.size
        mean, factor = standardisation(matrix, rows, intercept)
        self.dtype = matrix.scan_dtype
        if rows.ranks.size > 1:  # Each rank's share of the rows has a size of its own.
            self.dtype = matrix.dtype if rows.ranks.total(self.dtype == matrix.dtype, matrix.device) else self.dtype
        if self.dtype != torch.float64 and (mean * factor).abs_().max() > _FAR_MEAN:
            self.dtype = torch.float64
        mean = mean.to(self.dtype).double()
        self.mean, self.factor = torch.cat([mean, mean.new_zeros(1)]), torch.cat([factor, mean.new_ones(1)])

    def every(self, step: int) -> "Design":
        """Return every `step`-th row, in the same units. A must be dense, and all its rows in use on one rank."""
        return self._on_rows(slice(None, None, step), self.rows.shares[::step] if self.rows.weighted else None)

    def among(self, index: Tensor) -> "Design":
        """Return the design of a copy of some columns, in A's own dtype. `index` is sorted, and ends with n."""
        some = copy.copy(self)
        some.matrix = DenseMatrix(self.matrix.columns(index[:-1]).contiguous().T)
        some.n, some.entries = some.matrix.n, some.matrix.entries
        some.mean, some.factor = self.mean[index], self.factor[index]
        return some

    @property
    def can_be_sampled(self) -> bool:
        """Whether `every` works."""
        return isinstance(self.matrix, DenseMatrix) and self.rows.kept is None and self.rows.ranks.size == 1

    def stays_sparse(self, size: int) -> bool:
        """Whether a block of this many columns is sparse. All ranks decide alike."""
        costs = costs_on(self.matrix.device)
        limit = costs.batch_entries if self.entries < _THIN * self.rows.count * self.n else costs.large_entries
        if self.matrix.header.levels:
            limit = max(costs.small_entries, self.entries)
        return self.is_sparse and size * self.rows.count > limit

    def block(self, index: Tensor, dtype: torch.dtype = torch.float64) -> Block:
        """Return a copy of standardised columns. With an intercept, `index` starts with it."""
        return shared(self._own_block(index, dtype), self.rows.ranks)

    def uncopied(self, index: Tensor) -> Block:
        """Return `block(index)`, but as one that gathers some rows at a time if it would be a large dense copy."""
        costs = costs_on(self.matrix.device)
        if self.is_sparse or len(index) * self.rows.count <= costs.large_entries:
            return self.block(index)
        length = max(costs.lines_at_once(len(index)), len(index))
        parts = [self._on_rows(part, None) for part in slices(self.matrix.m, length)]
        return RowsInTurn([partial(part.block, index) for part in parts], self.rows, length, index)

    def columns(self, index: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return the same columns dense, as (len(index), rows)."""
        block = self.matrix.columns(index.clamp(max=self.n - 1)).to(torch.promote_types(self.dtype, dtype))
        block = self.rows.select(block)
        if self.intercept:
            block.sub_(self.mean[index].to(block.dtype)[:, None])
        block = block.mul_(self.factor[index].to(block.dtype)[:, None]).to(dtype)
        if self.intercept:
            block[0] = 1
        return block

    def correlate(self, vectors: Tensor) -> Tensor:
        """Return the sums over rows of (..., rows) vectors times each standardised column of A, as (..., n)."""
        shape = vectors.shape[:-1]
        vectors = self.rows.spread(torch.atleast_2d(vectors).flatten(0, -2).to(self.dtype))
        sums = torch.cat([self.matrix.correlate(vectors), vectors.sum(1, keepdim=True, dtype=torch.float64)], dim=1)
        products, totals = self.rows.ranks.sum_(sums).split([self.n, 1], dim=1)
        return products.addcmul(totals, self.mean[:-1], value=-1).mul_(self.factor[:-1]).reshape(*shape, self.n)

    def moments(self, weights: Tensor) -> Tensor:
        """Return the weighted sums and sums of squares of A's own columns, as (2, n)."""
        return self.rows.ranks.sum_(self.matrix.moments(self.rows.spread(weights)))

    def ranges(self, index: Tensor) -> Tensor:
        """Return the least and the largest value of some of A's own columns, as (2, len(index))."""
        ends = self.mean.new_full((2, len(index)), -torch.inf)  # The least is negated, so that both are maxima.
        if isinstance(self.matrix, SparseMatrix):
            stored = self.matrix.stored(index)
            columns, _, values = stored.where(self.rows.spread(self.rows.shares)[stored.rows] > 0)
            counts = torch.zeros_like(index).index_add_(0, columns, torch.ones_like(columns))
            ends.masked_fill_(counts < len(self.rows.shares), 0)
            ends.scatter_reduce_(1, columns.expand(2, -1), torch.stack([-values, values]).double(), "amax")
        elif len(self.rows.shares) and len(index):
            parts = (self.rows.select(values) for _, values in self.matrix.in_batches(index, self.matrix.m))
            ends = torch.cat([torch.stack([-values.amin(1), values.amax(1)]) for values in parts], dim=1)
        least, largest = self.rows.ranks.max_(ends)
        return torch.stack([0 - least, largest])

    def norms(self, weights: Tensor) -> Tensor:
        """Return each standardised column's sum of squares under `weights`."""
        first, second = self.moments(weights)
        mean, total = self.mean[:-1], self.rows.ranks.sum_(weights.sum())
        squares = second - 2 * mean * first + mean.square() * total
        trusted = squares > second * (DIGITS_LEFT * torch.finfo(self.matrix.scan_dtype).eps)
        # A standardised column's squares average 1, so the total weight is a fair guess at a sum that cancelled.
        return torch.where(trusted, squares * self.factor[:-1].square(), total)

    def effects(self, x: Tensor) -> dict[int, float]:
        """Return the deviation of each chosen column's part of `A @ x`, by its place in the header.

        It has the sign of the coefficient, and is positive for a category. With (outputs, n) coefficients it is the
        root mean square over the outputs.
        """
        if x.ndim == 2:
            each = [self.effects(own) for own in x]
            columns = sorted(set().union(*each))
            return {j: math.hypot(*(own.get(j, 0.0) for own in each)) / math.sqrt(len(each)) for j in columns}
        header, support = self.matrix.header, x.nonzero()[:, 0]
        scaled, centres = x / self.factor[:-1].where(self.factor[:-1] > 0, torch.inf), x * self.mean[:-1]
        owners = [header.owners[entry] if header.levels else entry for entry in support.tolist()]
        effects = dict(zip(owners, scaled[support].tolist(), strict=True))
        for column in effects.keys() & header.levels.keys():  # No two of a category's indicators share a row.
            own = list(header.entries(column))
            variance = (scaled[own].square() + centres[own].square()).sum() - centres[own].sum().square()
            effects[column] = float(variance.clamp(min=0).sqrt())
        return effects

    def kurtoses(self) -> Tensor:
        """Return each standardised column's mean fourth power."""
        parts = self.rows.spread(self.rows.shares), self.mean[:-1], self.factor[:-1]
        # A row of little or no weight may lie any number of deviations out, and so may one of a tiny column.
        for dtype in dict.fromkeys([self.dtype, torch.float64]):
            sums = self.rows.ranks.sum_(self.matrix.fourth_powers(*(part.to(dtype) for part in parts)))
            if dtype == torch.float64 or self.rows.ranks.from_first(sums.isfinite().all()):
                break
        return sums

    def _on_rows(self, part: slice, weights: Tensor | None) -> "Design":
        assert isinstance(self.matrix, DenseMatrix)
        some = copy.copy(self)
        some.matrix = self.matrix.rows(part)
        some.rows, some.entries = Rows(self.rows.ranks, some.matrix.m, weights, self.matrix.device), some.matrix.entries
        return some

    def _own_block(self, index: Tensor, dtype: torch.dtype) -> Block:
        if not self.stays_sparse(len(index)):
            return DenseBlock(self.columns(index, dtype))
        if not isinstance(self.matrix, StackedMatrix):
            return self._sparse_block(index)
        is_indicator = self.matrix.is_sparse[index.clamp(max=self.n - 1)] & (index < self.n)
        if is_indicator.all():
            return self._sparse_block(index)
        numbers = DenseBlock(self.columns(index[~is_indicator], dtype))
        order = is_indicator.argsort(stable=True).argsort()
        return StackedBlock(numbers, self._sparse_block(index[is_indicator]), order) if is_indicator.any() else numbers

    def _sparse_block(self, index: Tensor) -> SparseBlock:
        assert isinstance(self.matrix, SparseMatrix | StackedMatrix)
        columns, rows, values = self.matrix.stored(index.clamp(max=self.n - 1))
        length = len(self.rows.shares)
        if self.rows.kept is not None:
            rows = self.rows.spread(torch.arange(1, length + 1, device=rows.device))[rows] - 1
        factor, is_intercept = self.factor[index], index == self.n
        entries = Entries(columns, rows, values * factor[columns]).where((rows >= 0) & ~is_intercept[columns])
        return SparseBlock(entries, (self.mean[index] * factor).masked_fill_(is_intercept, -1), length)
