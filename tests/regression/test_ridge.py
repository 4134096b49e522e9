"""The ridge, against scikit-learn, SciPy and brute force."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import SVC

from tests.oracles import planted, support, with_ones
from tests.regression.problems import LOSSES, table, target_for
from torch_spge import losses, solve, solve_path
from torch_spge.regression._families.registry import as_loss

ridges = st.sampled_from([1e-4, 0.03, 1.0, 20.0])


def standardised(A, weights=None):
    centred = A - np.average(A, axis=0, weights=weights)
    deviations = np.sqrt(np.average(centred**2, axis=0, weights=weights))
    return centred / deviations, deviations


def squared_objective(Z, b, ridge):
    peer = Ridge(alpha=ridge * len(b)).fit(Z, b)
    return np.mean((peer.predict(Z) - b) ** 2) / 2 + ridge / 2 * peer.coef_ @ peer.coef_


@given(st.integers(0, 999), ridges, st.sampled_from([np.asarray, scipy.sparse.csc_array]))
def test_least_squares_is_scikit_learns_ridge(seed, ridge, form):
    A, b, weights = table(seed)
    Z, deviations = standardised(A, weights)
    peer = Ridge(alpha=ridge * weights.sum()).fit(Z, b, sample_weight=weights)
    fit = solve(form(A), b, "squared", n_nonzero=8, keep=[2], ridge=ridge, intercept=True, sample_weight=weights)
    np.testing.assert_allclose(fit.x.numpy() * deviations, peer.coef_, rtol=1e-7)
    assert fit.loss == pytest.approx(np.average((peer.predict(Z) - b) ** 2, weights=weights) / 2)


@pytest.mark.parametrize("ridge", [1e-3, 0.3])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_classes_agree_with_scikit_learn(loss, ridge):
    A, b, _ = table()
    (Z, deviations), C = standardised(A), 1 / (ridge * len(b))
    peer = (
        LogisticRegression(C=C, tol=1e-10, max_iter=999) if loss == "logistic" else SVC(C=C, kernel="linear", tol=1e-9)
    )
    fit = solve(A, b > 0, loss, n_nonzero=9, ridge=ridge, intercept=True)
    np.testing.assert_allclose(fit.x.numpy() * deviations, peer.fit(Z, b > 0).coef_[0], atol=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 999), ridges, st.floats(0.1, 0.9), st.sampled_from([(None, None), (0.5, 2.0)]))
def test_a_quantile_agrees_with_a_quadratic_programme(seed, ridge, tau, bounds):
    A, b, _ = table(seed)
    (Z, _), b = standardised(A[:31, :3]), b[:31]
    b = b / np.sort(np.abs(b - np.median(b)))[15]  # The median distance from the median, of those that are not 0.
    columns, rows = with_ones(Z), np.eye(31)
    sides = np.vstack([np.hstack([slope * columns, rows]) for slope in (tau, tau - 1)])
    peer = minimize(
        lambda v: v[4:].mean() + ridge / 2 * v[:3] @ v[:3],
        np.ones(35),
        jac=lambda v: np.concatenate([ridge * v[:3], [0], np.full(31, 1 / 31)]),
        bounds=[bounds] * 3 + [(None, None)] * 32,
        constraints={"type": "ineq", "fun": lambda v: sides @ v - np.concatenate([tau * b, (tau - 1) * b])},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 999},
    )
    fit = solve(Z, b, losses.QuantileLoss(tau), n_nonzero=0, keep=range(3), ridge=ridge, bounds=bounds, intercept=True)
    assert fit.loss + ridge / 2 * float(fit.x @ fit.x) == pytest.approx(peer.fun, rel=1e-5)


@given(st.integers(0, 999), ridges)
def test_bounded_least_squares(seed, ridge):
    A, b, _ = table(seed)
    (Z, _), b = standardised(A), b - b.mean()
    peer = lsq_linear(np.vstack([Z, np.eye(9) * (60 * ridge) ** 0.5]), np.pad(b, (0, 9)), (0, 3), method="bvls")
    fit = solve(Z, b, "squared", n_nonzero=9, ridge=ridge, bounds=(0, 3), intercept=True)
    np.testing.assert_allclose(fit.x, peer.x, atol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 999), ridges)
def test_a_path_and_a_price_find_the_best_penalised_subsets(seed, ridge):
    A, b, _ = table(seed)
    Z, _ = standardised(A[:, :6])
    least = [min(squared_objective(Z[:, c], b, ridge) for c in combinations(range(6), k)) for k in range(1, 7)]
    path = solve_path(Z, b, "squared", n_nonzero=range(1, 7), ridge=ridge, intercept=True)
    assert [fit.loss + ridge / 2 * float(fit.x @ fit.x) for fit in path] == pytest.approx(least)
    priced = solve(Z, b, "squared", lam=1.0, ridge=ridge, intercept=True)
    assert len(priced.support) == np.argmin(np.array([b.var() / 2, *least]) + np.arange(7))


@pytest.mark.parametrize("columns", [60, 700])  # The wider pool makes its Gram in parts.
def test_no_swap_improves_a_wide_search(columns):
    rng = np.random.default_rng(0)
    Z, _ = standardised(rng.normal(size=(20, 2)) @ rng.normal(size=(2, columns)) + 0.4 * rng.normal(size=(20, columns)))
    b = rng.normal(size=20)
    b, chosen = b - b.mean(), solve(Z, b, "squared", n_nonzero=6, ridge=0.2, intercept=True).support.tolist()

    def explained(own):
        return b @ Z[:, own] @ np.linalg.solve(Z[:, own].T @ Z[:, own] + 4 * np.eye(6), Z[:, own].T @ b)

    others = set(range(columns)) - set(chosen)
    assert explained(chosen) >= max(explained([*chosen[:i], j, *chosen[i + 1 :]]) for i in range(6) for j in others)


def test_a_ridge_makes_use_of_more_columns_than_rows():
    A, b, _ = planted(10, 30)
    assert len(solve(A, b, "squared", n_nonzero=25, ridge=0.5, intercept=True).support) == 25


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_every_loss_shrinks_and_reports_the_loss_alone(loss):
    A, b, x = planted(200, 30, 3, noise=0.5)
    b = target_for(loss, b)
    plain, shrunk = (solve(A, b, loss, ridge=ridge, intercept=True) for ridge in (0, 0.02))
    assert shrunk.support.tolist() == support(x)
    assert shrunk.x.norm() < plain.x.norm()
    score = shrunk.x.new_tensor(A) @ shrunk.x + shrunk.intercept
    assert shrunk.loss == pytest.approx(float(as_loss(loss).unsmoothed(score, score.new_tensor(b))))


@pytest.mark.parametrize("ridge", [-1, np.nan, np.inf, "auto", [0.1], None])
def test_a_bad_ridge_is_refused(ridge):
    with pytest.raises(ValueError, match="ridge must be a number"):
        solve(*planted()[:2], ridge=ridge)
