"""The criterion where the residuals give a wrong idea of the noise."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from tests.regression.problems import drawn
from torch_spge import losses, solve, solve_cv
from torch_spge.sklearn import L0Classifier

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TRUTH = [2, 5, 11]


def table(seed, rows=200):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, 16))
    return rng, A, A[:, TRUTH] @ [2.5, -2, 1]


@pytest.mark.parametrize("loss", ["l1", "huber", losses.QuantileLoss(0.7)], ids=str)
@pytest.mark.parametrize(("count", "size"), [(1, 50), (1, 1e7), (30, 1e3)])
@pytest.mark.parametrize("is_binary", [False, True])
def test_exact_data_with_outliers(loss, count, size, is_binary):
    _, A, _ = table(count)
    A = 1.0 * (A > 0.5) if is_binary else A
    b = A[:, TRUTH] @ [2.5, -2, 0.02] + size * (np.arange(200) < count) * (-1) ** np.arange(200)
    fit = solve(A, b, loss, intercept=True)
    assert fit.selected == TRUTH
    np.testing.assert_allclose(fit.x[TRUTH], [2.5, -2, 0.02], atol=1e-4)


@pytest.mark.parametrize("loss", ["l1", "huber"])
def test_ties_of_a_rounded_target_are_no_signal(loss):
    draws = [table(seed, 150) for seed in range(8)]
    assert (
        sum(len(solve(A, rng.normal(0, 0.7, 150).round(), loss, intercept=True).selected) for rng, A, _ in draws) == 0
    )


@pytest.mark.parametrize("loss", ["l1", "squared", "huber"])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_precise_rows(loss, seed):
    rng, A, score = table(seed)
    deviations = np.where(np.arange(200) < 6, 1e-3, 1)
    assert solve(A, rng.normal(score, deviations), loss, intercept=True, sample_weight=deviations**-2).selected == TRUTH


def test_many_precise_rows_show_a_small_coefficient():
    rng, A, score = table(0)
    deviations = np.where(np.arange(200) < 30, 1e-4, 1)
    b = rng.normal(score + 0.01 * A[:, 14], deviations)
    assert solve(A, b, "squared", intercept=True, sample_weight=deviations**-2).selected == [*TRUTH, 14]


def test_rows_with_next_to_no_weight_do_not_choose_the_columns():
    rng, A, score = table(0)
    is_heavy = np.arange(200) < 30
    b = np.where(is_heavy, score, 4 * A[:, 0]) + rng.normal(0, 0.3, 200)
    assert solve(A, b, "squared", intercept=True, sample_weight=is_heavy + 1e-12).selected == TRUTH


@pytest.mark.parametrize("call", [solve, solve_cv])
def test_a_fit_through_a_few_noisy_rows_gets_a_warning(call):
    rng, A, score = table(0)
    b = score + rng.normal(size=200) + 4 * (np.arange(200) < 2)
    with pytest.warns(RuntimeWarning, match="a few rows decide the fit, which count as 4 of the 200"):
        assert call(A, b, "squared", intercept=True, sample_weight=np.where(np.arange(200) < 4, 1e6, 1)).converged


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [1, 0.37])
def test_large_overdispersed_counts(seed, unit):
    rng, A, score = table(seed)
    counts = rng.poisson(np.exp(1.2 * score) * rng.gamma(3, 1 / 3, 200))
    assert solve(A, unit * counts, "poisson", intercept=True).selected == TRUTH


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_far_row_hides_no_column_of_a_classifier(loss):
    rng, A, _ = table(0, 300)
    A[0, 5] = 1e4
    assert solve(A, rng.logistic(A[:, TRUTH] @ [2.5, -2, 2]) > 0, loss, intercept=True).selected == TRUTH


@pytest.mark.filterwarnings("ignore:a few rows decide")
@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6])
def test_one_heavy_row_hides_no_column(loss, weight):
    A, b = drawn("poisson" if loss == "logistic" else loss, 250, 10)
    weights = np.where(np.arange(250) == 0, weight, 1)
    fit = solve(A, b > 1 if loss == "logistic" else b, loss, intercept=loss != "cox", sample_weight=weights)
    assert fit.selected == [0, 1, 2]


def test_balancing_a_rare_class_brings_in_no_noise():
    tables = [table(seed, 600)[1] for seed in range(6)]
    assert sum(len(L0Classifier(class_weight="balanced").fit(A, np.arange(600) < 7).support_) for A in tables) == 0


def test_frequencies_that_leave_too_few_rows_are_named():
    doses, is_cured = np.repeat([[0.0], [1.0], [2.0]], 2, axis=0), np.arange(6) % 2
    with pytest.warns(RuntimeWarning, match="If the weights are frequencies of 600 cases, repeat the rows"):
        solve(doses, is_cured, "logistic", intercept=True, sample_weight=[130, 70, 100, 100, 70, 130])


def test_an_operator_says_that_it_cannot_choose():
    rng, A, score = table(0, 60)
    with pytest.warns(RuntimeWarning, match="on an operator they cannot support a choice"):
        solve(aslinearoperator(A), rng.normal(score), "squared", sample_weight=np.where(np.arange(60) < 4, 1e4, 1))


@pytest.mark.parametrize("width", [0.8, 3, 12])
@pytest.mark.parametrize("height", [1, 1e9])
def test_peaks_whose_tails_vanish_are_ordinary(width, height):
    peaks = np.exp(-0.5 * ((np.arange(500)[:, None] - np.arange(25, 500, 50)) / width) ** 2)
    b = peaks[:, [1, 6]] @ [2, 1] + np.random.default_rng(0).normal(0, 0.01, 500)
    fit = solve(height * peaks, b, "squared", n_nonzero=2, bounds=(0, None))
    assert (fit.selected, fit.optimal) == ([1, 6], True)
