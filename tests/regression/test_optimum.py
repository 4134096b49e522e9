"""Small problems get the very best subset, and only the very best is called optimal."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import PolynomialFeatures

from examples.benchmarks.problems.targets import Survival
from tests.oracles import brute_force, least_squares, piecewise_minimum, planted, support, with_ones
from tests.regression.problems import target_for
from torch_spge import losses, solve, solve_path
from torch_spge.regression._driver import solve_request
from torch_spge.regression._problem.arguments import Request
from torch_spge.regression._search.settings import Settings


def near_ties(seed, m=40, n=7):
    """Correlated columns and skewed noise, so that many subsets fit about as well."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + 0.5 * rng.normal(size=(m, n))
    return A, A @ rng.normal(size=n) + 4 * (rng.lognormal(size=m) - rng.lognormal(size=m))


def quantile_minimum(level):
    return partial(piecewise_minimum, low=-level, high=1 - level)


def hinge_minimum(A, labels):
    y = np.where(labels, 1.0, -1.0)
    return piecewise_minimum(A, y, np.minimum(-y, 0), np.maximum(-y, 0))


def logistic_minimum(A, labels):
    peer = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cholesky", fit_intercept=False).fit(A, labels)
    return log_loss(labels, peer.predict_proba(A))


MINIMA = {
    "squared": least_squares,
    "l1": piecewise_minimum,
    "hinge": hinge_minimum,
    "logistic": logistic_minimum,
    losses.QuantileLoss(0.05): quantile_minimum(0.05),
    losses.QuantileLoss(0.9): quantile_minimum(0.9),
}


@pytest.mark.parametrize("loss", MINIMA, ids=str)
@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_every_convex_loss_reaches_brute_force(loss, k):
    A, b = near_ties(k, m=60)
    b = target_for(loss, b)
    fit = solve(A, b, loss, n_nonzero=k, intercept=True)
    assert fit.optimal
    assert fit.loss == pytest.approx(brute_force(A, b, k, MINIMA[loss]), rel=1e-6)


@given(st.integers(0, 9999), st.integers(1, 6))
def test_least_squares_reaches_brute_force_with_repeated_and_constant_columns(seed, k):
    A, b = near_ties(seed, 25, 9)
    A = np.column_stack([A, -3 * A[:, 0], A[:, 1] + A[:, 2], np.ones(25)])
    fit = solve(A, b, "squared", n_nonzero=k, intercept=True)
    assert fit.optimal
    assert fit.loss == pytest.approx(brute_force(A, b, k))


@pytest.mark.parametrize("loss", MINIMA, ids=str)
def test_the_budget_covers_three_of_twelve_columns_on_hundreds_of_rows(loss):
    A, b = near_ties(0, 800, 12)
    fit = solve(A, target_for(loss, b), loss, n_nonzero=3, intercept=True)
    assert fit.optimal
    assert "optimal" in repr(fit)


def test_bounds_prove_a_clear_answer_among_too_many_subsets_to_try():
    A, b, x = planted(100, 20, 10)
    fit = solve(A, b, "squared", n_nonzero=10)
    assert (fit.optimal, fit.support.tolist()) == (True, support(x))


@pytest.mark.parametrize("seed", range(3))
def test_in_a_box(seed):
    def minimum(A, b):
        free = np.arange(A.shape[1]) == A.shape[1] - 1
        return lsq_linear(A, b, (np.where(free, -np.inf, 0), np.where(free, np.inf, 1.5)), method="bvls").cost / len(b)

    A, b = near_ties(seed)
    fit = solve(A, b, "squared", n_nonzero=3, intercept=True, bounds=(0, 1.5))
    assert fit.optimal
    assert fit.loss == pytest.approx(brute_force(A, b, 3, minimum))


@pytest.mark.parametrize("loss", ["squared", "l1"])
def test_with_groups_and_a_kept_column(loss):
    A, b = near_ties(1, 50, 11)
    groups = np.array([9, 0, 0, 1, 2, 2, 2, 3, 4, 4, 5])
    subsets = (np.isin(groups, [9, *chosen]) for chosen in combinations(range(6), 2))
    fit = solve(A, b, loss, n_nonzero=2, intercept=True, groups=groups, keep=[0])
    assert fit.optimal
    assert fit.loss == pytest.approx(min(MINIMA[loss](with_ones(A[:, mask]), b) for mask in subsets))


@pytest.mark.parametrize("lam", [0.003, 0.1])
def test_under_a_price_and_along_a_path(lam):
    A, b = near_ties(2, n=6)
    loss, least = losses.QuantileLoss(0.9), [brute_force(A, b, k, quantile_minimum(0.9)) for k in range(7)]
    fit, path = solve(A, b, loss, lam=lam, intercept=True), solve_path(A, b, loss, n_nonzero=range(7), intercept=True)
    assert all(each.optimal for each in [fit, *path])
    assert fit.loss + lam * len(fit.support) == pytest.approx(min(least + lam * np.arange(7)))
    assert [each.loss for each in path] == pytest.approx(least)


@pytest.mark.parametrize("loss", ["squared", "l1"])
def test_a_fill_value_that_two_columns_share(loss):
    A, _, _ = planted(100, 6)
    b = A[:, 0] - A[:, 1] + 0.1 * np.random.default_rng(1).normal(size=100)
    A[:3, :2], b[:3] = 99_999_999, 0
    fit = solve(A, b, loss, n_nonzero=2, intercept=True)
    assert (fit.optimal, fit.support.tolist()) == (True, [0, 1])
    A[:3, :2] = 1e20
    with pytest.warns(RuntimeWarning, match="column 0, column 1 are over 1e.12 times the usual spread"):
        assert not solve(A, b, loss, n_nonzero=2, intercept=True).optimal


def test_a_huge_weight_pins_the_fit_to_its_row():
    A, b = near_ties(0)
    is_first = np.arange(40) == 0
    fit = solve(A, b, n_nonzero=2, intercept=True, sample_weight=np.where(is_first, 1e10, 1))
    least = min(piecewise_minimum((A - A[0])[:, pair], b - b[0]) for pair in combinations(range(7), 2))
    assert fit.loss * 1e10 == pytest.approx(least * 40, rel=1e-3)
    with pytest.warns(RuntimeWarning, match="may have missed the least loss"):
        assert not solve(A, b, n_nonzero=2, intercept=True, sample_weight=np.where(is_first, 1e15, 1)).optimal


def test_what_is_not_proved_is_not_called_optimal():
    A, b = near_ties(0, 60, 60)
    assert not solve(A, b, "squared", n_nonzero=10).optimal
    assert not solve(A, b, "squared", lam=0.1).optimal
    assert not solve(A[:, :5], b.clip(min=0), "censored", n_nonzero=2).optimal
    with pytest.warns(RuntimeWarning, match="max_iter"):
        assert not solve(A[:, :5], b, n_nonzero=2, max_iter=1).optimal


def test_a_users_loss_is_optimal_only_if_it_is_convex():
    class LogCosh(losses.SmoothedLoss):
        kappa = 0.0

        def smoothed(self, prediction, target, mu):
            return (prediction - target).logaddexp(target - prediction)

        def curvature(self, target=None):
            return 1.0

    class Cauchy(LogCosh):
        def smoothed(self, prediction, target, mu):
            return (prediction - target).square().log1p() / 2

    A, b, _ = planted(60, 6, 2)
    assert [solve(A, b, loss, n_nonzero=2).optimal for loss in (LogCosh(), Cauchy())] == [True, False]


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95])
def test_the_search_alone_is_as_good_at_far_quantiles(level):
    no_enumeration, hits = Settings(enumeration_work=0, bounding_work=0), 0
    for seed in range(10):
        A, b = near_ties(seed, 80, 10)
        request = Request(A, b, losses.QuantileLoss(level), n_nonzero=3, intercept=True)
        (searched,), (enumerated,) = solve_request(request, no_enumeration), solve_request(request, Settings())
        assert (searched.optimal, enumerated.optimal) == (False, True)
        hits += searched.loss <= enumerated.loss * (1 + 1e-6)
    assert hits >= 9


@pytest.mark.parametrize(("proposer", "loss"), [("neighbours", "l1"), ("kicks", "squared"), ("regrowth", "cox")])
def test_each_proposer_finds_supports_that_swaps_miss(proposer, loss):
    ratios = []
    for seed in range(3):
        A, b, _ = Survival().draw(60, 150, 0, seed)
        request = Request(A, b if loss == "cox" else np.log(b[:, 0]), loss, n_nonzero=6)
        (alone,), (helped,) = (
            solve_request(request, Settings(proposers=own)) for own in (("swaps",), ("swaps", proposer))
        )
        ratios.append(helped.loss / alone.loss)
    assert min(ratios) < 0.995
    assert max(ratios) <= 1


def test_on_spectra_a_single_size_fits_as_well_as_a_path():
    # Neighbouring channels nearly cancel, so the gain of one column says little of what a search can still find.
    rng, channels = np.random.default_rng(0), np.linspace(0, 1, 100)
    peaks, amounts = np.exp(-(((channels - rng.random((25, 1))) / 0.15) ** 2)), rng.lognormal(size=(200, 25))
    A, b = amounts @ peaks + 1e-4 * rng.normal(size=(200, 100)), amounts[:, 0] + 0.3 * rng.normal(size=200)
    path = solve_path(A, b, "squared", n_nonzero=range(1, 13), intercept=True)
    assert all(solve(A, b, "squared", n_nonzero=k, intercept=True).loss < 1.001 * path[k - 1].loss for k in (6, 9, 12))


@pytest.mark.parametrize("k", [3, 8, None])
def test_the_median_as_a_quantile_is_l1(k):
    A, b = near_ties(0, 100, 60)
    half, l1 = (solve(A, b, loss, n_nonzero=k, intercept=True) for loss in (losses.QuantileLoss(0.5), "l1"))
    assert half.support.tolist() == l1.support.tolist()
    assert 2 * half.loss == pytest.approx(l1.loss)


SYSTEMS = {
    "Lorenz": (lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], [-8, 7, 27], 10, [2, 3, 2]),
    "Van der Pol": (lambda x, y: [y, 2 * y - 2 * x**2 * y - x], [2, 0], 20, [1, 3]),
    # It soon comes to rest, and so any thirty of the columns fit it exactly too.
    "damped": (
        lambda x, y, z: [y * z - x + y / 2, x * z - 2 * y + 3 - x**2 * y / 10, 1 - x * y - z / 5],
        [0.1, 1, 2],
        8,
        [3, 4, 3],
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("loss", ["squared", "l1"])
def test_a_library_of_polynomials_gives_up_the_equations(name, loss):
    rates, start, end, sizes = SYSTEMS[name]
    states = solve_ivp(lambda _, state: rates(*state), (0, end), start, t_eval=np.linspace(0, end, 600), rtol=1e-9).y
    library = PolynomialFeatures(5).fit_transform(states.T)
    for rate, k in zip(rates(*states), sizes, strict=True):
        for size in (k, None):
            fit = solve(library, rate, loss, n_nonzero=size)
            assert len(fit.support) == k
            np.testing.assert_allclose(fit.predict(library), rate, atol=1e-5)
