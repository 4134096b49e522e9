"""Counts, many classes, survival times and Huber's loss, against statsmodels and SciPy."""

from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import huber
from sklearn.datasets import load_wine
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from examples.benchmarks.problems.targets import Classes, Survival
from tests.oracles import with_ones
from tests.regression.problems import drawn, problem_of
from torch_spge import losses, solve, solve_cv, solve_path
from torch_spge.regression._data.blocks import DenseBlock
from torch_spge.regression._problem.fit import Batch
from torch_spge.regression._refit import reweighted
from torch_spge.regression._refit.refit import refit

seeds = st.integers(0, 999)
few = settings(max_examples=6)
ALL = {"n_nonzero": 0, "keep": range(4)}


def small(loss, seed):
    """Four columns in unlike units, a target, an offset and weights."""
    A, b = drawn(loss, 150, 4, seed, strength=0.5)
    rng = np.random.default_rng(seed + 1)
    return (A + 2) * [1, 10, 0.1, 3], b, rng.normal(size=150) / 2, rng.integers(0, 4, 150)


@few
@given(seeds)
def test_poisson_is_statsmodels_glm(seed):
    A, b, offset, weights = small("poisson", seed)
    fit = solve(A, b, "poisson", intercept=True, offset=offset, sample_weight=weights, **ALL)
    peer = GLM(b, with_ones(A), Poisson(), offset=offset, freq_weights=weights).fit(tol=1e-12)
    np.testing.assert_allclose([*fit.x, fit.intercept], peer.params, atol=1e-6)
    np.testing.assert_allclose(fit.predict(A, offset), peer.mu, rtol=1e-6)
    assert fit.loss == pytest.approx(np.average(peer.mu - b * np.log(peer.mu), weights=weights))


@few
@given(seeds)
def test_multinomial_is_statsmodels_mnlogit(seed):
    A, b, _, weights = small("multinomial", seed)
    fit = solve(A, b, "multinomial", intercept=True, sample_weight=weights, **ALL)
    peer = MNLogit(b.repeat(weights), with_ones(A).repeat(weights, axis=0)).fit(disp=False)
    x = torch.vstack([fit.x, fit.intercept])
    np.testing.assert_allclose(x[:, 1:] - x[:, :1], peer.params, atol=1e-5)
    np.testing.assert_allclose(x.sum(1), 0, atol=1e-9)
    np.testing.assert_allclose(fit.predict(A), peer.predict(with_ones(A)), atol=1e-6)
    assert fit.loss == pytest.approx(-peer.llf / weights.sum())


@few
@given(seeds, st.sampled_from([0, 1, 9]))
def test_cox_is_statsmodels_phreg_with_efrons_ties(seed, digits):
    A, b, offset, weights = small("cox", seed)
    b[:, 0], kept = b[:, 0].round(digits), weights > 0
    fit = solve(A, b, "cox", offset=offset, sample_weight=3.0 * kept, **ALL)
    peer = PHReg(b[kept, 0] + 1, A[kept], b[kept, 1], offset=offset[kept], ties="efron").fit()
    np.testing.assert_allclose(fit.x, peer.params, atol=1e-5)
    np.testing.assert_allclose(fit.predict(A), A @ peer.params, atol=1e-4)
    assert (fit.intercept, fit.loss) == (0.0, pytest.approx(-peer.llf / kept.sum()))


def test_a_cox_weight_repeats_a_row_in_the_risk_sets_and_multiplies_its_event():
    A, b, _, weights = small("cox", 0)
    peer = PHReg(b[:, 0].repeat(weights), A.repeat(weights, axis=0), b[:, 1].repeat(weights), ties="breslow").fit()
    np.testing.assert_allclose(solve(A, b, "cox", sample_weight=weights, **ALL).x, peer.params, atol=1e-5)


@few
@given(seeds, st.sampled_from([1e-3, 0.5, 5.0, 1e3]))
def test_huber_is_scipys_minimum(seed, delta):
    A, b, offset, weights = small("huber", seed)
    fit = solve(A, b, losses.HuberLoss(delta), intercept=True, offset=offset, sample_weight=weights, **ALL)
    basis = np.linalg.qr(with_ones(A))[0] * 12

    def objective(x):
        residual, shares = basis @ x + offset - b, weights / weights.sum() / delta
        return huber(delta, residual) @ shares, (residual.clip(-delta, delta) * shares) @ basis

    least = minimize(objective, np.zeros(5), jac=True, options={"gtol": 1e-12}).fun * delta
    assert fit.loss == pytest.approx(least, rel=1e-7)
    assert fit.loss == pytest.approx(np.average(huber(delta, fit.predict(A, offset).numpy() - b), weights=weights))


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_hubers_own_delta_is_1_345_deviations_of_its_residual(size, unit):
    A, b = drawn("huber", 201, 20)
    fit = solve(A, unit * b, "huber", n_nonzero=size, intercept=True)
    delta = 1.345 * np.median(abs(fit.predict(A).numpy() - unit * b)) / 0.67449
    given = solve(A, unit * b, losses.HuberLoss(delta), n_nonzero=3, intercept=True)
    torch.testing.assert_close(fit.x, given.x, rtol=1e-4, atol=0)
    assert float(repr(fit).split("delta=")[1].split(",")[0]) == pytest.approx(delta, rel=1e-3)


def test_huber_ignores_how_far_an_outlier_lies():
    A, b = drawn("huber", 100, 8)
    near, far = (solve(A, np.r_[value, b[1:]], "huber", intercept=True).x for value in (1e3, 1e20))
    torch.testing.assert_close(near, far, atol=1e-4, rtol=0)


def test_hubers_delta_follows_the_fit_where_the_first_one_missed():
    A = np.random.default_rng(0).normal(size=(100, 12))
    problem = A[:, :6], 3 * A[:, 1] - A[:, 5] + 50 * (np.arange(100) < 10), "huber"
    for fit in (solve(*problem, intercept=True), *solve_path(*problem, n_nonzero=[2], intercept=True)):
        np.testing.assert_allclose(fit.x[[1, 5]], [3, -1], atol=1e-5)


@pytest.mark.parametrize("loss", ["poisson", "multinomial", "cox"])
@pytest.mark.parametrize("bounds", [None, (-0.02, 0.1)])
def test_a_ridge_and_a_box_are_scipys(loss, bounds):
    A, b, *_ = small(loss, 0)
    fit = solve(A, b, loss, ridge=0.05, bounds=bounds, intercept=loss != "cox", **ALL)
    module = {"poisson": losses.PoissonLoss, "multinomial": losses.MultinomialLoss, "cox": losses.CoxLoss}[loss]()
    Z, outputs = torch.tensor(with_ones((A - A.mean(0)) / A.std(0))), fit.x[0].numel()

    def objective(x):
        x = torch.tensor(x).view(5, *fit.x.shape[1:]).requires_grad_()
        value = module(Z @ x, torch.tensor(b)) + 0.05 / 2 * x[:4].square().sum()
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    box = bounds and [*np.outer(A.std(0).repeat(outputs), bounds), *[(None, None)] * outputs]
    best = minimize(objective, np.zeros(5 * outputs), jac=True, method="L-BFGS-B", bounds=box, tol=1e-15).x
    np.testing.assert_allclose(fit.x.numpy().T * A.std(0), best[: 4 * outputs].reshape(fit.x.shape).T, atol=1e-5)


@pytest.mark.parametrize("loss", ["multinomial", "cox"])
@few
@given(seeds, st.sampled_from([1.0, 1e3]))
def test_a_coupled_familys_derivatives_are_autograds(loss, seed, size):
    A, b, _, weights = small(loss, seed)
    family = problem_of(A, b.round(1), loss, sample_weight=weights).family
    columns = torch.randn(3, family.rows.count, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    x = columns[: family.output_shape[0], :3] * size if family.output_shape else columns[0, :3] * size
    score = (x @ columns)[None]
    slope, curvature = family.derivatives(score, 1.0)

    def value(x):
        if loss == "cox":
            return family.value(x @ columns)
        return losses.MultinomialLoss("none")((x @ columns).T, family.target.argmax(0)) @ family.rows.shares

    torch.testing.assert_close(family.rows.weigh(slope[0]) @ columns.T, torch.autograd.functional.jacobian(value, x))
    hessian = family.hessian(score, curvature, DenseBlock(columns))[0]
    if loss == "cox":  # Less what pins the intercept.
        totals = family.rows.weigh(curvature[0])
        hessian -= torch.outer(columns @ totals, columns @ totals) / totals.sum()
    torch.testing.assert_close(hessian, torch.autograd.functional.hessian(value, x).view_as(hessian))


@pytest.mark.parametrize("kind", [Classes(), Survival()], ids=lambda kind: kind.loss)
def test_a_small_problem_has_its_best_subset(kind):
    A, b, _ = kind.draw(60, 6, 5, seed=0)
    fit = solve(A, b, kind.loss, n_nonzero=2, intercept=kind.intercept)
    assert fit.optimal
    assert fit.loss == pytest.approx(min(kind.least_loss(A[:, own], b) for own in combinations(range(6), 2)))


def test_the_four_columns_that_separate_the_wines_are_found():
    fit = solve(*load_wine(return_X_y=True, as_frame=True), "multinomial", n_nonzero=4, intercept=True)
    assert (fit.selected, fit.loss < 1e-9) == (["alcohol", "flavanoids", "hue", "proline"], True)


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_steps_without_the_hessian_reach_the_refit(ridge, monkeypatch):
    monkeypatch.setattr(reweighted, "_LARGE_SYSTEM", 0)
    problem = problem_of(*small("multinomial", 0)[:2], "multinomial", ridge=ridge)
    columns = problem.gather(range(4))
    start, best = problem.zeros(columns.index), refit(problem, columns, problem.zeros(columns.index))
    monkeypatch.setattr(type(problem.family), "hessian", None)
    x, *_ = reweighted.irls_steps(problem, Batch([], columns.index[None], columns.block), start[None], None, 12)
    torch.testing.assert_close(x[0], best.x, atol=1e-5, rtol=0)


def test_coxs_held_out_loss_is_what_the_fold_adds_to_the_likelihood():
    (A, b, *_), folds, total = small("cox", 0), np.arange(150) % 3, losses.CoxLoss("sum")
    found = solve_cv(A, b, "cox", n_nonzero=[4], ridge=0, cv=folds).cv.losses[0, 0]
    train, b = folds > 0, torch.tensor(b)
    score = solve(A[train], b[train], "cox", n_nonzero=4).predict(A)
    assert float(found) == pytest.approx(float(total(score, b) - total(score[train], b[train])) / 50)


def without_a_minimum():
    A = np.random.default_rng(0).normal(size=(60, 5))
    A[:, 0] = np.arange(60) < 20
    counts = np.random.default_rng(1).poisson(3, 60)
    return {
        "separable classes": (A, A[:, 1:4].argmax(1), "multinomial", [1, 2, 3]),
        "a group without counts": (A, counts * (A[:, 0] == 0), "poisson", [0]),
        "the same, and no noise": (A, 3 * (A[:, 0] == 0), "poisson", [0]),
        "times in a column's order": (A, np.column_stack([np.exp(A[:, 2]), np.ones(60)]), "cox", [2]),
        "a group without events": (A, np.column_stack([counts, A[:, 0] == 0]), "cox", [0]),
    }


@pytest.mark.parametrize("case", without_a_minimum())
def test_a_loss_without_a_minimum_gives_finite_coefficients(case):
    A, b, loss, truth = without_a_minimum()[case]
    fit = solve(A, b, loss, n_nonzero=len(truth), intercept=loss != "cox")
    assert (fit.selected, fit.converged) == (truth, True)
    assert 5 < fit.x.abs().max() < 1e6
    assert fit.predict(torch.tensor(A * 1e6, dtype=torch.float32)).isfinite().all()


@pytest.mark.parametrize("loss", ["poisson", "cox"])
def test_a_column_takes_back_a_huge_offset(loss):
    A, b, *_ = small(loss, 0)
    plain, moved = (solve(A, b, loss, offset=own * A[:, 0], intercept=loss != "cox", **ALL).x for own in (0, 800))
    np.testing.assert_allclose(moved + torch.tensor([800, 0, 0, 0]), plain, atol=1e-5)


def test_overdispersed_counts_and_rates_in_any_unit_keep_their_size():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 40))
    counts = rng.poisson(np.exp(3 + A[:, 5] / 2) * rng.gamma(2, 0.5, 300))
    assert [solve(A, counts * unit, "poisson", intercept=True).selected for unit in (1, 1e-6)] == [[5], [5]]


def altered(b, place, value):
    b = b.astype(float)
    b[place] = value
    return b


@pytest.mark.parametrize(
    ("loss", "change", "options", "message"),
    [
        ("poisson", lambda b: altered(b, 7, -1), {}, "negative.*got -1.0 at row 7"),
        ("cox", lambda b: altered(b, (7, 0), -2), {}, "times.*negative, got -2.0 at row 7"),
        ("cox", lambda b: altered(b, (7, 1), 2), {}, "events.*got 2.0 at row 7"),
        ("cox", lambda b: b * [1, 0], {}, "no event.*rows 0 to 149"),
        ("cox", lambda b: altered(b * [1, 0], (0, 1), 1), {"sample_weight": np.arange(150)}, "no event among"),
        ("cox", lambda b: b[:, 0], {}, r"two columns.*got shape \(150,\)"),
        ("cox", lambda b: b, {"intercept": True}, "no intercept"),
        ("multinomial", lambda b: altered(b, 7, 1.5), {}, "class numbers.*got 1.5 at row 7"),
        ("multinomial", lambda b: altered(b, 7, -1), {}, "class numbers.*got -1.0 at row 7"),
        ("multinomial", lambda b: b + 1, {}, "no row of class 0"),
        ("multinomial", lambda b: altered(b, 7, 1e15), {}, "no row of class 3"),
        ("multinomial", lambda b: 0 * b, {}, "only class 0"),
        ("multinomial", lambda b: np.eye(3)[b], {}, "one-hot"),
        ("multinomial", lambda b: b, {"offset": np.ones(150)}, "adds the same to all classes"),
    ],
)
@pytest.mark.parametrize("call", [solve, solve_cv])
def test_refusals(call, loss, change, options, message):
    A, b, *_ = small(loss, 0)
    with pytest.raises(ValueError, match=message):
        call(A, change(b), loss, **options)


def test_a_coupled_loss_with_other_values_is_refused():
    class Doubled(losses.CoxLoss):
        def smoothed(self, *arguments):
            return 2 * super().smoothed(*arguments)

    with pytest.raises(ValueError, match="changes the values of CoxLoss"):
        solve(*small("cox", 0)[:2], Doubled())
