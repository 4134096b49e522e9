"""What a large table brings into play, on small ones: sparse blocks, samples of the rows, and the limit on memory."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import orthogonal_mp

from tests.oracles import least_squares, planted, support, with_ones
from tests.regression.problems import LOSSES, problem_of, target_for
from torch_spge import solve, solve_path
from torch_spge.regression._data import design
from torch_spge.regression._data.blocks import SparseBlock
from torch_spge.regression._data.dense import DenseMatrix
from torch_spge.regression._data.sparse import SparseMatrix
from torch_spge.regression._search import memory


def sparse_table(seed=0):
    A, _, x = planted(400, 50, 3, seed=seed)
    rng = np.random.default_rng(seed)
    A = (A + 1) * (rng.uniform(size=A.shape) < 0.3)
    return A, A @ x + 0.2 * rng.normal(size=400), x


@pytest.fixture
def never_dense(monkeypatch):
    """Keeps every block of a sparse A sparse, however small."""
    monkeypatch.setattr(design.Design, "stays_sparse", lambda self, size: self.is_sparse)


@given(st.integers(0, 999), st.sets(st.integers(0, 49), max_size=6).map(sorted))
def test_a_sparse_block_has_the_products_of_a_dense_one(never_dense, seed, terms):
    A, b, _ = sparse_table(seed)
    weights = np.random.default_rng(seed).integers(3, size=400)
    sparse, dense = (
        problem_of(table, b, "l1", sample_weight=weights).gather(terms).block
        for table in (scipy.sparse.csr_array(A), A)
    )
    x, values = torch.randn(2, dense.size).double(), torch.rand(2, np.count_nonzero(weights)).double()
    assert isinstance(sparse, SparseBlock)
    torch.testing.assert_close(sparse.combine(x), dense.combine(x))
    torch.testing.assert_close(sparse.collect(values), dense.collect(values))
    torch.testing.assert_close(sparse.gram(values), dense.gram(values))


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"n_nonzero": 3},
        {"sample_weight": np.arange(400) % 3},
        {"n_nonzero": 3, "bounds": (-1.5, 1.5), "keep": [1]},
        {"n_nonzero": 3, "groups": np.arange(50) // 2},
    ],
    ids=["size", "weights", "box", "groups"],
)
def test_columns_that_stay_sparse_give_the_dense_answer(never_dense, loss, options):
    A, b, _ = sparse_table()
    b = target_for(loss, b + np.random.default_rng(1).normal(size=400) / 2)
    sparse, dense = (solve(table, b, loss, intercept=True, **options) for table in (scipy.sparse.csc_array(A), A))
    assert sparse.support.tolist() == dense.support.tolist()
    assert sparse.loss == pytest.approx(dense.loss, rel=1e-5)


def test_a_large_sparse_table_has_no_column_made_dense(monkeypatch):
    rng = np.random.default_rng(0)
    A = scipy.sparse.csc_array((rng.normal(size=60_000), (rng.integers(50_000, size=60_000), np.arange(60_000) // 60)))
    monkeypatch.setattr(SparseMatrix, "columns", lambda *_: pytest.fail("columns were made dense"))
    fit = solve(A, A[:, :30] @ np.ones(30) + 0.01 * rng.normal(size=A.shape[0]), "squared", n_nonzero=30)
    assert fit.support.tolist() == list(range(30))


@pytest.mark.parametrize("loss", ["l1", "squared"])
def test_a_column_that_a_sample_of_the_rows_misses_is_still_found(loss):
    A, b, x = planted(12_000, 60, 3)
    A[:, 0], x[0] = 0, 1
    A[1::840, 0] = 1  # No step from 2 to 8 meets these rows.
    assert solve(A, b + 30 * A[:, 0], loss, n_nonzero=4, intercept=True).support.tolist() == support(x)


@pytest.mark.parametrize("loss", ["l1", "squared"])
def test_a_dense_truth_keeps_every_column(loss):
    A, b, _ = planted(1500, 70, 70, noise=1.0)
    assert len(solve(A, b, loss, intercept=True).support) == 70


def test_a_long_path_and_a_size_far_too_large_fit_as_well_as_greedy_selection():
    A, b, _ = planted(200, 400, 6, noise=0.5)
    greedy = [least_squares(A[:, x != 0], b) for x in orthogonal_mp(A, b, n_nonzero_coefs=70, return_path=True).T]
    fits = solve_path(A, b, "squared", n_nonzero=range(1, 71))
    assert [len(fit.support) for fit in fits] == list(range(1, 71))
    assert [fit.loss for fit in fits] == pytest.approx([least_squares(A[:, fit.support.numpy()], b) for fit in fits])
    assert max(fit.loss / loss for fit, loss in zip(fits, greedy, strict=True)) < 1.02
    assert solve(A, b, "squared", n_nonzero=70).loss < greedy[-1]


def test_a_size_of_zero_on_a_path_does_not_copy_the_table(monkeypatch):
    columns, widths = DenseMatrix.columns, []

    def counted(self, index):
        widths.append(len(index))
        return columns(self, index)

    monkeypatch.setattr(DenseMatrix, "columns", counted)
    A, b, _ = planted(200, 2000)
    empty, _ = solve_path(A, b, "squared", n_nonzero=[0, 4], intercept=True)
    assert empty.optimal
    assert max(widths) < 500


def test_a_path_gathers_once_for_the_ranges_of_all_its_fits():
    A, b, _ = planted(200, 300)
    with patch.object(design.Design, "ranges", autospec=True, side_effect=design.Design.ranges) as ranges:
        fits = solve_path(A, b, "squared", n_nonzero=range(5))
    assert ranges.call_count == 1
    assert fits[2]._seen["ranges"] == {j: [A[:, j].min(), A[:, j].max()] for j in fits[2].selected}


def test_a_path_of_one_size_is_a_solve():
    A, b, _ = planted(noise=2.0)
    (one,), fit = (
        solve_path(A, b, "squared", n_nonzero=[6], intercept=True),
        solve(A, b, "squared", n_nonzero=6, intercept=True),
    )
    assert (one.n_iter, one.loss) == (fit.n_iter, fit.loss)
    assert one.loss == pytest.approx(least_squares(with_ones(A[:, one.support]), b))


@pytest.mark.parametrize("call", [solve, solve_path])
def test_a_size_that_cannot_fit_is_refused_with_its_memory(call, monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda device: 8e9)
    A = scipy.sparse.identity(60_000, format="csc")
    with pytest.raises(ValueError, match=r"n_nonzero=50000 would need about 320\.0 GB.* 8\.0 GB.*at most 7,900"):
        call(A, np.arange(60_000), "squared", n_nonzero=50_000 if call is solve else [3, 50_000])


def test_l1_finds_rare_columns_whose_rows_look_like_outliers():
    rng = np.random.default_rng(0)
    A = scipy.sparse.csc_array((rng.normal(size=160_000), (rng.integers(5000, size=160_000), np.arange(160_000) // 8)))
    b = A[:, :60] @ rng.uniform(0.7, 2, 60) + 0.1 * rng.normal(size=5000)
    (_, on_path), fit = solve_path(A, b, n_nonzero=[30, 60]), solve(A, b, n_nonzero=60)
    assert max(fit.loss, on_path.loss) <= solve(A[:, :60], b, n_nonzero=60).loss * 1.005
