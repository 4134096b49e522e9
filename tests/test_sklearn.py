import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
import torch
from sklearn.datasets import load_iris
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit, StratifiedKFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.oracles import planted, support
from tests.regression.problems import TRUTH, drawn
from torch_spge import losses, solve_cv
from torch_spge.sklearn import L0Classifier, L0ClassifierCV, L0Regressor, L0RegressorCV

# The information criterion counts rows, and repeating a row adds to that count where weighting it does not.
REPEATS = {f"check_sample_weight_equivalence_on_{kind}_data": "rows are counted" for kind in ("dense", "sparse")}


@parametrize_with_checks(
    [
        L0Regressor(),
        L0Regressor("poisson"),
        L0RegressorCV("squared", cv=3),
        L0Classifier(),
        L0Classifier("multinomial"),
        L0ClassifierCV(cv=3),
    ],
    expected_failed_checks=lambda estimator: {} if hasattr(estimator, "cv") or estimator.loss == "poisson" else REPEATS,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline_and_a_grid_search():
    A, b, x = planted()
    grid = GridSearchCV(make_pipeline(StandardScaler(), L0Regressor()), {"l0regressor__n_nonzero": [1, 4]}, cv=2)
    assert grid.fit(A, b).best_estimator_[-1].support_.tolist() == support(x)


def test_select_from_model_keeps_every_nonzero_by_name():
    A, b, x = planted(n=5)
    frame = pd.DataFrame(A * [1, 1000, 1, 1, 1], columns=list("abcde"))
    selector = SelectFromModel(L0Regressor(n_nonzero=4)).fit(frame, b)
    assert selector.get_feature_names_out().tolist() == frame.columns[support(x)].tolist()


def test_cross_validated_losses_are_scikit_learns():
    A, b, _ = planted(n=4)
    model = L0RegressorCV("squared", n_nonzero=[1, 4], ridge=0, cv=4).fit(A, b)
    expected = -cross_val_score(LinearRegression(), A, b, cv=4, scoring="neg_mean_squared_error") / 2
    np.testing.assert_allclose(model.cv_losses_[1], expected)
    assert model.n_nonzero_ == 4


@pytest.mark.parametrize("model", [L0Regressor("squared"), L0RegressorCV("squared", cv=2)], ids=["", "cv"])
def test_several_outputs_have_scikit_learns_shapes(model):
    A, B = drawn("outputs", 100, 8)
    peer = LinearRegression().fit(A[:, TRUTH], B)
    assert model.fit(A, B).support_.tolist() == TRUTH
    np.testing.assert_allclose(model.coef_[:, TRUTH], peer.coef_, atol=0.06)
    np.testing.assert_allclose(model.intercept_, peer.intercept_, atol=0.06)
    assert model.score(A, B) == pytest.approx(peer.score(A[:, TRUTH], B), abs=0.01)
    assert model.set_params(x0=model.coef_).fit(A, B).support_.tolist() == TRUTH


@pytest.mark.parametrize("model", [L0Regressor("poisson"), L0RegressorCV("poisson", cv=2)], ids=["", "cv"])
def test_poisson_predicts_rates(model):
    A, counts = drawn("poisson", 200, 8)
    peer = PoissonRegressor(alpha=0, tol=1e-9).fit(A[:, TRUTH], counts)
    np.testing.assert_allclose(model.fit(A, counts).predict(A), peer.predict(A[:, TRUTH]), rtol=0.2)


@pytest.mark.parametrize("model", [L0Classifier, L0ClassifierCV])
@pytest.mark.parametrize("names", ["abc", "abb"])
def test_multinomial_is_scikit_learns_on_one_support(model, names):
    A, classes = drawn("multinomial", 200, 6)
    labels = np.array(list(names))[classes]
    ours = model("multinomial", n_nonzero=2 if model is L0Classifier else [2], ridge=0).fit(A, labels)
    peer = LogisticRegression(C=1e12, tol=1e-10).fit(A[:, ours.support_], labels)
    assert len(ours.support_) == 2
    np.testing.assert_allclose(ours.coef_[:, ours.support_], peer.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.predict_proba(A), peer.predict_proba(A[:, ours.support_]), atol=1e-4)


@pytest.mark.parametrize("model", [L0Regressor, L0Classifier])
def test_cox_has_no_estimator(model):
    with pytest.raises(ValueError, match="has no scikit-learn estimator"):
        model("cox").fit(*drawn("cox", 20, 3))


def test_three_classes_named_by_strings():
    iris = load_iris()
    names = iris.target_names[iris.target]
    model = pickle.loads(pickle.dumps(L0Classifier(n_nonzero=2).fit(iris.data, names)))
    assert model.score(iris.data, names) > 0.9
    assert (np.count_nonzero(model.coef_, axis=1) <= 2).all()
    np.testing.assert_allclose(model.predict_proba(iris.data).sum(axis=1), 1)
    assert not hasattr(L0Classifier("hinge"), "predict_proba")


@pytest.mark.parametrize(("ridge", "C"), [(0, 1e12), (None, 1)])
@pytest.mark.parametrize("cuts", [[0], [-1, 1]], ids=["two classes", "three classes"])
def test_probabilities_are_those_of_plain_logistic_regression(cuts, ridge, C):
    A, b, _ = planted(300, 4, noise=2.0)
    A /= A.std(0)
    labels = np.array(["mid", "top", "base"])[np.digitize(b, cuts)]
    peer = OneVsRestClassifier(LogisticRegression(C=C, tol=1e-10)).fit(A, labels)
    ours = L0Classifier(n_nonzero=4, ridge=ridge).fit(A, labels)
    np.testing.assert_allclose(ours.predict_proba(A), peer.predict_proba(A), atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_device(form, device):
    A, b, x = planted()
    assert L0Regressor(n_nonzero=4, device=device).fit(form(A), b).support_.tolist() == support(x)
    with pytest.raises(ValueError, match="device='tpu9'"):
        L0Regressor(device="tpu9").fit(form(A), b)


def test_a_failed_fit_leaves_the_model_as_it_was():
    A, b, _ = planted()
    model = L0Regressor(n_nonzero=4).fit(A, b)
    before = model.predict(A)
    with pytest.raises(ValueError, match="'town'"):
        model.fit(pd.DataFrame({"age": b, "town": "Oslo"}), b)
    np.testing.assert_array_equal(model.predict(A), before)


def test_imports_are_light_and_a_missing_scikit_learn_is_named():
    code = (
        "import sys, torch_spge; assert not {'sklearn', 'tensorboard', 'transformers', 'scipy'} & set(sys.modules);"
        "sys.modules['sklearn'] = None; import torch_spge.sklearn"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install scikit-learn" in result.stderr.splitlines()[-1]


def test_a_grid_search_sets_the_quantile_and_leaves_the_callers_loss_alone():
    A, b, _ = planted(200, 5, 2, noise=1.0)
    loss, scoring = losses.QuantileLoss(0.5), make_scorer(mean_pinball_loss, alpha=0.9, greater_is_better=False)
    model = L0Regressor(loss, n_nonzero=2)
    grid = GridSearchCV(make_pipeline(model), {"l0regressor__loss__quantile": [0.1, 0.9]}, cv=2, scoring=scoring)
    assert np.mean(grid.fit(A, b).predict(A) > b) == pytest.approx(0.9, abs=0.02)
    assert model.set_params(loss__quantile=0.2).get_params()["loss__quantile"] == 0.2
    assert loss.quantile == 0.5
    with pytest.raises(ValueError, match=r"quantile must be a number in \(0, 1\), got 2"):
        model.set_params(n_nonzero=1, loss__quantile=2)
    assert (model.n_nonzero, model.loss.quantile) == (2, 0.2)
    with pytest.raises(ValueError, match=r"L1Loss.. has no such argument.*QuantileLoss"):
        L0Regressor().set_params(loss__quantile=0.2)


@pytest.mark.parametrize(
    "form", [np.asarray, pd.Series, torch.tensor, np.ndarray.tolist, lambda mask: np.flatnonzero(mask) - len(mask)]
)
def test_splits_may_be_masks_or_count_from_the_end(form):
    A, b, _ = planted(n=4)
    fold = np.arange(80) // 10 % 4
    model = L0RegressorCV("squared", n_nonzero=[4], ridge=0, cv=[(form(fold != i), form(fold == i)) for i in range(4)])
    scores = cross_val_score(LinearRegression(), A, b, cv=PredefinedSplit(fold), scoring="neg_mean_squared_error")
    np.testing.assert_allclose(model.fit(A, b).cv_losses_[0], -scores / 2)


@pytest.mark.parametrize("rows", [[0, 80], [0.5], [True, False]])
def test_a_split_that_does_not_fit_the_rows_is_refused(rows):
    with pytest.raises(ValueError, match=r"cv must hold positions or masks of the 80 rows"):
        L0RegressorCV(cv=[([1, 2], rows)]).fit(*planted()[:2])


def test_groups_go_to_the_splitter():
    (A, b, _), groups, cv = planted(n=4), np.arange(80) % 7, GroupKFold(3)
    scores = cross_val_score(LinearRegression(), A, b, groups=groups, cv=cv, scoring="neg_mean_squared_error")
    model = L0RegressorCV("squared", n_nonzero=[4], ridge=0, cv=cv).fit(A, b, groups=groups)
    np.testing.assert_allclose(model.cv_losses_[0], -scores / 2)


@pytest.mark.parametrize(("ridge", "n", "usual"), [(0, 50, 20), (None, 150, 100)])
def test_the_sizes_go_on_while_the_held_out_loss_falls(ridge, n, usual):
    rng, model = np.random.default_rng(1), L0RegressorCV("squared", ridge=ridge)
    A = rng.normal(size=(800, n))
    assert model.fit(A, A.sum(1) / 7 + rng.normal(size=800)).n_nonzero_ == len(model.support_) > 0.8 * n
    assert model.cv_losses_.shape == (len(model.sizes_), 5)
    assert model.fit(A, A[:, 0] + rng.normal(size=800)).sizes_.max() <= usual


@pytest.mark.parametrize("dtype", [object, "str", "string", "category"])
def test_a_missing_label_is_named_with_its_row(dtype):
    A, b, _ = planted()
    labels = pd.Series(np.where(b > 0, "yes", "no")).astype(dtype).mask(np.arange(80) == 5)
    with pytest.raises(ValueError, match=r"y has a missing label .* at row 5"):
        L0Classifier().fit(A, labels)


def test_cross_validation_refuses_what_it_would_misread():
    A, b, _ = planted()
    half = np.arange(80) % 2
    with pytest.raises(ValueError, match="pass booleans"):
        L0RegressorCV(cv=[(half, 1 - half)]).fit(A, b)
    with pytest.raises(ValueError, match="PredefinedSplit"):
        L0RegressorCV(cv=half).fit(A, b)
    with pytest.raises(ValueError, match=r"fit\(X, y, groups="):
        L0RegressorCV(groups=half).fit(A, b)


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 4}])
def test_class_weights_are_scikit_learns(class_weight):
    A, b, _ = planted(200, 4, noise=2.0)
    labels, weights = np.where(b > 3, "rare", "usual"), 1 + np.arange(200) % 3
    ours = L0Classifier(n_nonzero=4, ridge=0, class_weight=class_weight).fit(A, labels, weights)
    if class_weight == "balanced" and sklearn.__version__.startswith("1.6."):  # It balances rows, not their weights.
        class_weight = {label: weights.sum() / 2 / weights[labels == label].sum() for label in ("rare", "usual")}
    peer = LogisticRegression(C=1e12, tol=1e-10, class_weight=class_weight).fit(A, labels, weights)
    np.testing.assert_allclose(ours.predict_proba(A), peer.predict_proba(A), atol=1e-5)
    with pytest.raises(ValueError, match="class_weight has the label 'odd'"):
        L0ClassifierCV(class_weight={"odd": 2}).fit(A, labels)


@pytest.mark.parametrize("model", [L0Classifier(), L0ClassifierCV()], ids=str)
def test_separable_wide_tables_give_better_probabilities_than_the_class_shares(model):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        labels = np.arange(540) % 2
        A = rng.normal(size=(540, 300))
        A[:, :15] += 1.5 * labels[:, None] + 0.6 * rng.normal(size=(540, 1))
        assert log_loss(labels[40:], model.fit(A[:40], labels[:40]).predict_proba(A[40:])) < np.log(2)


def test_the_classifier_is_solve_cv_on_stratified_folds():
    A, b, _ = planted(noise=1.0)
    model = L0ClassifierCV().fit(A, np.where(b > 0, "up", "down"))
    fit = solve_cv(A, b > 0, "logistic", intercept=True, cv=list(StratifiedKFold().split(A, b > 0)))
    np.testing.assert_allclose(model.coef_[0], fit.x)
    np.testing.assert_allclose(model.cv_losses_, fit.cv.losses)
    assert (model.n_nonzero_, model.ridge_) == (len(fit.selected), fit.cv.ridge)


def test_a_wide_table_keeps_its_columns_and_gets_more_shrinkage():
    A, b, x = planted(100, 400, 2)
    A /= A.std(0)
    model = L0Classifier().fit(A, b > 0)
    peer = LogisticRegression(C=1 / (1 + 2 * np.log(4)), tol=1e-10).fit(A[:, support(x)], b > 0)
    assert model.support_.tolist() == support(x)
    np.testing.assert_allclose(model.coef_[:, support(x)], peer.coef_, rtol=1e-4)
