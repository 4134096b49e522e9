"""Narrow dtypes stay narrow, and give what float64 does."""

import re
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from examples.benchmarks.problems.genotypes import Genotypes
from examples.benchmarks.tools.counting import counting
from tests.oracles import with_ones
from tests.regression.problems import problem_of
from torch_spge import lipschitz, solve, solve_cv
from torch_spge.regression._data.dense import DenseMatrix
from torch_spge.regression._data.inputs import as_matrix

pytestmark = pytest.mark.usefixtures("small_is_large")

PROBLEM = Genotypes(300, 200, 3, noise=0.3)
TABLE = PROBLEM.table()
B = PROBLEM.target(TABLE)
DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", ">f4"]


@given(
    st.integers(1, 150),
    st.integers(1, 150),
    st.sampled_from(DTYPES),
    st.sampled_from([np.ascontiguousarray, np.asfortranarray, lambda A: A[::-1], lambda A: A[:, ::2], "sparse"]),
    st.integers(1, 20),
)
def test_a_matrix_has_numpys_products(rows, columns, dtype, form, count):
    rng = np.random.default_rng(rows)
    A = rng.integers(4, size=(rows, columns)).astype(dtype)
    A = form(A) if form != "sparse" else A if dtype in ("f2", ">f4") else scipy.sparse.csr_array(A)
    matrix, plain = as_matrix(A), (A.toarray() if scipy.sparse.issparse(A) else A).astype(float)
    vectors, x = rng.uniform(size=(count, rows)), rng.uniform(size=plain.shape[1])
    w, v = torch.tensor(vectors), torch.tensor(x)
    pairs = [
        (matrix.correlate(w), vectors @ plain),
        (matrix.times(v), plain @ x),
        (matrix.moments(None), [plain.sum(0), (plain**2).sum(0)]),
        (matrix.moments(w[0]), [vectors[0] @ plain, vectors[0] @ plain**2]),
        (matrix.fourth_powers(w[0], v, 2 * v), vectors[0] @ ((plain - x) * 2 * x) ** 4),
        (matrix.columns(torch.tensor([len(x) - 1, 0])).double(), plain.T[[-1, 0]]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("shape", [(1, 3), (512, 3), (1500, 1), (5000, 700)], ids=str)
@pytest.mark.parametrize(("dtype", "order"), [("f4", "C"), ("f4", "F"), ("i1", "C")])
def test_the_moments_of_groups_of_rows_are_numpys(shape, dtype, order, device):
    A = np.random.default_rng(0).integers(-9, 99, size=shape)
    found = DenseMatrix(torch.from_numpy(A.astype(dtype, order)).to(device))._moments_by_variance()
    np.testing.assert_allclose(found.cpu(), [A.sum(0), (A**2).sum(0)], rtol=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_refit_is_exact_and_in_the_released_dtype(dtype):
    A = TABLE.astype(dtype)
    fit = PROBLEM.solve(A, B)
    assert PROBLEM.is_found(fit)
    assert (
        fit.x.dtype == fit.predict(A).dtype == {"f2": torch.float16, "f4": torch.float32}.get(dtype[-2:], torch.float64)
    )
    expected = np.linalg.lstsq(with_ones(A[:, fit.selected].astype(float)), B, rcond=None)[0]
    found = np.sort(np.append(fit.x[fit.support].double(), fit.intercept))
    np.testing.assert_allclose(found, np.sort(expected), rtol=100 * torch.finfo(fit.x.dtype).eps)


@pytest.mark.parametrize("call", [solve, solve_cv])
@pytest.mark.parametrize("outputs", [(), (2,)], ids=str)
def test_coefficients_that_cancel_beyond_half_precision_are_reported(call, outputs):
    common, own = torch.randn(2, 300, 1)
    A = torch.cat([common, common + 0.01 * own], dim=1).bfloat16()
    b = (A.double() @ torch.tensor([100.24, -99.76], dtype=torch.float64)).expand(*outputs, -1).movedim(-1, 0)
    with pytest.warns(RuntimeWarning, match="coefficients are rounded to A's torch.bfloat16.* float32") as caught:
        fit = call(A, b, "squared", n_nonzero=2)
    share = float((A.double() @ fit.x.double() - b).std() / b.std())
    assert 0.5 * share < int(re.findall(r"(\d+)%", str(caught[0].message))[0]) / 100 < 2 * share
    with warnings.catch_warnings(action="error"):
        call(A.float(), b, "squared", n_nonzero=2)


def test_predictions_that_their_mean_makes_coarse_are_reported():
    A = TABLE.astype("f2")
    near, far = (PROBLEM.solve(A, B + mean) for mean in (20, 2000))
    with pytest.warns(RuntimeWarning, match=r"predictions are rounded to A's torch.float16, .* by [12]\d% of"):
        far.predict(A)
    with warnings.catch_warnings(action="error"):
        near.predict(A), far.predict(A.astype("f4")), far.predict(A[:2]), far.predict(A[[0] * 30])


def test_lipschitz_of_whole_numbers_keeps_its_digits():
    assert lipschitz(TABLE, "squared") == pytest.approx(np.linalg.norm(TABLE.astype(float), 2) ** 2 / 300, rel=1e-12)


@pytest.mark.parametrize(("dtype", "mean"), [("i2", 30_000), ("u2", 60_000), ("f4", 1e7)])
def test_columns_with_far_means_are_scanned_in_float64(dtype, mean):
    A = (TABLE + np.float64(mean)).astype(dtype)
    assert [problem_of(own, B, "squared").design.dtype for own in (TABLE, A)] == [torch.float32, torch.float64]
    assert PROBLEM.is_found(PROBLEM.solve(A, B))


@pytest.mark.parametrize("weights", [None, np.arange(300) % 3 / 7], ids=["", "weighted"])
@pytest.mark.parametrize("dtype", ["i1", "f4", "f8"])
def test_constant_and_nearly_constant_columns_cost_a_pass_and_no_gather(dtype, weights):
    A = np.where(TABLE + np.arange(200) % 2 > 2, 101, 100).astype(dtype)
    A[0] = 100 if weights is None else -7  # A row without weight is no centre.
    with patch.object(DenseMatrix, "columns", side_effect=AssertionError):
        design = problem_of(A, B, "squared", sample_weight=weights).design
    mean = np.average(A.astype(float), 0, weights)
    deviation = np.sqrt(np.average((A - mean) ** 2, 0, weights))
    np.testing.assert_allclose(design.mean[:-1], mean, rtol=1e-7)
    np.testing.assert_allclose(design.factor[1:-1:2], 1 / deviation[1::2], rtol=1e-5)
    assert not design.factor[:-1:2].any()


def test_columns_that_must_be_gathered_cost_no_wait_each():
    reads = []
    for scale in (1, 1e-25):
        with counting() as counts:
            problem_of(TABLE.astype("f4") * np.float32(scale), B, "squared")
        reads.append(counts.reads)
    assert reads[1] <= reads[0] + 2


@pytest.mark.parametrize("dtype", ["f2", "f4"])
def test_a_missing_value_is_still_named(dtype):
    A = TABLE.astype(dtype) + 100
    A[250, 190] = np.nan
    with pytest.raises(ValueError, match=r"NaN\) at row 250, column 190"):
        solve(A, B, intercept=True)


def test_a_frame_of_whole_numbers_stays_narrow():
    frame = pd.DataFrame(TABLE).astype({0: bool})
    assert as_matrix(frame).stored_dtype == torch.int8
    assert PROBLEM.solve(frame, B).x.dtype == torch.float64


class Largest(TorchDispatchMode):
    nbytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if torch.is_tensor(result) and (not func.is_view or result.dtype != args[0].dtype):
            self.nbytes = max(self.nbytes, result.nbytes)
        return result


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "call",
    [
        lambda A, b: solve(A, b, "squared", n_nonzero=2, intercept=True).predict(A),
        lambda A, b: solve(A, b, "l1", n_nonzero=2, intercept=True, sample_weight=1 + np.arange(len(b)) % 2),
        lambda A, b: solve_cv(A, b, "squared", n_nonzero=[2], cv=2, intercept=True),
    ],
    ids=["predict", "weighted", "solve_cv"],
)
def test_no_copy_comes_near_the_size_of_a(call, order):
    problem = Genotypes(2000, 4200, 2)
    A = np.array(problem.table(), order=order)
    with Largest() as largest:
        call(A, problem.target(A))
    assert largest.nbytes <= A.nbytes / 2
