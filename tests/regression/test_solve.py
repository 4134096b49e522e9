"""The answers of solve, against linear programmes, brute force and SciPy."""

import io
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LogisticRegression

import torch_spge
from examples.benchmarks.problems.planted import PLANTED
from tests.oracles import brute_force, least_squares, piecewise_minimum, planted, support, with_ones
from tests.regression.problems import LOSSES, target_for
from torch_spge import losses, solve
from torch_spge.regression._families.registry import as_loss


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_loss_finds_a_planted_support(loss, dtype, device):
    A, b, x = planted(300, 200, noise=0.3)
    A, b = torch.tensor(A, dtype=dtype, device=device), torch.tensor(target_for(loss, b + 0.5), device=device)
    fit = solve(A, b, loss, n_nonzero=4, intercept=True)
    assert fit.support.tolist() == support(x)
    assert (fit.x.dtype, fit.x.device.type, fit.converged) == (dtype, device.type, True)
    module = as_loss(loss)
    assert fit.loss == pytest.approx(
        float(module.unsmoothed((A @ fit.x + fit.intercept).double(), b.double())), rel=1e-4
    )
    assert fit.residual < 1e-3


@pytest.mark.parametrize("name", ["outliers", "cauchy", "scarcer", "correlated", "few-rows"])
def test_hard_planted_problems(name):
    problem = PLANTED[name]
    for seed in range(500, 503):
        A, b, x = problem.draw(seed)
        assert solve(A, b, problem.loss, n_nonzero=problem.k, intercept=True).support.tolist() == support(x)


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("bounds", [None, (-1.2, 0.7), (0, None)])
def test_the_refit_is_the_linear_programmes(quantile, bounds):
    A, b, _ = planted(70, 6, noise=1.0)
    weights = np.random.default_rng(0).uniform(size=70)
    fit = solve(A, b, losses.QuantileLoss(quantile), n_nonzero=6, intercept=True, bounds=bounds, sample_weight=weights)
    box = [bounds or (None, None)] * 6 + [(None, None)]
    assert fit.loss == pytest.approx(
        piecewise_minimum(with_ones(A), b, -quantile, 1 - quantile, weights, box), rel=1e-6
    )


def test_the_hinge_refit_is_the_linear_programmes():
    A, b, _ = planted(90, 5, noise=2.0)
    y = np.sign(b)
    best = piecewise_minimum(with_ones(A), y, np.minimum(-y, 0), np.maximum(-y, 0))
    assert solve(A, y, "hinge", n_nonzero=5, intercept=True).loss == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_in_a_box_is_scipys(seed):
    A, b, _ = planted(40, 10, 6, noise=1.0, seed=seed)
    A = A + 2 * A[:, :1]
    expected = lsq_linear(A, b, (-0.5, 1.0), method="bvls").x
    np.testing.assert_allclose(solve(A, b, "squared", n_nonzero=10, bounds=(-0.5, 1.0)).x, expected, atol=1e-6)


def test_the_logistic_refit_is_scikit_learns():
    A, b, _ = planted(200, 5, noise=2.0)
    expected = LogisticRegression(C=1e12, tol=1e-10).fit(A, b > 0)
    np.testing.assert_allclose(solve(A, b > 0, "logistic", n_nonzero=5, intercept=True).x, expected.coef_[0], atol=1e-5)


@pytest.mark.parametrize("p", [1.0, 1.3, 2.0])
def test_the_censored_refit_is_a_minimum(p):
    A, b, _ = planted(120, 4, noise=0.5)
    b = 30 * b.clip(min=0)
    fit = solve(A, b, losses.CensoredLoss(p), n_nonzero=4)
    polished = minimize(lambda x: np.mean(abs((A @ x).clip(min=0) - b) ** p) / p, fit.x, method="Nelder-Mead")
    assert fit.loss == pytest.approx(polished.fun, rel=1e-5)


def test_a_users_own_loss():
    class Absolute(losses.SmoothedLoss):
        kappa = 1.0

        def smoothed(self, prediction, target, mu):
            return ((prediction - target) ** 2 + mu**2).sqrt()

        def exact(self, prediction, target):
            return (prediction - target).abs()

        def curvature(self, target=None):
            return 1.0

    A, b, x = planted()
    loss = Absolute(mu=0.25)
    fit = solve(A, b + 40, loss, n_nonzero=4, intercept=True)
    assert fit.loss == pytest.approx(piecewise_minimum(with_ones(A[:, support(x)]), b), rel=1e-4)
    assert loss.mu == 0.25


@pytest.mark.parametrize("k", [2, 8])
def test_diabetes_in_raw_units_reaches_the_best_subset(k):
    A, b = load_diabetes(return_X_y=True, scaled=False)
    assert solve(A, b, n_nonzero=k, intercept=True).loss <= brute_force(A, b, k, piecewise_minimum) * 1.0001


@pytest.mark.parametrize("seed", range(40))
def test_ties_and_near_misses_reach_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(25, 3)) @ rng.normal(size=(3, 12)) + 0.5 * rng.normal(size=(25, 12))
    b = A @ rng.normal(size=12) + 2 * rng.normal(size=25)
    fit = solve(A, b, "squared", n_nonzero=4, intercept=True)
    assert (fit.optimal, fit.loss) == (True, pytest.approx(brute_force(A, b, 4), rel=1e-9))


@pytest.mark.parametrize("lam", [0.0, 0.003, 0.05, 0.5, 100.0])
def test_lam_reaches_the_brute_force_optimum(lam):
    A, b, _ = planted(40, 8, noise=1.0)
    fit = solve(A, b, "squared", lam=lam, intercept=True)
    assert fit.loss + lam * len(fit.support) == pytest.approx(min(brute_force(A, b, k) + lam * k for k in range(9)))


def test_offset_is_part_of_the_score():
    A, b, x = planted(200, noise=0.0)
    offset = np.random.default_rng(1).normal(size=200)
    b = (b + offset).clip(min=0)
    fit = solve(A, b, "censored", n_nonzero=4, offset=offset)
    np.testing.assert_allclose(fit.x, x, atol=1e-6)
    np.testing.assert_allclose(fit.predict(A, offset), b, atol=1e-6)


def test_a_good_x0_needs_no_search_and_a_bad_one_does_no_harm():
    A, b, x = planted()
    assert solve(A, b, n_nonzero=4, x0=x, intercept=True).n_iter == 0
    assert solve(A, b, n_nonzero=4, x0=np.ones(40)).support.tolist() == support(x)


def test_keep_is_on_top_of_k():
    A, b, x = planted()
    extra = [j for j in range(40) if not x[j]][:2]
    fit = solve(A, b, "squared", n_nonzero=4, keep=extra)
    assert fit.support.tolist() == sorted(support(x) + extra)
    assert fit.loss == pytest.approx(least_squares(A[:, fit.support], b))
    assert solve(A, b, n_nonzero=0, keep=[extra[0]], bounds=(np.eye(40)[extra[0]] * 9, None)).x[extra[0]] == 9


@pytest.mark.parametrize("loss", ["l1", "squared"])
@pytest.mark.parametrize("k", [2, None])
def test_groups_enter_whole(loss, k):
    rng = np.random.default_rng(0)
    widths = rng.integers(2, 6, size=60)
    A = np.hstack([np.eye(width + 1)[rng.integers(width + 1, size=300)][:, 1:] for width in widths])
    groups = np.repeat([f"g{i}" for i in range(60)], widths)
    chosen = np.isin(groups, ["g7", "g31"])
    b = A @ (chosen * rng.normal(size=len(groups))) + 0.1 * rng.normal(size=300)
    assert solve(A, b, loss, n_nonzero=k, groups=groups, intercept=True).support.tolist() == support(chosen)


@pytest.mark.parametrize("loss", ["l1", "squared"])
def test_weights_are_repeats_and_zero_drops_the_row(loss):
    A, b, _ = planted(120)
    weights = np.random.default_rng(0).integers(0, 4, size=120)
    b[weights == 0], A[weights == 0] = 1e9, 1e6
    weighted = solve(A, b, loss, n_nonzero=4, sample_weight=weights, intercept=True)
    repeated = solve(A.repeat(weights, axis=0), b.repeat(weights), loss, n_nonzero=4, intercept=True)
    np.testing.assert_allclose(weighted.x, repeated.x, atol=1e-5)
    assert weighted.loss == pytest.approx(repeated.loss)


def test_max_iter_warns():
    A, b, _ = planted()
    with pytest.warns(RuntimeWarning, match="max_iter=3"):
        fit = solve(A, b, n_nonzero=4, max_iter=3)
    assert (fit.converged, fit.n_iter) == (False, 3)
    assert len(fit.support) <= 4
    assert "NOT converged" in repr(fit)


def test_a_bar_shows_when_asked_and_a_log_stays_silent(capsys):
    A, b, _ = planted()
    with warnings.catch_warnings(action="error"):
        solve(A, b, n_nonzero=4)
    assert capsys.readouterr() == ("", "")
    solve(A, b, n_nonzero=4, progress=True)
    assert "steps" in capsys.readouterr().err


def test_a_terminal_gets_a_bar_and_ctrl_c_changes_nothing(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(torch_spge._core.progress, "_DELAY", 0)
    monkeypatch.setattr(torch_spge.step, "descend", interrupt)
    A, b, _ = planted()
    torch.set_num_threads(2)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(A, b, n_nonzero=4)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert "solve" in sys.stderr.getvalue()
    assert (planted()[0] == A).all()
    assert not torch.is_inference_mode_enabled()


@given(st.integers(0, 999), st.sampled_from(["l1", "squared"]))
def test_order_and_units_do_not_matter(seed, loss):
    A, b, _ = planted(61, 30, 3, seed=seed)
    rng = np.random.default_rng(seed)
    rows, columns, units = rng.permutation(61), rng.permutation(30), 10 ** rng.uniform(-8, 8, 30)
    moved = solve(A[rows][:, columns] * units, b[rows], loss, n_nonzero=3, intercept=True)
    np.testing.assert_allclose(
        moved.x.numpy() * units, solve(A, b, loss, n_nonzero=3, intercept=True).x[columns], atol=1e-4
    )


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 12), st.integers(0, 6), st.sampled_from(LOSSES))
def test_any_result_is_feasible_and_repeatable(seed, m, n, k, loss):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(m, n)).round(seed % 3).astype(np.float32), target_for(loss, rng.normal(size=m))
    lower, upper = -rng.uniform(size=n) * rng.integers(2, size=n), rng.uniform(size=n)
    first, second = (solve(A, b, loss, n_nonzero=k, bounds=(lower, upper), intercept=seed % 2 == 0) for _ in range(2))
    assert len(first.support) <= k
    assert ((lower <= first.x.numpy()) & (first.x.numpy() <= upper)).all()
    assert torch.equal(first.x, second.x)


def test_one_thread_is_the_callers_limit_alone():
    seen = []

    class Spy(losses.SquaredLoss):
        def smoothed(self, prediction, target, mu):
            if not seen:
                seen.append(torch.get_num_threads())
                newcomer = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
                newcomer.start()
                newcomer.join()
            return super().smoothed(prediction, target, mu)

    torch.set_num_threads(2)
    try:
        before = torch.__config__.parallel_info()
        solve(*planted()[:2], Spy(), n_nonzero=4)
        assert (seen, torch.__config__.parallel_info()) == ([1 if sys.platform == "linux" else seen[0], 2], before)
    finally:
        torch.set_num_threads(1)
