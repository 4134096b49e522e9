"""Targets, labels and ranges that are easy to misread."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import planted
from tests.regression.problems import TRUTH, drawn
from torch_spge import solve, solve_cv
from torch_spge.sklearn import L0Classifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("call", [solve, solve_cv])
@pytest.mark.parametrize("order", [1, -1])
def test_a_record_array_of_events_and_times(call, order):
    A, b = drawn("cox", 80, 5)
    records = np.rec.fromarrays([b[:, 1] > 0, b[:, 0]][::order], names="first,second")
    np.testing.assert_array_equal(call(A, records, "cox").x, call(A, b, "cox").x)


@pytest.mark.parametrize(
    ("recode", "loss", "message"),
    [
        (lambda b: np.rec.fromarrays(b.T), "cox", "a time and a boolean event"),
        (lambda b: np.rec.fromarrays([b[:, 1] > 0, b[:, 0]]), "l1", 'record array .* loss="cox"'),
        (lambda b: b + np.array([0, 1]), "cox", "for R's 1 and 2"),
        (lambda b: b @ [1, 1j], "l1", "must be real"),
        (lambda b: np.ma.array(b @ [1, 1j]), "l1", "must be real"),
    ],
)
def test_other_forms_are_refused_with_the_cause(recode, loss, message):
    A, b = drawn("cox", 40, 3)
    with pytest.raises(ValueError, match=message):
        solve(A, recode(b), loss)


def test_a_classifier_refuses_labels_that_numpy_would_misread():
    A, b = drawn("cox", 40, 3)
    with pytest.raises(ValueError, match="y is a record array"):
        L0Classifier().fit(A, np.rec.fromarrays([b[:, 1] > 0, b[:, 0]]))
    with pytest.raises(ValueError, match=r"missing label \(nan\) at row 1"):
        L0Classifier().fit(A, ["u", np.nan, *["u", "v"] * 19])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("loss", ["censored", "l1"])
def test_times_and_events_stay_two_outputs_with_a_warning(order, loss):
    A, b = drawn("cox", 40, 3)
    with pytest.warns(UserWarning, match='looks like times and events.*loss="cox"'):
        assert solve(A, b[:, ::order], loss, n_nonzero=1).x.shape == (3, 2)
    assert solve(A, A[:, :2].clip(min=0), loss, n_nonzero=2).x.shape == (3, 2)


@pytest.mark.parametrize(("dtype", "unit", "size"), [("f2", 1e3, 1e-6), ("f2", 1e3, 1e-4), ("f4", 1e25, 1e-25)])
def test_coefficients_below_the_dtype_are_refused(dtype, unit, size):
    A, b, _ = planted(50, 4, 2)
    with pytest.raises(ValueError, match=r"the coefficients reach .* pass A as float64"):
        solve((unit * A).astype(dtype), size * b, "squared", n_nonzero=2)


@pytest.mark.parametrize("unit", [1e-250, 1e250])
@pytest.mark.parametrize("intercept", [False, True])
def test_columns_whose_squares_leave_the_range(unit, intercept):
    A, b, _ = planted(50, 6, 2)
    expected = solve(A, b, "squared", intercept=intercept).x
    np.testing.assert_allclose(solve(unit * A, b, "squared", intercept=intercept).x * unit, expected)
    with pytest.raises(ValueError, match="below the range of float64" if unit > 1 else "beyond A's"):
        solve(unit * A, b / unit, "squared", n_nonzero=2)


@pytest.mark.parametrize("missing", [pd.NA, pd.NaT, np.float32("nan"), np.datetime64("NaT")], ids=repr)
def test_a_missing_group_label_is_refused(missing):
    A, b, _ = planted(30, 4, 2)
    with pytest.raises(ValueError, match=r"groups must give each column one label, .* for column 2"):
        solve(A, b, groups=[0, 1, missing, missing])


@pytest.mark.parametrize("names", [[1.0, 2.0, np.nan], ["a", "b", pd.NA], [("a", 1), ("a", 2), ("a", np.nan)]], ids=str)
def test_a_missing_name_is_a_name(names):
    A, b = drawn("huber", 60, 3)
    frame = pd.DataFrame(A, columns=pd.Index(names))
    fit = pickle.loads(pickle.dumps(solve(frame, b, n_nonzero=3, bounds=(None, {frame.columns[2]: 0.1}))))
    assert fit.x[2] == 0.1
    np.testing.assert_allclose(fit.predict(frame), A @ fit.x.numpy())
    with pytest.raises(ValueError, match="has another order"):
        fit.predict(frame.iloc[:, ::-1])


def test_an_integer_in_keep_stays_a_position_with_a_warning():
    A, b = drawn("huber", 60, 3)
    frame = pd.DataFrame(A, columns=[1, 2, 3])
    with pytest.warns(UserWarning, match="read as positions, but A also has a column named 1, at position 0"):
        assert solve(frame, b, n_nonzero=0, keep=[1]).selected == [2]
    assert solve(frame, b, n_nonzero=0, keep={1: True}).selected == [1]


def test_rows_stay_paired_by_position_with_a_warning():
    A, b = drawn("huber", 60, 3)
    frame = pd.DataFrame(A)
    with pytest.warns(UserWarning, match="b has A's row labels in another order"):
        assert solve(frame, pd.Series(b, index=frame.index[::-1])).selected == TRUTH
    assert solve(frame, pd.Series(b, index=frame.index + 5)).selected == TRUTH


@pytest.mark.parametrize(
    ("read", "separator", "decimal"),
    [*((pd.read_csv, each, ".") for each in ";\t| "), (pd.read_csv, ";", ","), (pl.read_csv, ";", ".")],
)
def test_a_file_that_was_not_split(read, separator, decimal):
    A, b, _ = planted(20, 3, 1)
    frame = pd.DataFrame(A, columns=list("uvw"))
    unsplit = read(io.StringIO(frame.to_csv(sep=separator, decimal=decimal, index=False)))
    with pytest.raises(ValueError, match="were not split") as refusal:
        solve(unsplit, b)
    assert f"={separator!r})" in str(refusal.value)
    with pytest.raises(ValueError, match="the file's separator"):
        solve(frame, b).predict(unsplit)


def test_one_column_of_words_is_not_taken_for_such_a_file():
    with pytest.raises(ValueError, match="not numeric"):
        solve(pd.DataFrame({"home town": ["New York", "San José"]}), [1, 2])


@given(st.text(st.characters(exclude_categories=["Cs"])), st.integers(1, 200))
def test_any_name_prints_as_one_short_line(text, repeats):
    A, b = drawn("outputs", 30, 3)
    name = text * repeats
    frame = pd.DataFrame(A[:, :2], columns=[f"{name}1", f"{name}2"]).assign(
        kind=pd.Categorical([name, f"{name}!"] * 15)
    )
    fit = solve(frame, pd.DataFrame(b[:, :2], columns=[name, "other"]), "squared", n_nonzero=3)
    for shown in (str(fit), repr(fit)):
        lines = shown.split("\n")
        assert len(lines) == 6
        assert all(line.isprintable() and len(line) <= 100 for line in lines)
