"""When A is copied: sparse frames stay sparse, and views are read where they lie."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from pandas.arrays import SparseArray
from torch.profiler import ProfilerActivity, profile

from torch_spge import lipschitz, solve, solve_cv, solve_path
from torch_spge.regression import _costs
from torch_spge.regression._data import design
from torch_spge.regression._data.inputs import as_matrix
from torch_spge.sklearn import L0Classifier, L0Regressor

rng = np.random.default_rng(0)
THIN = rng.integers(1, 9, size=(6, 90)) * (rng.uniform(size=(6, 90)) < 0.3)
SPARSE = {
    "float": SparseArray(THIN[0] / 2, fill_value=0.0),
    "int": SparseArray(THIN[1]),
    "bool": SparseArray(THIN[2] > 0),
    "blocks": SparseArray(THIN[3], kind="block"),
    "zeros": SparseArray(np.zeros(90), fill_value=0),
    "no gaps": SparseArray(rng.normal(size=90)),
}
OTHERS = {"fill 7": SparseArray(7 - THIN[4], fill_value=7), "fill True": SparseArray(THIN[5] == 0, fill_value=True)}
FRAMES = {
    "all": SPARSE,
    "with dense": {"age": rng.normal(size=90).astype("f4")} | SPARSE | OTHERS,
    "with categories": {"float": SPARSE["float"], "town": pd.Categorical(list("abc") * 30)} | SPARSE,
    "with both": OTHERS | {"town": pd.Categorical(list("abc") * 30)} | SPARSE | {"age": rng.normal(size=90)},
}
b = THIN.T @ [1, -2, 1, 0, 1, 0] + np.arange(90) % 3 + 0.1 * rng.normal(size=90)


def twins(columns):
    plain = {name: np.asarray(own) if isinstance(own, SparseArray) else own for name, own in columns.items()}
    return pd.DataFrame(columns), pd.DataFrame(plain)


@pytest.mark.parametrize("kind", FRAMES)
def test_a_sparse_frame_fits_as_its_dense_twin(kind, monkeypatch):
    frame, twin = twins(FRAMES[kind])
    calls = [
        lambda A: solve(A, b, n_nonzero=4, intercept=True, keep=["no gaps"], sample_weight=np.arange(90) % 4),
        lambda A: solve_path(A, b, "squared", n_nonzero=[1, 4])[1],
        lambda A: solve_cv(A, b, "squared", n_nonzero=4, cv=2, intercept=True),
    ]
    expected = [call(twin) for call in calls]
    monkeypatch.setattr(design.Design, "stays_sparse", lambda self, size: self.is_sparse)
    for call, theirs in zip(calls, expected, strict=True):
        ours = call(frame)
        assert (ours.names, ours.selected) == (theirs.names, theirs.selected)
        np.testing.assert_allclose(theirs.predict(frame), theirs.predict(twin))
        np.testing.assert_allclose(ours.predict(twin), theirs.predict(twin), atol=1e-4)
    assert lipschitz(frame, "l1") == pytest.approx(lipschitz(twin, "l1"))
    pd.testing.assert_frame_equal(frame, twins(FRAMES[kind])[0])


def test_the_estimators_take_a_sparse_frame(device):
    frame, twin = twins(FRAMES["with both"])
    ours, theirs = (L0Classifier(n_nonzero=2, device=device).fit(A, b > 0) for A in (frame, twin))
    assert ours.feature_names_in_.tolist() == list(frame)
    np.testing.assert_allclose(ours.predict_proba(frame), theirs.predict_proba(twin), atol=1e-5)


@pytest.mark.parametrize("more", [{}, {"age": np.arange(20_000.0), "side": pd.Categorical(["l", "r"] * 10_000)}])
def test_a_sparse_frame_is_not_made_dense(more):
    frame = pd.get_dummies(pd.Series(np.arange(20_000) % 200), sparse=True, prefix="d").assign(**more)
    tracemalloc.start()
    matrix = as_matrix(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert matrix.entries == 20_000 * (1 + len(more))
    assert peak < 20_000 * 200  # The frame as dense booleans.


def test_a_sparse_frame_keeps_its_precision():
    frame = pd.DataFrame({"a": SparseArray(THIN[0].astype("f4"), fill_value=0), "b": THIN[1].astype("f4")})
    assert [solve(A, b, "squared", n_nonzero=1).x.dtype for A in (frame, frame[["a"]])] == [torch.float32] * 2


@pytest.mark.parametrize("fill", [np.nan, pd.NA, 0.0, 1.0])
def test_a_missing_value_in_a_sparse_column_is_named(fill):
    frame = pd.DataFrame(SPARSE).assign(gappy=SparseArray(np.where(np.arange(90) == 4, np.nan, b), fill_value=fill))
    with pytest.raises(ValueError, match=r"missing value .* row 4, column 6 \('gappy'\)"):
        solve(frame, b, n_nonzero=1)


def test_gaps_that_stand_for_zeros_have_a_way_out():
    frame = pd.DataFrame({"a": SparseArray(np.where(THIN[0], THIN[0], np.nan))})
    with pytest.raises(ValueError, match=r"frame\.fillna\(0\)"):
        solve(frame, b)
    assert as_matrix(frame.fillna(0)).entries == np.count_nonzero(THIN[0])


M, N = 500, 1200
SERIES, TABLE = rng.normal(size=3 * M + N), rng.normal(size=(2 * M, 2 * N))
VIEWS = {
    "windows": lambda: sliding_window_view(SERIES, N)[:M],
    "windows by column": lambda: sliding_window_view(SERIES, M)[::2].T,
    "unfold": lambda: torch.from_numpy(SERIES).unfold(0, N, 3),
    "steps": lambda: TABLE[::2, ::2],
    "steps of a tensor": lambda: torch.from_numpy(TABLE)[::2, ::2],
    "reversed": lambda: TABLE[:M, :N][::-1],
    "broadcast": lambda: np.broadcast_to(SERIES[:M, None], (M, N)),
    "expanded": lambda: torch.from_numpy(SERIES[:N]).expand(M, N),
    "unaligned": lambda: np.frombuffer(b"0" + TABLE[:M, :N].tobytes(), offset=1).reshape(M, N),
    "frame of one block": lambda: pd.DataFrame(TABLE[:M, :N]),
}


@pytest.mark.parametrize("view", VIEWS)
def test_a_view_is_not_copied_whole(view, monkeypatch):
    monkeypatch.setattr(_costs, "_CPU", _costs.Costs(block_entries=2**15))
    A = VIEWS[view]()
    plain = np.array(A.numpy() if isinstance(A, torch.Tensor) else A)
    vectors = torch.randn(2, len(plain), dtype=torch.float64)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as found:
        tracemalloc.start()
        matrix = L0Regressor()._matrix(A)
        products = [matrix.correlate(vectors), matrix.correlate(vectors[:1]), matrix.columns(torch.tensor([5, 3]))]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert max(peak, *(event.self_cpu_memory_usage for event in found.events())) < plain.nbytes / 4
    expected = vectors.numpy()[[0, 1, 0]] @ plain
    np.testing.assert_allclose(torch.cat(products[:2]), expected, atol=1e-9)
    np.testing.assert_array_equal(products[2], plain.T[[5, 3]])


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no Int128")
def test_long_integers_of_polars():
    frame = pl.DataFrame({"count": pl.Series(THIN[0]).cast(pl.Int128)})
    assert solve(frame, 2.0 * THIN[0], "squared", n_nonzero=1).x.item() == pytest.approx(2)


def test_an_arrow_dictionary_is_a_category():
    arrow, codes = pytest.importorskip("pyarrow"), 2 - np.arange(90) % 3
    frame = pd.DataFrame({"zone": pd.arrays.ArrowExtensionArray(arrow.array(codes).dictionary_encode())})
    fit = solve(frame, 1.0 * (codes == 1), "squared", n_nonzero=1)
    assert sorted(fit.names) == ["zone=0", "zone=1", "zone=2"]
    np.testing.assert_allclose(fit.predict(frame[1:]), codes[1:] == 1, atol=1e-9)
