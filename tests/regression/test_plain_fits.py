"""`solve_cv` shrinks nothing that needs no shrinking, and says when its folds cannot choose."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

from tests.oracles import planted
from tests.regression.problems import drawn, houses, target_for
from torch_spge import losses, solve, solve_cv
from torch_spge.sklearn import L0ClassifierCV, L0RegressorCV

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("loss", ["l1", "squared", "huber", "censored", losses.QuantileLoss(0.2)], ids=str)
@pytest.mark.parametrize("rows", [12, 100])
def test_an_exact_line_is_kept(loss, rows):
    miles = np.random.default_rng(rows).uniform(1, 90, (rows, 1))
    model = L0RegressorCV(loss).fit(miles, 1.609 * miles[:, 0] + 5)
    assert (model.coef_[0], model.intercept_) == pytest.approx((1.609, 5), rel=1e-3)


def test_exact_rates_are_kept():
    A = np.random.default_rng(0).normal(size=(60, 2))
    np.testing.assert_allclose(solve_cv(A, np.exp(A @ [1, -2]), "poisson", intercept=True).x, [1, -2], rtol=1e-3)


@pytest.mark.parametrize("loss", ["squared", "l1"])
@pytest.mark.parametrize("far", [1e3, 1e9])
@pytest.mark.parametrize("sizes", [None, 2])
def test_a_far_row_on_the_line_spoils_no_coefficient(loss, far, sizes):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(150, 8))
    A[7, 3] = far
    fit = solve_cv(A, A[:, 3] - 2 * A[:, 5] + rng.normal(0, 0.3, 150), loss, n_nonzero=sizes, intercept=True)
    np.testing.assert_allclose(fit.x, [0, 0, 0, 1, 0, -2, 0, 0], atol=0.12)


def test_an_exact_subset_that_forward_selection_misses_is_returned():
    A, b, x = planted(60, 200, 14, noise=0)
    fit = solve_cv(A, b, "squared")
    assert fit.cv.mean_losses.min() > 0.1 * fit.cv.mean_losses[0]
    np.testing.assert_allclose(fit.x, x, atol=1e-6)


@pytest.mark.parametrize("digits", [0, 3])
def test_a_threshold_gives_confident_probabilities(digits):
    A = np.random.default_rng(0).uniform(0, 20, (2400, 4)).round(digits)
    is_adult = A[:, 2] >= 12
    ours, plain = (
        log_loss(is_adult[400:], model.fit(A[:400], is_adult[:400]).predict_proba(A[400:]))
        for model in (L0ClassifierCV(), LogisticRegression(C=100))
    )
    assert ours < plain + 0.005


def test_the_chosen_ridge_leaves_a_kept_column_alone_and_a_given_one_shrinks_it():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 10))
    b = A[:, 0] + 0.3 * A[:, 1:].sum(1) + rng.normal(0, 5, 300)
    chosen, given = (solve_cv(A, b, "squared", intercept=True, keep=[0], ridge=ridge) for ridge in (None, 1.0))
    assert chosen.cv.ridge > 0.01
    rest = b - A[:, 1:] @ chosen.x[1:].numpy()
    assert (chosen.x[0], chosen.intercept) == pytest.approx(np.polyfit(A[:, 0], rest, 1))
    assert given.x[0] < 0.6 * chosen.x[0]


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_kept_columns_alone_get_the_plain_fit(loss):
    frame, b = houses()
    arguments, options = (frame, target_for(loss, b), loss), {"keep": ["age", "door"], "intercept": True}
    expected = solve(*arguments, n_nonzero=0, **options).predict(frame)
    np.testing.assert_allclose(solve_cv(*arguments, n_nonzero=0, **options).predict(frame), expected, atol=1e-5)


@pytest.mark.parametrize("loss", ["squared", "l1"])
def test_folds_of_whole_subjects_overrule_a_plain_fit_that_only_tells_them_apart(loss):
    rng, subjects = np.random.default_rng(0), np.arange(240) // 20
    rows = rng.normal(size=(12, 21))[subjects] + rng.normal(0, 0.1, (240, 21))
    A, b = rows[:, 1:], rows[:, 0]
    plain, fit = solve(A, b, loss, intercept=True), solve_cv(A, b, loss, intercept=True, cv=subjects % 6)
    assert fit.loss > 2 * plain.loss
    assert fit.x.norm() < plain.x.norm()


def test_columns_that_only_fit_the_outliers_are_no_better_fit():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 50))
    A[:4, 1:5] += 40 * np.eye(4)
    b = A[:, 0] + rng.normal(size=60) + 30 * (np.arange(60) < 4)
    assert {1, 2, 3, 4} <= set(solve(A, b, intercept=True).selected)
    assert solve_cv(A, b, intercept=True).x[1:5].max() < 0.3


def test_a_size_that_a_refit_leaves_has_its_held_out_losses():
    A, b, _ = planted(80, 6, 2, noise=0)
    fit = solve_cv(A, b, n_nonzero=[5])
    assert fit.cv.n_nonzero == len(fit.selected) in fit.cv.sizes


@pytest.mark.parametrize("ridge", [None, 0.01])
def test_a_fold_that_lacks_a_class_is_named(ridge):
    A, b = drawn("multinomial", 120, 5, strength=2)
    b[-2:] = 3
    with pytest.warns(RuntimeWarning, match="some folds of cv .*: fold 3 has no row of class 3 to train on"):
        fit = solve_cv(A, b, "multinomial", cv=np.arange(120) // 30, n_nonzero=4, ridge=ridge, intercept=True)
    assert {0, 1, 2} <= set(fit.selected)


@pytest.mark.parametrize("loss", ["multinomial", "logistic"])
def test_folds_that_each_hold_out_one_class_are_named(loss):
    A = np.random.default_rng(0).normal(size=(60, 3))
    with pytest.warns(
        RuntimeWarning, match=r"some folds of cv .*(fold 2 has no row of class 2|fold \d has no positive row)"
    ):
        L0ClassifierCV(loss, cv=KFold(3)).fit(A, np.arange(60) // 20)


@pytest.mark.parametrize(
    ("loss", "lacking"), [("cox", "events"), ("logistic", "rows outside the largest"), ("poisson", "positive targets")]
)
def test_next_to_no_events_are_named(loss, lacking):
    rng = np.random.default_rng(0)
    A, times = rng.normal(size=(100, 6)), rng.exponential(size=100)
    few, enough = (np.c_[times, events] if loss == "cox" else events for events in np.arange(100) < [[3], [12]])
    with pytest.warns(RuntimeWarning, match=f"the folds of cv have too few {lacking}"):
        solve_cv(A, few, loss)
    assert solve_cv(A, enough, loss, cv=20).converged


def test_a_size_beyond_any_table_is_no_limit():
    A, b, _ = planted(60, 8, 2)
    assert solve_cv(A, b, "squared", n_nonzero=10**15).selected == solve_cv(A, b, "squared").selected
    with pytest.raises(ValueError, match="n_nonzero lists over 100,000 sizes"):
        solve_cv(A, b, "squared", n_nonzero=range(10**15))
