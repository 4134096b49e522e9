"""Several outputs with one support, against least squares and against a solve for each."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2
from sklearn.datasets import load_diabetes

from tests.oracles import brute_force, least_squares, with_ones
from tests.regression.problems import LOSSES, problem_of, table, target_for
from tests.regression.test_model import assert_moves_gain_what_refits_do, model_on, support_on
from torch_spge import losses, solve, solve_cv, solve_path
from torch_spge.regression._families.family import Freedom
from torch_spge.regression._families.registry import as_loss


def outputs(seed=0):
    """Three outputs in unlike units, on correlated columns."""
    A, b, weights = table(seed)
    noise = np.random.default_rng(seed).normal(size=(60, 3))
    return A, np.column_stack([b, A[:, 1] - A[:, 6] + 9, A[:, 3] / 4]) * [0.1, 0.3, 1] + noise, weights


class LogCosh(losses.SmoothedLoss):
    kappa = 0.0

    def smoothed(self, prediction, target, mu):
        return torch.logaddexp(prediction - target, target - prediction)

    def curvature(self, target=None):
        return 1.0


@pytest.mark.parametrize("loss", [*LOSSES, "huber", LogCosh()], ids=str)
@pytest.mark.parametrize("options", [{}, {"ridge": 0.1, "bounds": (-0.1, 0.2)}], ids=["free", "ridge and box"])
def test_on_given_columns_each_output_is_fitted_as_if_alone(loss, options):
    A, B, weights = outputs()
    B, offset = target_for(loss, B - 1), np.random.default_rng(1).normal(size=B.shape) / 3
    options = options | {"n_nonzero": 0, "keep": [1, 3, 4], "intercept": True, "sample_weight": weights}
    together = solve(A, B, loss, offset=offset, **options)
    alone = [solve(A, b, loss, offset=own, **options) for b, own in zip(B.T, offset.T, strict=True)]
    assert together.loss == pytest.approx(np.mean([fit.loss for fit in alone]), rel=1e-4)
    expected = np.column_stack([fit.predict(A, own) for fit, own in zip(alone, offset.T, strict=True)])
    np.testing.assert_allclose(together.predict(A, offset), expected, atol=1e-3, rtol=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 4))
def test_least_squares_finds_the_best_subset(seed, k):
    A, B, _ = outputs(seed)
    fit = solve(A, B, "squared", n_nonzero=k, intercept=True)
    assert fit.optimal
    assert fit.loss == pytest.approx(brute_force(A, B, k))
    assert fit.loss == pytest.approx(float(losses.SquaredLoss()(fit.predict(A), torch.tensor(B))))


def test_the_l1_loss_finds_the_best_subset_of_the_mean_loss():
    A, B, _ = outputs()
    A, options = A[:, :5], {"n_nonzero": 0, "intercept": True}
    each = [np.mean([solve(A, b, keep=own, **options).loss for b in B.T]) for own in combinations(range(5), 2)]
    assert solve(A, B, n_nonzero=2, intercept=True).loss == pytest.approx(min(each))


@pytest.mark.parametrize("groups", [None, [0, 0, 0, 1, 2, 2, 3, 4, 4]])
@settings(max_examples=5)
@given(st.integers(0, 999), st.sets(st.integers(0, 4), min_size=1, max_size=3))
def test_moves_gain_what_refits_do(groups, seed, members):
    A, B, _ = outputs(seed)
    problem, labels = problem_of(A, B, "squared", groups=groups), np.array(groups or range(9))
    support = support_on(model_on(problem, 5), members, slots=4)
    support.add(torch.tensor([[3]]), torch.tensor([[min(set(range(5)) - members)]]))
    support.drop(torch.tensor([[0]]))

    def loss_on(terms):
        return least_squares(with_ones(A[:, np.isin(labels, list(terms))]), B) / problem.family.units.change(1.0)

    assert_moves_gain_what_refits_do(support, loss_on)


def test_a_small_output_keeps_its_digits_and_its_say():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 30))
    B = (A[:, [4, 9]] + 0.3 * rng.normal(size=(100, 2))) * [1e8, 1e-6]
    fit = solve(A, B, "squared", intercept=True)
    assert fit.selected == [4, 9]
    np.testing.assert_allclose(fit.x[[4, 9]], np.linalg.lstsq(with_ones(A[:, [4, 9]]), B, rcond=None)[0][:2])
    assert fit.loss == pytest.approx(least_squares(with_ones(A[:, [4, 9]]), B))


def test_outputs_that_share_their_noise_are_no_more_evidence_than_one():
    rng = np.random.default_rng(0)
    A, noise = rng.normal(size=(100, 60)), rng.normal(size=(100, 1)) + 0.1 * rng.normal(size=(100, 12))
    assert solve(A, noise + A[:, [7]], "squared", intercept=True).selected == [7]


@pytest.mark.parametrize("loss", ["squared", "l1", "poisson"])
def test_a_constant_output_costs_no_column(loss):
    A, b = load_diabetes(return_X_y=True)
    with_constants = np.column_stack([b, np.zeros((442, 3)), np.full(442, 7)])
    assert solve(A, with_constants, loss, intercept=True).selected == solve(A, b, loss, intercept=True).selected


def test_offsets_and_starts_with_names():
    A, B, _ = outputs()
    A, B = pd.DataFrame(A).add_prefix("x"), pd.DataFrame(B, columns=list("uvw"))
    fit = solve(A, B, "squared", n_nonzero=1, offset=B / 2, x0={"x3": [1, 2, 3]})
    torch.testing.assert_close(2 * fit.x, solve(A, B, "squared", n_nonzero=1).x)
    for call in (lambda offset: solve(A, B, offset=offset), lambda offset: fit.predict(A, offset)):
        with pytest.raises(ValueError, match="in another order than b"):
            call(B[list("wvu")])


@pytest.mark.parametrize("count", [2, 5, 50])
@pytest.mark.parametrize("gain", [12.0, 30.0])
def test_a_widened_gain_is_about_as_rare(count, gain):
    exact = chi2.isf(chi2.sf(gain, 1), count)
    assert 0.99 * exact <= Freedom(count).widened(gain) <= 1.1 * exact
    assert Freedom(count, dependence=count).widened(gain) == pytest.approx(count * gain)


def test_one_column_of_targets_is_one_output():
    A, b, _ = table()
    flat, column = (solve(A, own, "squared", n_nonzero=2, intercept=True) for own in (b, b[:, None]))
    assert torch.equal(flat.x, column.x)
    assert (column.intercept, column.predict(A).shape) == (flat.intercept, (60,))


def test_a_path_is_that_of_the_best_subsets():
    A, B, _ = outputs()
    path = solve_path(A, B, "squared", n_nonzero=range(4), intercept=True)
    assert [fit.loss for fit in path] == pytest.approx([brute_force(A, B, k) for k in range(4)])


@pytest.mark.parametrize("loss", ["squared", losses.HuberLoss(1.0)], ids=str)
def test_held_out_losses_are_those_of_a_fit_on_each_fold(loss):
    (A, B, _), folds = outputs(), np.arange(60) % 2
    found = solve_cv(A[:, :3], B, loss, n_nonzero=[3], ridge=0, cv=folds, intercept=True).cv.losses[0]
    for fold in (0, 1):
        fit = solve(A[folds != fold, :3], B[folds != fold], loss, n_nonzero=3, intercept=True)
        held_out = as_loss(loss)(fit.predict(A[folds == fold, :3]), torch.tensor(B[folds == fold]))
        assert float(found[fold]) == pytest.approx(float(held_out))


def test_the_table_names_the_outputs():
    A, B, _ = outputs()
    fit = solve(A, pd.DataFrame(np.tile(B, 3), columns=list("abcdefghi")), "squared", n_nonzero=1, intercept=True)
    for text in (str(fit), repr(fit)):
        _, heading, intercept, _ = text.splitlines()
        assert heading.split()[-9:] == [*"abcdef", "and", "3", "more"]
        assert list(map(float, intercept.split()[1:7])) == pytest.approx(fit.intercept[:6].tolist(), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": np.ones((3, 60))}, r"b must have one value per row.*\(60, outputs\), got \(3, 60\); transpose"),
        ({"b": scipy.sparse.csr_array(np.ones((60, 3)))}, r"b.toarray\(\)"),
        ({"b": np.where(np.arange(180).reshape(60, 3) == 14, np.nan, 1)}, "missing value.*at row 4, column 2"),
        ({"b": -np.eye(60, 3, -5) * [0, 1, 0], "loss": "poisson"}, "in column 1 of b.*got -1.0 at row 6"),
        ({"offset": np.ones((60, 2))}, r"offset must have shape \(60, 3\).*got \(60, 2\)"),
        ({"x0": np.ones(9)}, r"x0 must have shape \(9, 3\)"),
        ({"b": np.ones(60), "offset": np.ones((60, 3))}, r"offset must have shape \(60,\)"),
        ({"sample_weight": np.ones((60, 3))}, "sample_weight must have one value per row"),
    ],
)
def test_refusals(options, message):
    A, B, _ = outputs()
    with pytest.raises(ValueError, match=message):
        solve(**{"A": A, "b": B} | options)
