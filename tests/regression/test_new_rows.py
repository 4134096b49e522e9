"""What `predict` does with rows unlike the fitted ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.model_selection import cross_val_score

from tests.oracles import planted
from tests.regression.problems import TOWNS, houses
from torch_spge import solve, solve_cv
from torch_spge.sklearn import L0Classifier, L0Regressor

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def in_each_town(predict, frame, towns):
    return np.asarray(predict(frame.iloc[[0] * len(towns)].assign(town=towns)))


@pytest.mark.parametrize("call", [solve, solve_cv])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("outputs", [1, 2])
def test_an_unseen_level_gets_the_average_effect(call, intercept, outputs):
    frame, b = houses()
    weights, b = 1 + 2 * (frame.town == "Oslo"), np.c_[b, frame.age - b][:, :outputs]
    fit = pickle.loads(pickle.dumps(call(frame, b, "squared", intercept=intercept, sample_weight=weights)))
    known = in_each_town(fit.predict, frame, TOWNS)
    with pytest.warns(RuntimeWarning, match="'town' has levels that the fit has not seen, in 1 of 2 rows: 'Bodø'"):
        mixed = in_each_town(fit.predict, frame, ["Bodø", "Oslo"])
    np.testing.assert_allclose(mixed, [np.average(known, 0, [1, 3, 1, 1]), known[1]])


def test_so_it_does_in_each_class_against_the_rest():
    frame, b = houses()
    scores = L0Classifier().fit(frame, np.digitize(b, [-1.5, 1.5])).decision_function
    with pytest.warns(RuntimeWarning, match="has not seen"):
        unseen = in_each_town(scores, frame, ["Bodø"])
    np.testing.assert_allclose(unseen[0], in_each_town(scores, frame, TOWNS).mean(0), atol=1e-9)


def test_a_rare_level_leaves_every_split_its_score():
    frame, b = houses()
    frame["town"] = pd.Categorical(["Hell", *frame.town[1:]])
    with pytest.warns(RuntimeWarning, match="'Hell'"):
        assert cross_val_score(L0Regressor("squared"), frame, b).min() > 0.8


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("is_estimator", [False, True])
def test_a_far_value_in_a_chosen_column_is_named(form, is_estimator):
    A = np.random.default_rng(0).integers(-2, 5, (80, 4)).astype(float)
    A[0, 1], weights = 500, np.arange(80) > 0
    b, rows = A[:, 1], np.array([[1e9, 20, 0, 0], [0, -18, 0, 0]])
    fit = L0Regressor().fit(form(A), b, weights) if is_estimator else solve(form(A), b, sample_weight=weights)
    np.testing.assert_allclose(fit.predict(form(rows)), [20, -18], atol=1e-6)
    for far in (30, -30):
        with pytest.warns(RuntimeWarning, match=f"column 1 has {far} at row 2 but was fitted from -2 to 4"):
            assert fit.predict(form(np.r_[rows, [[0, far, 0, 0]]]))[2] == pytest.approx(far)


def test_predictions_beyond_the_dtype_are_refused():
    A, b, _ = planted(50, 4, 2)
    half = (100 * A).astype(np.float16)
    with pytest.raises(ValueError, match=r"the predictions reach .* beyond A's torch\.float16"):
        solve(half, 1e6 * b, "squared").predict(half)
