"""`solve_cv`, against scikit-learn, brute force and planted truths."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import KFold, PredefinedSplit, cross_val_score

from tests.oracles import brute_force, events, planted, series, support
from tests.regression.problems import LOSSES, table, target_for
from torch_spge import TensorBoardLogger, losses, solve, solve_cv
from torch_spge.regression import _costs
from torch_spge.regression._families.registry import as_loss
from torch_spge.regression._quadratic.forward import Forward
from torch_spge.regression._quadratic.gram import StoredGram
from torch_spge.regression._selection import choose, fold_columns


def dense_truth(rows, seed):
    """Correlated columns that all matter a little."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, 4)) @ rng.normal(size=(4, 60)) + rng.normal(size=(rows, 60))
    return A, A @ (rng.normal(size=60) / np.arange(1, 61)) + 2 * rng.normal(size=rows)


def squared_error(prediction, b):
    return np.mean((np.asarray(prediction) - b) ** 2)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_a_clear_truth_gives_its_columns_or_nearly(loss):
    A, b, x = planted(240, 50, 3, noise=0.7)
    target = target_for(loss, b)
    fit = solve_cv(A, target, loss, intercept=True)
    assert set(support(x)) <= set(fit.selected)
    assert len(fit.selected) == fit.cv.n_nonzero <= 4
    assert fit.cv.shares[support(x)].tolist() == [1, 1, 1]
    score = torch.tensor(A) @ fit.x + fit.intercept
    assert fit.loss == pytest.approx(float(as_loss(loss).exact(score, torch.tensor(target).double()).mean()))


def test_without_noise_the_coefficients_are_the_true_ones():
    A, b, x = planted(noise=0)
    np.testing.assert_allclose(solve_cv(A, b, "squared").x, x, atol=1e-4)


def test_it_predicts_as_well_as_the_lasso_with_fewer_columns_and_better_than_a_best_subset():
    results = []
    for seed in range(4):
        A, b = dense_truth(2060, seed)
        lasso = LassoCV(tol=1e-3, max_iter=5000).fit(A[:60], b[:60])
        ours, subset = (call(A[:60], b[:60], "squared", intercept=True) for call in (solve_cv, solve))
        errors = [squared_error(model.predict(A[60:]), b[60:]) for model in (ours, lasso, subset)]
        results.append([*errors, len(ours.selected), np.count_nonzero(lasso.coef_)])
    ours, lasso, subset, size, lasso_size = np.mean(results, axis=0)
    assert ours < min(1.1 * lasso, subset)
    assert size < lasso_size


def test_the_l1_loss_shrugs_off_corrupted_targets():
    A, b = load_diabetes(return_X_y=True)
    spoilt = b[:200] + 1000 * (np.arange(200) % 10 == 0)
    ours, lasso = solve_cv(A[:200], spoilt, intercept=True), LassoCV().fit(A[:200], spoilt)
    assert squared_error(ours.predict(A[200:]), b[200:]) < squared_error(lasso.predict(A[200:]), b[200:]) / 3


@pytest.mark.parametrize("ridge", [0, 0.3])
def test_under_a_given_ridge_the_held_out_losses_are_scikit_learns(ridge):
    A, b, _ = table()
    fold = np.arange(60) % 3
    fit = solve_cv(A, b, "squared", n_nonzero=[9], ridge=ridge, cv=fold, intercept=True)
    for (train, test), loss in zip(PredefinedSplit(fold).split(), fit.cv.losses[0], strict=True):
        Z = A / A[train].std(0)
        peer = Ridge(alpha=ridge * len(train)).fit(Z[train], b[train])
        assert loss == pytest.approx(squared_error(peer.predict(Z[test]), b[test]) / 2)


def test_without_a_ridge_it_is_the_best_subset_of_the_best_size():
    A, b, _ = table()
    fit = solve_cv(A, b, "squared", ridge=0, intercept=True)
    assert fit.cv.sizes.tolist() == list(range(10))
    assert len(fit.selected) == fit.cv.mean_losses.argmin()
    assert fit.optimal
    assert fit.loss == pytest.approx(brute_force(A, b, len(fit.selected)))


def test_the_chosen_ridge_does_no_worse_on_the_folds_than_none():
    A, b, _ = table()
    cv = list(KFold(4).split(A))
    plain = -cross_val_score(LinearRegression(), A, b, cv=cv, scoring="neg_mean_squared_error").mean() / 2
    held_out = solve_cv(A, b, "squared", n_nonzero=[0, 9], cv=cv, intercept=True).cv
    constant = [squared_error(b[train].mean(), b[test]) / 2 for train, test in cv]
    np.testing.assert_allclose(held_out.losses[0], constant)
    assert 0.7 * plain < held_out.mean_losses[-1] <= plain * (1 + 1e-5)


@given(st.integers(0, 999), st.integers(0, 3))
def test_the_batched_selection_is_plain_forward_selection(seed, size):
    rng = np.random.default_rng(seed)
    Z, b = rng.normal(size=(20, 9)) + rng.normal(size=(20, 1)), rng.normal(size=20)
    chosen = list(range(size))
    for _ in range(4):
        others = set(range(9)) - set(chosen)
        chosen.append(min(others, key=lambda j: np.linalg.lstsq(Z[:, [*chosen, j]], b)[1]))
    padded, prices = torch.tensor(np.pad(Z, ((0, 0), (0, 1)))), torch.zeros(1, 10 - size, dtype=torch.float64)
    gram, descent = StoredGram((padded.T @ padded)[None]), (torch.tensor(b) @ padded)[None, None]
    forward = Forward(gram, descent, torch.arange(size)[None], prices)
    assert [int(forward.step()) + size for _ in range(4)] == chosen[size:]
    np.testing.assert_allclose(forward.minimum()[0, 0], np.linalg.lstsq(Z[:, chosen], b)[0], atol=1e-7)


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from(["squared", "logistic"]))
def test_units_and_storage_change_no_prediction(seed, loss):
    A, b, _ = table(seed)
    b, units = target_for(loss, b), 10.0 ** np.arange(-4, 5)
    expected = solve_cv(A, b, loss, intercept=True).predict(A)
    for other in (A * units + 3 * units, scipy.sparse.csr_array(A)):
        np.testing.assert_allclose(solve_cv(other, b, loss, intercept=True).predict(other), expected, atol=1e-4)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("limit", [(_costs, "_CPU", _costs.Costs(small_entries=5000)), (fold_columns, "_GRAMS", 0)])
def test_saving_memory_changes_no_answer(loss, limit, monkeypatch):
    A, b, _ = table()
    expected = solve_cv(A, target_for(loss, b), loss, intercept=True)
    monkeypatch.setattr(*limit)
    torch.testing.assert_close(solve_cv(A, target_for(loss, b), loss, intercept=True).x, expected.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("loss", ["squared", "l1"])
@pytest.mark.parametrize("ridge", [None, 0.01])
def test_bounds_kept_columns_and_groups_hold(loss, ridge):
    A, b = dense_truth(80, 0)
    options = {"bounds": (-0.1, 0.3), "keep": [58, 59], "groups": np.arange(60) // 2, "ridge": ridge}
    fit = solve_cv(A, b, loss, n_nonzero=3, cv=2, intercept=True, **options)
    assert -0.1 <= fit.x.min() < fit.x.max() <= 0.3
    assert {58, 59} < set(fit.selected)
    assert len({column // 2 for column in fit.selected}) - 1 == fit.cv.n_nonzero <= 3
    assert {column ^ 1 for column in fit.selected} == set(fit.selected)


def test_a_weight_of_zero_drops_its_row_and_an_offset_leaves_the_target():
    A, b, weights = table()
    weights[:9], b[:9] = 0, 1e6
    fit = solve_cv(A, b, "squared", intercept=True, sample_weight=weights, offset=A[:, 0])
    expected = solve_cv(A[9:], (b - A[:, 0])[9:], "squared", intercept=True, sample_weight=weights[9:])
    torch.testing.assert_close((fit.x, fit.cv.losses), (expected.x, expected.cv.losses))


def test_a_quantile_is_kept():
    A, b = dense_truth(400, 0)
    fit = solve_cv(A[:, :10], b, losses.QuantileLoss(0.9), intercept=True)
    assert np.mean(fit.predict(A[:, :10]).numpy() > b) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(("sizes", "allowed"), [(2, [0, 1, 2]), ([6, 1], [1, 6]), ([0], [0])])
def test_only_the_given_sizes_are_tried(sizes, allowed):
    fit = solve_cv(*table()[:2], "squared", n_nonzero=sizes, intercept=True)
    assert fit.cv.sizes.tolist() == allowed
    assert fit.cv.losses.shape == (len(allowed), 5)
    assert len(fit.selected) == fit.cv.n_nonzero in allowed


def test_folds_are_shuffled_alike_on_each_call_and_nothing_of_the_callers_changes():
    A, b, _ = table()
    A, b = A[b.argsort()], np.sort(b)
    before = A.copy(), b.copy(), torch.get_rng_state()
    first, second = (solve_cv(A, b, "squared", intercept=True) for _ in range(2))
    assert torch.equal(first.cv.losses, second.cv.losses)
    in_order = solve_cv(A, b, "squared", intercept=True, cv=np.arange(60) // 12)
    assert first.cv.mean_losses[0] < 0.8 * in_order.cv.mean_losses[0]
    for then, now in zip(before, (A, b, torch.get_rng_state()), strict=True):
        np.testing.assert_array_equal(then, now)


def test_labels_and_splits_name_the_same_folds():
    A, b, _ = table()
    labels = np.array(["east", "north", "west"])[np.arange(60) % 3]
    splits = [(labels != label, labels == label) for label in sorted(set(labels))]
    torch.testing.assert_close(*(solve_cv(A, b, "squared", cv=cv).cv.losses for cv in (labels, splits)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "cv must be"),
        ({"cv": 61}, "cv=61 needs at least as many rows"),
        ({"cv": 2.5}, "cv must be a number of folds"),
        ({"cv": [0, 1]}, "cv has 2 fold labels but A has 60 rows"),
        ({"cv": [0] * 60}, "cv has no split with rows"),
        ({"cv": [None, *range(59)]}, "missing fold label at row 0"),
        ({"cv": KFold(3)}, r"list\(cv.split"),
        ({"ridge": -1}, "ridge"),
        ({"n_nonzero": -1}, "n_nonzero"),
        ({"process_group": object()}, "cannot share rows between processes"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve_cv(*table()[:2], **options)


@pytest.mark.parametrize("rows", [60, 2000])
def test_no_search_goes_beyond_the_largest_size_allowed(rows, monkeypatch):
    sizes, search = [], choose.continuation
    monkeypatch.setattr(choose, "continuation", lambda run, k, *a, **kw: sizes.append(k) or search(run, k, *a, **kw))
    A, b, _ = planted(rows, 100, 15, noise=0.1)
    assert len(solve_cv(A, b, "squared", n_nonzero=4).selected) <= 4
    assert max(sizes) == 4


def test_the_curve_is_logged_and_the_bar_shown(tmp_path, capsys):
    with TensorBoardLogger(tmp_path) as logger:
        fit = solve_cv(*table()[:2], "squared", logger=logger, progress=True)
    assert "solve_cv" in capsys.readouterr().err
    assert [event.step for event in events(tmp_path).Scalars("cv/loss")] == fit.cv.sizes.tolist()
    np.testing.assert_allclose(series(events(tmp_path), "cv/loss"), fit.cv.mean_losses, rtol=1e-6)
