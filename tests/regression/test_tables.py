"""Awkward tables give the answer of their clean twins, and bad ones are refused."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch

from tests.oracles import piecewise_minimum, planted, support, with_ones
from torch_spge import lipschitz, losses, solve
from torch_spge.regression import _costs

A, b, x = planted()
A = np.round(3 * A)
b = A @ x + 0.1 * np.random.default_rng(1).normal(size=80) + 7
NAMES = [f"c{j}" for j in range(40)]
both_losses = pytest.mark.parametrize("loss", ["l1", "squared"])


def fit(A=A, b=b, loss="l1", **options):
    return solve(A, b, loss, **{"n_nonzero": 4, "intercept": True} | options)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def duplicated_entries():
    half = scipy.sparse.csc_matrix(A / 2)
    return scipy.sparse.csc_matrix((half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr), A.shape)


FORMS = {
    "list": A.tolist,
    "int8": lambda: A.astype(np.int8),
    "half": lambda: A.astype(np.float16),
    "long double": lambda: A.astype(np.longdouble),
    "object": lambda: A.astype(object),
    "big-endian": lambda: A.astype(">f8"),
    "read-only": lambda: read_only(A),
    "fortran": lambda: np.asfortranarray(A),
    "reversed": lambda: A[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda: A.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "bfloat16": lambda: torch.tensor(A, dtype=torch.bfloat16),
    "requires grad": lambda: torch.tensor(A, requires_grad=True),
    "pandas": lambda: pd.DataFrame(A, columns=NAMES),
    "nullable": lambda: pd.DataFrame(A).convert_dtypes(),
    "repeated names": lambda: pd.DataFrame(A).convert_dtypes().set_axis(["same"] * 40, axis=1),
    "sparse frame": lambda: pd.DataFrame(A).astype(pd.SparseDtype(float, 0)),
    "unaligned": lambda: np.frombuffer(b"0" + A.tobytes(), offset=1).reshape(A.shape),
    "polars": lambda: pl.DataFrame(A, schema=NAMES).with_columns(pl.col("c1").cast(pl.Int32)),
    "csr": lambda: scipy.sparse.csr_array(A),
    "lil": lambda: scipy.sparse.lil_matrix(A.astype(int)),
    "duplicated entries": duplicated_entries,
    "torch coo": lambda: torch.tensor(A).to_sparse(),
    "torch csr": lambda: torch.tensor(A).to_sparse_csr(),
}


@pytest.fixture(params=["whole", "blocks"])
def blocks(request, monkeypatch):
    if request.param == "blocks":
        monkeypatch.setattr(_costs, "_CPU", _costs.Costs(block_entries=9 * 80))


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix(form, blocks):
    table, clean = FORMS[form](), fit()
    result = fit(table)
    tolerance = max(10 * torch.finfo(result.x.dtype).eps, 1e-6)
    np.testing.assert_allclose(result.x.double(), clean.x, rtol=tolerance)
    np.testing.assert_allclose(result.predict(table).double(), clean.predict(A), atol=30 * tolerance)
    assert lipschitz(table, losses.L1Loss()) == pytest.approx(np.linalg.norm(A, 2) ** 2 / 80, rel=1e-5)


def test_a_memory_map_is_never_loaded_whole(tmp_path):
    table, target, truth = planted(2000, 4500)
    np.save(tmp_path / "A.npy", table.astype(">f4"))  # Big-endian, so every read is a copy that tracemalloc sees.
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    fit()
    tracemalloc.start()
    result = fit(mapped, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.support.tolist() == support(truth)
    assert peak < mapped.nbytes / 4


@both_losses
def test_a_sparse_matrix_too_large_to_make_dense(loss):
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(20_000, size=600_000), np.arange(200_000).repeat(3)
    table = scipy.sparse.coo_array((rng.normal(size=600_000), (rows, columns)), (20_000, 200_000)).tocsc()
    target = table[:, [5, 77_777]] @ np.array([2.0, -3.0])
    assert fit(table, target, loss, n_nonzero=2).support.tolist() == [5, 77_777]


def test_very_tall():
    table, target, truth = planted(300_000, 6, 2)
    np.testing.assert_allclose(fit(table, target, "squared", n_nonzero=2).x, truth, atol=1e-3)


@pytest.mark.parametrize(
    "target",
    [b.tolist(), b[:, None], b.astype(">f8"), pd.Series(b, index=np.arange(80)[::-1]), pd.DataFrame(b), pl.Series(b)],
    ids=type,
)
def test_every_form_of_a_target(target):
    assert torch.equal(fit(b=target).x, fit().x)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu"), lambda: torch.device("meta")]
)
@pytest.mark.parametrize("loss", ["l1", "squared", losses.CensoredLoss(2)], ids=str)
def test_the_callers_modes_do_not_matter(mode, loss):
    table, target = torch.tensor(A, dtype=torch.float32), torch.tensor(b).relu()
    with mode():
        result = fit(table, target, loss, bounds=([-9.0] * 40, 9), keep=[0])
        prediction = result.predict(table)
    assert torch.equal(prediction, fit(table, target, loss, bounds=([-9.0] * 40, 9), keep=[0]).predict(table))


def test_the_result_is_an_ordinary_tensor_and_the_inputs_are_untouched():
    inputs = [torch.tensor(values) for values in (A, b, np.ones(80), np.zeros(80), x)]
    before = [tensor.clone() for tensor in inputs]
    result = fit(*inputs[:2], sample_weight=inputs[2], offset=inputs[3], x0=inputs[4])
    assert not result.x.is_inference()
    assert all(map(torch.equal, inputs, before))


@both_losses
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_zero_and_duplicated_columns(loss, dtype):
    wider = np.column_stack([A, np.full(80, 0.1), np.zeros(80), A[:, support(x)]]).astype(dtype)
    result = fit(wider, loss=loss)
    assert result.support.tolist() == support(x)
    assert result.loss == pytest.approx(fit(loss=loss).loss)
    assert fit(wider, loss=loss, n_nonzero=99).loss == pytest.approx(fit(loss=loss, n_nonzero=40).loss)


@pytest.mark.parametrize("loss", ["l1", "squared", "censored"])
@pytest.mark.parametrize("k", [3, None])
@pytest.mark.parametrize("level", [0.0, 3.7])
def test_a_constant_target(loss, k, level):
    result = fit(b=np.full(80, level), loss=loss, n_nonzero=k)
    assert result.support.tolist() == []
    assert result.intercept == pytest.approx(level, abs=1e-9)


@both_losses
def test_odd_shapes(loss):
    assert fit(A[:, :1], 2 * A[:, 0] + 1, loss).x.item() == pytest.approx(2)
    assert fit(A[:5], b[:5], loss, n_nonzero=20).loss < 1e-6
    assert fit(A[:1], b[:1], loss).intercept == pytest.approx(b[0])
    assert fit(np.ones((80, 2)), b, loss, n_nonzero=None).support.tolist() == []
    assert fit(A, A @ x, loss, n_nonzero=9).support.tolist() == support(x)


@both_losses
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_and_bounds(loss, scale):
    units = np.logspace(-8, 8, 40)
    scaled = fit(A * units, b * scale, loss, bounds=(-1.1 * scale / units, 1.1 * scale / units))
    np.testing.assert_allclose(scaled.x.numpy() * units / scale, fit(loss=loss, bounds=(-1.1, 1.1)).x, atol=1e-6)


@both_losses
def test_large_means(loss):
    shifted, clean = fit((A / 4 + 2000).astype(np.float32), b + 1e9, loss), fit(A / 4, loss=loss)
    np.testing.assert_allclose(shifted.x, clean.x, rtol=1e-5)
    assert shifted.loss == pytest.approx(clean.loss, rel=1e-4)


def test_huge_outliers_cost_no_accuracy():
    mild, wild = b.copy(), b.copy()
    mild[:5], wild[:5] = 1e3, 1e12
    np.testing.assert_allclose(fit(b=wild).x, fit(b=mild).x, atol=1e-5)


def test_boolean_columns():
    table = A > 0
    np.testing.assert_allclose(fit(table, table @ x).x, x, atol=1e-6)


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_separable_classes_in_any_coding(loss):
    labels = A @ x > 0.01
    fits = [fit(b=coded, loss=loss) for coded in (labels, labels.astype(int), 2.0 * labels - 1)]
    assert all(torch.equal(other.x, fits[0].x) for other in fits)
    assert ((fits[0].predict(A).numpy() > 0) == labels).all()
    assert fits[0].x.abs().max() < 1e4


@pytest.mark.parametrize("k", [4, None])
def test_heavy_censoring(k):
    table, score, truth = planted(800, 100)
    result = fit(table, (score - np.quantile(score, 0.9)).clip(min=0), "censored", n_nonzero=k)
    np.testing.assert_allclose(result.x, truth, atol=0.05)


def test_counts_with_a_median_residual_of_zero():
    rng = np.random.default_rng(0)
    table = (rng.uniform(size=(300, 50)) < 0.1).astype(float)
    counts = 3 * table[:, 4] + 2 * table[:, 9] + rng.poisson(0.2, 300)
    for k in (2, None):
        result = fit(table, counts, n_nonzero=k)
        assert result.support.tolist() == [4, 9]
        assert result.loss == pytest.approx(piecewise_minimum(with_ones(table[:, [4, 9]]), counts))


@pytest.mark.parametrize("form", ["pandas", "polars"])
def test_names_are_shown_and_checked(form):
    frame = FORMS[form]()
    result = fit(frame, keep=["c0"])
    assert all(f" {NAMES[j]} " in repr(result) for j in [0, *support(x)])
    with pytest.raises(ValueError, match="another order"):
        result.predict(frame[NAMES[::-1]])
    with pytest.raises(ValueError, match="lacks \\['c0'\\]"):
        result.predict(frame[NAMES[1:]])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_a_long_list_of_names_says_that_it_is_cut(make):
    frame = make({f"n{j}": column for j, column in enumerate(np.random.default_rng(0).normal(size=(20, 30)))})
    result = solve(frame, frame["n3"], n_nonzero=1)
    with pytest.raises(ValueError, match=r"and 7 more\] and adds \[\]; pass all 20 .*'n11' and 8 more\]"):
        result.predict(frame[result.selected])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_all_columns_that_are_not_numeric_are_named_at_once(make):
    frame = make({"town": ["a", "b", "a"], "age": [1, 2, 4], "job": ["x", "y", "y"], "pet": ["c", "d", "d"]})
    with pytest.raises(ValueError, match=r"column 'town' .* not numeric: 'job', 'pet'$"):
        solve(frame, [1.0, 2.0, 3.0])


@pytest.mark.parametrize(("make", "category"), [(pd.DataFrame, "category"), (pl.DataFrame, pl.Categorical)])
def test_the_advice_on_a_missing_level_works(make, category):
    def as_frame(labels):
        return make({"town": labels.astype(category) if make is pd.DataFrame else labels.cast(category)})

    frame, target = as_frame(make({"town": ["a", None, "b"] * 4})["town"]), [1.0, 5.0, 2.0] * 4
    with pytest.raises(ValueError, match="missing value") as refusal:
        solve(frame, target)
    advice = str(refusal.value).split("with ")[-1].split(" and")[0]
    filled = as_frame(eval(f"frame['town']{advice}"))
    np.testing.assert_allclose(solve(filled, target, "squared", n_nonzero=1).predict(filled), target, atol=1e-6)


def spoilt(array, place, value):
    array = array.astype(float)
    array[place] = value
    return array


FRAME = pd.DataFrame(A, columns=NAMES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": spoilt(A, (3, 5), np.nan)}, "NaN.*row 3, column 5"),
        ({"A": spoilt(A, (3, 5), np.nan), "sample_weight": spoilt(np.ones(80), 3, 0)}, "NaN.*row 3, column 5"),
        ({"A": scipy.sparse.csr_array(spoilt(A, (3, 5), -np.inf))}, "-inf.*row 3, column 5"),
        ({"A": pd.DataFrame(spoilt(A, (3, 5), np.nan), columns=NAMES).convert_dtypes()}, "row 3, column 5 .'c5'"),
        ({"A": pl.DataFrame(spoilt(A, (3, 5), np.nan), schema=NAMES).fill_nan(None)}, "row 3, column 5 .'c5'"),
        ({"A": np.ma.masked_invalid(spoilt(A, (3, 5), np.inf))}, "missing.*row 3, column 5"),
        ({"A": FRAME.assign(city="Oslo")}, "'city'"),
        ({"A": FRAME.assign(zip="0150")}, "'zip'.*the text '0150' at row 0"),
        ({"A": FRAME.assign(age=["31", None, "n/a", "?"] * 20)}, "'age'.*the text 'n/a' at row 2"),
        ({"A": FRAME.assign(age=[31, 4.5, 7, "?"] * 20)}, r"'age'.*the text '\?' at row 3"),
        ({"A": pl.DataFrame({"age": ["31", None, "1,5", "7"] * 20})}, "'age'.*the text '1,5' at row 2"),
        ({"A": np.array([["1", "2"], ["3", "-"]] * 40)}, "A must hold numbers, got the text '-' at row 1, column 1"),
        ({"b": pd.Series(["1", "<5"] * 40)}, "b must hold numbers, got the text '<5' at row 1"),
        ({"loss": "quantile"}, r"losses.QuantileLoss\(0.9\)"),
        ({"A": FRAME.assign(day=pd.Timestamp("2020-01-01"))}, "'day'"),
        ({"A": pl.DataFrame(A).with_columns(day=pl.date(2020, 1, 1))}, "'day'"),
        ({"A": FRAME.assign(wait=pd.Series([np.timedelta64(1, "ns")] * 80, dtype=object))}, "'wait'"),
        ({"A": FRAME.assign(z=1j, side=pd.Categorical(["l", "r"] * 40))}, "real"),
        ({"A": FRAME[[]]}, "at least one column"),
        ({"A": torch.tensor(A).to_sparse(1)}, r"sparse in both dimensions, got dense_dim..=1"),
        ({"A": A[:, 0]}, "reshape"),
        ({"A": A * 1j}, "real"),
        ({"A": A[:0], "b": b[:0]}, "no rows"),
        ({"A": torch.tensor(A), "b": torch.empty(80, device="meta")}, "A is on cpu but b is on meta"),
        ({"b": b[1:]}, "80 rows.*79"),
        ({"b": spoilt(b, 7, np.inf)}, "b has.*row 7"),
        ({"b": b - 99, "loss": "censored"}, "negative"),
        ({"loss": "logistic"}, "two classes"),
        ({"loss": "tukey"}, "loss must be one of .*'l1'.*got 'tukey'"),
        ({"sample_weight": spoilt(np.ones(80), 2, -1)}, "sample_weight.*row 2"),
        ({"sample_weight": np.zeros(80)}, "all zero"),
        ({"bounds": (1, 2)}, "bounds must hold 0"),
        ({"bounds": (1, -1)}, "lower <= upper"),
        ({"bounds": (np.zeros(3), None)}, "40 columns"),
        ({"keep": [40]}, "keep.*40"),
        ({"keep": "c1"}, "keep must be a list"),
        ({"groups": [0, 1]}, "groups has 2 labels"),
        ({"x0": np.ones(3)}, "x0 has 3"),
        ({"lam": 0.1}, "both"),
        ({"n_nonzero": 2.5}, "n_nonzero.*2.5"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"intercept": "yes"}, "intercept"),
        ({"logger": "runs"}, "logger"),
        ({"progress": "on"}, "progress"),
        ({"process_group": 2}, "process_group"),
    ],
)
def test_refusals(options, message):
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=message):
        fit(**options)
