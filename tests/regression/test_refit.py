"""The refit alone, without a search, against linear programmes, SciPy and scikit-learn."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, lsq_linear, minimize
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.oracles import least_squares, piecewise_minimum, with_ones
from tests.regression.problems import LOSSES, problem_of, refit_from_zero, table, target_for
from torch_spge import losses, solve
from torch_spge.regression._families.registry import as_loss
from torch_spge.regression._quadratic.pool import Pool
from torch_spge.regression._refit import interior, newton
from torch_spge.regression._refit.refit import Refits, refit
from torch_spge.regression._search.run import Run
from torch_spge.regression._search.settings import Settings
from torch_spge.regression._search.subset import best_subset

supports = st.sets(st.integers(0, 8), max_size=5).map(sorted)


def user_loss(problem, terms):
    return problem.family.units.loss(refit_from_zero(problem, terms).loss)


@pytest.mark.parametrize("bounds", [None, (-0.5, 0.25)])
@given(st.integers(0, 999), supports, st.floats(0.05, 0.95))
def test_a_quantile(bounds, seed, terms, tau):
    A, b, weights = table(seed)
    problem = problem_of(A, b, losses.QuantileLoss(tau), sample_weight=weights, bounds=bounds)
    box = [bounds or (None, None)] * len(terms) + [(None, None)]
    expected = piecewise_minimum(with_ones(A[:, terms]), b, -tau, 1 - tau, weights, box)
    assert user_loss(problem, terms) == pytest.approx(expected, rel=1e-6)


@given(st.integers(0, 999), supports)
def test_least_squares(seed, terms):
    A, b, _ = table(seed)
    assert user_loss(problem_of(A, b, "squared"), terms) == pytest.approx(least_squares(with_ones(A[:, terms]), b))


@given(st.integers(0, 999), supports.filter(len))
def test_a_term_that_the_box_holds_at_zero_leaves_the_fit(seed, terms):
    A, b, _ = table(seed)
    expected = lsq_linear(with_ones(A[:, terms]), b, ([0] * len(terms) + [-np.inf], np.inf), method="bvls")
    problem = problem_of(A, b, "squared", bounds=(0, None))
    fit = refit_from_zero(problem, terms)
    assert problem.family.units.loss(fit.loss) == pytest.approx(expected.cost / len(b))
    assert list(fit.terms) == [term for term, x in zip(terms, expected.x, strict=False) if x > 1e-9]


@given(st.integers(0, 999), supports.filter(len))
def test_logistic(seed, terms):
    A, b, _ = table(seed)
    labels = (b > 0) ^ (np.arange(60) % 4 == 0)  # So that no support separates them.
    peer = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cholesky").fit(A[:, terms], labels)
    expected = log_loss(labels, peer.predict_proba(A[:, terms]))
    assert user_loss(problem_of(A, labels, "logistic"), terms) == pytest.approx(expected)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_no_nearby_point_has_less_of_the_modules_own_loss(loss):
    # It fails for a family whose sides, degree or derivatives are not those of its loss.
    A, b, _ = table()
    b = torch.tensor(target_for(loss, b)).double()
    problem = problem_of(A, b, loss)
    fit, family = refit_from_zero(problem, [0, 2, 5]), problem.family
    nearby = fit.x + 0.01 * torch.randn(500, 4, dtype=torch.float64)
    scores = torch.cat([fit.x[None], nearby]) @ problem.gather(fit.terms).block.values
    own, *others = (
        as_loss(loss)
        .exact(float(family.units.scale) * scores + family.units.centre, b.expand_as(scores))
        .mean(1)
        .tolist()
    )
    assert own == pytest.approx(family.units.loss(fit.loss))
    assert own < min(others)


@pytest.mark.parametrize("loss", ["l1", "squared"])
def test_a_far_start_and_a_padded_batch_give_the_same_minimum(loss):
    problem = problem_of(*table()[:2], loss)
    long, short = problem.gather([1, 4, 6]), problem.gather([0, 2])
    expected = [refit_from_zero(problem, columns.terms).x for columns in (long, short)]
    torch.testing.assert_close(refit(problem, long, expected[0] + 100).x, expected[0], atol=1e-5, rtol=0)
    batch = Pool(problem, range(9)).batch([long.terms, short.terms])
    refits = Refits(problem, batch, torch.zeros(2, 4, dtype=torch.float64))
    torch.testing.assert_close([refits.fit(0).x, refits.fit(1).x], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95])
def test_a_very_skewed_table(level):
    rng = np.random.default_rng(0)
    A = rng.lognormal(size=(20_000, 3))
    b = A[:, 0] ** 2 * rng.lognormal(size=20_000)
    dual = linprog(-b, A_eq=with_ones(A).T, b_eq=np.zeros(4), bounds=(level - 1, level), method="highs-ipm")
    fit = solve(A, b, losses.QuantileLoss(level), n_nonzero=3, intercept=True)
    assert fit.loss == pytest.approx(-dual.fun / len(b), rel=1e-8)
    assert fit.residual < 1e-6


def test_classes_that_a_thin_gap_separates_have_no_loss():
    A = np.random.default_rng(0).lognormal(size=(5000, 3))
    assert user_loss(problem_of(A, A[:, 0] > 1, "logistic"), range(3)) < 1e-10


def powers(degree):
    """Powers of a time, an orthogonal basis of their span with a constant, and a target."""
    rng = np.random.default_rng(0)
    times = rng.uniform(2, 60, 150)
    basis = np.polynomial.legendre.legvander((times - 31) / 29, degree)
    return times[:, None] ** np.arange(1, degree + 1), basis, 30 * np.sin(times / 6) + rng.normal(size=150)


@pytest.mark.parametrize("degree", [10, 14])
@pytest.mark.parametrize("bounds", [None, (-1e9, 1e9)])
@pytest.mark.parametrize(("loss", "minimum"), [("squared", least_squares), ("l1", piecewise_minimum)])
def test_ill_conditioned_columns_fit_as_well_as_an_orthogonal_basis(degree, bounds, loss, minimum):
    A, basis, b = powers(degree)
    fit = solve(A, b, loss, n_nonzero=0, keep=range(degree), intercept=True, bounds=bounds)
    assert fit.converged
    assert fit.loss == pytest.approx(minimum(basis, b), rel=1e-5)


@pytest.mark.parametrize(("degree", "dtype"), [(21, np.float64), (12, np.float32)])
def test_columns_beyond_their_dtype_get_a_warning(degree, dtype):
    A, _, b = powers(degree)
    with pytest.warns(RuntimeWarning, match=f"may have missed the least loss on column 0.*{dtype.__name__}"):
        fit = solve(A.astype(dtype), b, "squared", n_nonzero=degree, intercept=True)
    assert (fit.converged, fit.optimal) == (False, False)


@pytest.mark.parametrize(("loss", "method"), [("l1", interior), ("logistic", newton)])
def test_a_refit_that_runs_out_of_steps_gets_a_warning(loss, method, monkeypatch):
    monkeypatch.setattr(method, "_MOST_STEPS", 1)
    A, b, _ = table()
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = solve(A, target_for(loss, b), loss, n_nonzero=0, keep=[0, 1, 2], intercept=True)
    assert (fit.converged, fit.optimal) == (False, False)


@pytest.mark.parametrize("seed", range(4))
def test_the_censored_loss_leaves_a_poor_local_minimum(seed):
    # Most targets are 0, and the rest are large. Predicting 0 for all is then a local minimum.
    rng = np.random.default_rng(seed)
    A = rng.integers(5, size=(300, 3)).astype(float)
    b = (rng.logistic(A @ [0.6, -0.5, 0.3]) > 2.2) * rng.choice([1.0, 3.0, 7.0, 12.0], 300)

    def loss(x):
        return np.abs((with_ones(A) @ x).clip(min=0) - b).mean()

    known = min(minimize(loss, start, method="Nelder-Mead").fun for start in 3 * rng.normal(size=(12, 4)))
    assert solve(A, b, "censored", n_nonzero=3, intercept=True).loss <= 1.005 * known


def test_runs_share_a_problem_and_leave_no_trace_in_it():
    A, b, _ = table()

    def best(problem, k):
        return best_subset(Run.quiet(problem, Settings(), 1000), k, None).fit.x

    shared = problem_of(A, b, "l1", bounds=(-3, 3))
    for k in (5, 1, 3):
        assert torch.equal(best(shared, k), best(problem_of(A, b, "l1", bounds=(-3, 3)), k))
    with pytest.raises(dataclasses.FrozenInstanceError):
        shared.tol = 1.0
