"""Category columns, against tables of indicators made by pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, Ridge

from tests.oracles import piecewise_minimum, with_ones
from tests.regression.problems import LOSSES, TOWNS, houses, target_for
from torch_spge import solve, solve_cv, solve_path
from torch_spge.regression._costs import Costs
from torch_spge.regression._data import design
from torch_spge.regression._data.sparse import StackedMatrix
from torch_spge.sklearn import L0Classifier, L0ClassifierCV, L0Regressor, L0RegressorCV


def as_polars(frame, dtype):
    columns = {name: frame[name].to_numpy() for name in ("age", "area")}
    return pl.DataFrame(columns).insert_column(1, pl.Series("town", frame.town.tolist(), dtype))


@pytest.fixture(params=["copied", "sparse"])
def storage(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(design.Design, "stays_sparse", lambda *_: True)


@settings(max_examples=8)
@given(st.integers(0, 999), st.booleans())
def test_least_squares_is_that_on_indicators(seed, intercept):
    frame, b = houses(seed=seed)
    fit = solve(frame, b, "squared", n_nonzero=4, intercept=intercept)
    table = pd.get_dummies(frame, dtype=float)
    np.testing.assert_allclose(fit.predict(frame), LinearRegression().fit(table, b).predict(table), atol=1e-6)
    coefficients = pd.Series(fit.x, [name.replace("=", "_") for name in fit.names])
    np.testing.assert_allclose(table @ coefficients + fit.intercept, fit.predict(frame))


def test_the_l1_loss_and_the_ridge_are_those_on_indicators(storage):
    frame, b = houses()
    table = pd.get_dummies(frame[["town", "area"]], dtype=float).to_numpy()
    fit = solve(frame, b, n_nonzero=2, intercept=True)
    assert fit.loss == pytest.approx(piecewise_minimum(with_ones(table), b), rel=1e-6)
    Z, shrunk = table / table.std(0), solve(frame, b, "squared", n_nonzero=2, ridge=0.2, intercept=True)
    np.testing.assert_allclose(shrunk.predict(frame), Ridge(0.2 * len(b)).fit(Z, b).predict(Z), atol=1e-6)


def test_a_category_counts_as_one_column():
    frame, b = houses()
    path = solve_path(frame, b, "squared", n_nonzero=[1, 2, 4], intercept=True)
    assert [len(fit.selected) for fit in path] == [1, 2, 4]
    assert path[1].selected == ["town", "area"]
    assert path[1].names == ["age", *(f"town={town}" for town in TOWNS), "area", "door=1", "door=5", "door=9"]
    assert solve(frame, b, "squared", n_nonzero=1, keep=["town"], intercept=True).selected == ["town", "area"]


@pytest.mark.parametrize("loss", LOSSES[:5])
def test_an_id_does_not_win_by_its_levels(loss):
    frame, b = houses()
    frame = frame.assign(id=pd.Categorical(range(120)), pair=pd.Categorical(np.arange(120) // 2))
    assert solve(frame, target_for(loss, b), loss, intercept=True).selected == ["town", "area"]
    chosen = set(solve_cv(frame, target_for(loss, b), loss, intercept=True, cv=3).selected)
    assert {"town", "area"} <= chosen <= {"town", "area", "age", "door"}


def test_an_id_stays_out_under_a_given_ridge_and_is_named_at_a_given_size():
    frame, b = houses()
    frame["id"] = pd.Categorical(range(120))
    assert solve_cv(frame, b, "squared", ridge=0, n_nonzero=2, intercept=True).selected == ["town", "area"]
    with pytest.warns(RuntimeWarning, match=r"'id'\), whose 120 levels can fit anything"):
        solve(frame, b, "squared", n_nonzero=1, intercept=True)


@pytest.mark.parametrize("call", [solve, solve_cv])
def test_many_levels_that_matter_are_chosen(call, storage):
    frame, b = houses(400)
    street = np.arange(400) % 40
    fit = call(frame.assign(street=pd.Categorical(street)), b + 2 * np.sin(street), "squared", intercept=True)
    assert fit.selected == ["town", "area", "street"]


@pytest.mark.parametrize("call", [solve, solve_cv])
def test_a_large_frame_is_never_expanded(call, monkeypatch):
    widths, columns = [], StackedMatrix.columns
    monkeypatch.setattr(design, "costs_on", lambda device: Costs(small_entries=0))
    monkeypatch.setattr(StackedMatrix, "columns", lambda self, index: widths.append(len(index)) or columns(self, index))
    frame, b = houses(400)
    street = np.arange(400) % 40
    call(frame.assign(street=pd.Categorical(street)), b + 2 * np.sin(street), "squared", intercept=True)
    assert 0 < max(widths) < 10


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(TOWNS[::-1])], ids=["Categorical", "Enum"])
def test_polars_gives_pandas_fit(dtype):
    frame, b = houses()
    frame = frame.drop(columns="door")
    theirs, expected = as_polars(frame, dtype), solve_cv(frame, b, "squared", intercept=True).predict(frame)
    fit = solve_cv(theirs, b, "squared", intercept=True)
    assert fit.selected == ["town", "area"]
    torch.testing.assert_close((fit.predict(theirs), fit.predict(frame)), (expected, expected))


@pytest.mark.parametrize("model", [None, L0Regressor(), L0RegressorCV(), L0Classifier(), L0ClassifierCV()], ids=str)
def test_levels_are_matched_by_label(model):
    frame, b = houses()
    before = frame.copy()
    if model is None:
        fit = solve(frame, b, intercept=True)
    else:
        fit = model.fit(frame, b > 0 if "Class" in type(model).__name__ else b)
        assert {1, 2} <= set(fit.support_) <= {0, 1, 2, 3}
    is_new = frame.town != "Bergen"
    new = frame[is_new].assign(town=lambda rows: pd.Categorical(rows.town.tolist(), ["Paris", *TOWNS[:0:-1]]))
    for rows in (new, new.astype({"town": str})):
        np.testing.assert_allclose(fit.predict(rows), fit.predict(frame)[is_new.to_numpy()])
    with pytest.warns(RuntimeWarning, match="column 'town' has levels that the fit has not seen.*'Paris'"):
        fit.predict(new.assign(town=pd.Categorical(["Paris"] * len(new))))
    with pytest.raises(ValueError, match=r"column 'town' has a missing value \(nan\) at row 1"):
        fit.predict(new.assign(town=new.town.where(np.arange(len(new)) != 1)))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("call", [solve, solve_cv])
def test_a_level_without_weight_is_named(call):
    frame, b = houses()
    with pytest.warns(RuntimeWarning, match="sample_weight is 0 on all rows with town=Oslo, so"):
        call(frame, b, "squared", intercept=True, sample_weight=(frame.town != "Oslo") & (frame.door != 5))


@pytest.mark.filterwarnings("error::polars.exceptions.PerformanceWarning")
def test_what_cannot_be_fitted_is_refused_with_the_way_out():
    frame, b = houses(2001)
    with pytest.raises(ValueError, match=r"'town'.*astype\(.category.\)") as text:
        solve(frame.astype({"town": str}), b)
    assert "to_numeric" in str(text.value)
    with pytest.raises(ValueError, match=r"A\.collect"):
        solve(as_polars(frame, pl.Categorical).lazy(), b)
    with pytest.raises(ValueError, match="'id' has 2,001 levels, and at most 2,000"):
        solve(frame.assign(id=pd.Categorical(range(2001))), b)
    with pytest.raises(ValueError, match=r"'town' has a missing value .* at row 3"):
        solve(frame.assign(town=frame.town.where(frame.index != 3)), b)


def test_the_printed_table_has_names_coefficients_and_shares():
    frame, b = houses()
    fit = solve_cv(frame, b, "squared", intercept=True)
    summary, heading, intercept, *rows = (line.split() for line in str(fit).splitlines())
    assert (summary[:4], heading) == (["Solution(2", "of", "4", "columns,"], ["column", "coefficient", "folds"])
    assert float(intercept[1]) == pytest.approx(fit.intercept, rel=1e-5)
    assert {name: float(value) for name, value, _ in rows} == pytest.approx(
        dict(zip(fit.names[1:6], fit.x[1:6].tolist(), strict=True)), rel=1e-5
    )
    assert {share for *_, share in rows} == {"100%"}
    assert "folds" not in str(solve(frame, b))
