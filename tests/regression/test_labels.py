"""Arguments that carry labels give the answer of the plain list in column order."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from tests.oracles import planted
from torch_spge import SPGE, solve
from torch_spge.sklearn import L0Regressor

A = planted(60, 3, 3)[0]
b = A @ [-2, 1, -0.5]
FRAME = pd.DataFrame(A, columns=["price", "ads", "temp"])
LOWER = [-1.0, -np.inf, 0.0]


def fit(table=FRAME, **options):
    return solve(table, b, "squared", **{"n_nonzero": 2} | options).x.tolist()


@pytest.mark.parametrize(
    ("table", "lower"),
    [
        (FRAME, pd.Series({"temp": 0, "price": -1, "ads": -np.inf})),
        (FRAME, pd.Series(LOWER)),
        (FRAME, pd.Series(LOWER, FRAME.columns)),
        (FRAME, {"temp": 0, "price": -1}),
        (FRAME, {"temp": 0, "ads": None, "price": -1}),
        (FRAME.set_axis([2, 0, 1], axis=1), pd.Series([-np.inf, 0, -1])),
        (pl.from_numpy(A, list(FRAME)), {"temp": 0, "price": -1}),
        (A, {2: 0, 0: -1}),
        (A, pd.Series(LOWER)[::-1]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_bounds_go_by_name(table, lower):
    expected = fit(bounds=(LOWER, None))
    assert (expected[0], expected[2]) == (-1, 0)
    assert fit(table, bounds=(lower, None)) == pytest.approx(expected)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_coefficient_on_its_bound_equals_it(loss):
    for bound in np.linspace(0.1, 0.3, 12):
        x = solve(A, b > 0 if loss == "logistic" else b, loss, n_nonzero=2, bounds=(-bound, bound)).x
        assert x[x != 0].abs().tolist() == [bound, bound]


def test_an_estimator_matches_them_too():
    model = L0Regressor("squared", n_nonzero=2, bounds=(None, {"ads": 0.5}), fit_intercept=False).fit(FRAME, b)
    assert model.coef_ == pytest.approx(fit(bounds=(None, [np.inf, 0.5, np.inf])))


def test_names_that_an_array_cannot_confirm_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="bounds is read by position.*'price'"):
        assert fit(A, bounds=(pd.Series(LOWER, FRAME.columns), None)) == pytest.approx(fit(bounds=(LOWER, None)))


@pytest.mark.parametrize(
    ("name", "values"), [("keep", [False, False, True]), ("groups", ["a", "b", "b"]), ("x0", [-2.0, 0, 0])]
)
def test_the_other_arguments_go_by_name(name, values):
    reversed_series = pd.Series(values, FRAME.columns)[::-1]
    assert fit(n_nonzero=1, **{name: reversed_series}) == fit(n_nonzero=1, **{name: values})


def test_keep_may_be_a_dict_of_booleans():
    assert fit(n_nonzero=1, keep={"temp": True, "ads": False}) == fit(n_nonzero=1, keep=[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": ({"prize": 0}, None)}, "not columns of A: 'prize'; use those of 'price'"),
        ({"bounds": (pd.Series(LOWER, ["a", "b", "c"]), None)}, "not columns of A: 'a'"),
        ({"bounds": (pd.Series(LOWER, ["ads", "ads", "temp"]), None)}, "'ads' is there twice"),
        ({"table": A, "bounds": ({"price": 0}, None)}, "pass A as a frame"),
        ({"bounds": (pd.DataFrame([LOWER]), None)}, "each side of bounds"),
        ({"bounds": ({-1, -2, -3}, None)}, "each side of bounds"),
        ({"groups": {"price": 0, "ads": 0}}, "groups has no value for the columns 'temp'"),
        ({"x0": {"prize": 1}}, "x0 has labels"),
        ({"x0": L0Regressor()}, "x0 must be coefficients"),
        ({"bounds": {"ads": (0, 1)}}, r"write \({column: lower}"),
        ({"keep": pd.Series({"temp": 1, "ads": 0})}, "only 0 and 1"),
        ({"keep": np.array([0, 0, 1])}, "only 0 and 1"),
        ({"keep": {"temp": 2}}, "True or False"),
    ],
)
def test_what_cannot_be_matched_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_an_optimizer_does_not_read_a_dict_as_its_keys():
    with pytest.raises(ValueError, match="each side of bounds"):
        SPGE([torch.zeros(2, requires_grad=True)], lr=1.0, bounds=(None, {0: 5.0, 1: 5.0}))
