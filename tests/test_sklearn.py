import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_iris
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.oracles import planted, support
from torch_spge import losses
from torch_spge.sklearn import L0Classifier, L0Regressor, L0RegressorCV

# The information criterion counts rows, and repeating a row adds to that count where weighting it does not.
REPEATS = {f"check_sample_weight_equivalence_on_{kind}_data": "rows are counted" for kind in ("dense", "sparse")}


@parametrize_with_checks(
    [L0Regressor(), L0RegressorCV("squared", cv=3), L0Classifier()],
    expected_failed_checks=lambda estimator: {} if isinstance(estimator, L0RegressorCV) else REPEATS,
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
    model = L0RegressorCV("squared", n_nonzero=[1, 4], cv=4).fit(A, b)
    expected = -cross_val_score(LinearRegression(), A, b, cv=4, scoring="neg_mean_squared_error") / 2
    np.testing.assert_allclose(model.cv_losses_[1], expected)
    assert model.n_nonzero_ == 4


def test_three_classes_named_by_strings():
    iris = load_iris()
    names = iris.target_names[iris.target]
    model = pickle.loads(pickle.dumps(L0Classifier(n_nonzero=2).fit(iris.data, names)))
    assert model.score(iris.data, names) > 0.93
    assert (np.count_nonzero(model.coef_, axis=1) <= 2).all()
    np.testing.assert_allclose(model.predict_proba(iris.data).sum(axis=1), 1)
    assert not hasattr(L0Classifier("hinge"), "predict_proba")


@pytest.mark.parametrize("cuts", [[0], [-1, 1]], ids=["two classes", "three classes"])
def test_probabilities_are_those_of_plain_logistic_regression(cuts):
    A, b, _ = planted(300, 4, noise=2.0)
    labels = np.array(["mid", "top", "base"])[np.digitize(b, cuts)]
    peer = OneVsRestClassifier(LogisticRegression(C=1e12, tol=1e-10)).fit(A, labels)
    ours = L0Classifier(n_nonzero=4).fit(A, labels)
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
    model = L0RegressorCV("squared", n_nonzero=[4], cv=[(form(fold != i), form(fold == i)) for i in range(4)])
    scores = cross_val_score(LinearRegression(), A, b, cv=PredefinedSplit(fold), scoring="neg_mean_squared_error")
    np.testing.assert_allclose(model.fit(A, b).cv_losses_[0], -scores / 2)


@pytest.mark.parametrize("rows", [[0, 80], [0.5], [True, False]])
def test_a_split_that_does_not_fit_the_rows_is_refused(rows):
    with pytest.raises(ValueError, match=r"cv must hold positions or masks of X's 80 rows"):
        L0RegressorCV(cv=[([1, 2], rows)]).fit(*planted()[:2])


def test_groups_go_to_the_splitter():
    (A, b, _), groups, cv = planted(n=4), np.arange(80) % 7, GroupKFold(3)
    scores = cross_val_score(LinearRegression(), A, b, groups=groups, cv=cv, scoring="neg_mean_squared_error")
    model = L0RegressorCV("squared", n_nonzero=[4], cv=cv).fit(A, b, groups=groups)
    np.testing.assert_allclose(model.cv_losses_[0], -scores / 2)


def test_the_sizes_go_on_while_the_held_out_loss_falls():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(800, 50))
    assert L0RegressorCV("squared").fit(A, A.sum(1) / 9 + rng.normal(size=800)).n_nonzero_ > 40
    assert L0RegressorCV("squared").fit(A, A[:, 0] + rng.normal(size=800)).sizes_.max() == 20


@pytest.mark.parametrize("dtype", [object, "str", "string", "category"])
def test_a_missing_label_is_named_with_its_row(dtype):
    A, b, _ = planted()
    labels = pd.Series(np.where(b > 0, "yes", "no")).mask(np.arange(80) == 5).astype(dtype)
    with pytest.raises(ValueError, match=r"y has a missing label .* at row 5"):
        L0Classifier().fit(A, labels)


def test_cross_validation_refuses_what_it_would_misread():
    A, b, _ = planted()
    half = np.arange(80) % 2
    with pytest.raises(ValueError, match="pass booleans"):
        L0RegressorCV(cv=[(half, 1 - half)]).fit(A, b)
    with pytest.raises(ValueError, match=r"fit\(X, y, groups="):
        L0RegressorCV(groups=half).fit(A, b)
