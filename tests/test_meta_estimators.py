"""The estimators inside scikit-learn's own: metadata routing and the selection of columns."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import torch
from sklearn.base import clone, is_classifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline

from tests.test_saved_work import ESTIMATORS, FIXTURES
from torch_spge.sklearn import L0Classifier, L0ClassifierCV, L0Regressor, L0RegressorCV

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
X, OFFSET, GROUPS = rng.normal(size=(60, 3)), 10 * rng.normal(size=60), np.arange(60) % 6
Y = 3 * X[:, 1] + 0.1 * rng.normal(size=60)
IS_OLD = sklearn.__version__.startswith("1.6.")
ONE = {"n_nonzero": 1}
every_model = pytest.mark.parametrize(
    "model",
    [
        L0Regressor("squared", **ONE),
        L0RegressorCV("squared", cv=2, **ONE),
        L0Classifier(**ONE),
        L0ClassifierCV(cv=2, **ONE),
    ],
    ids=lambda model: type(model).__name__,
)


def target(model, values):
    return values > 0 if is_classifier(model) else values


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.fixture
def seen(monkeypatch):
    """The groups that each GroupKFold was given."""
    found, split = [], GroupKFold.split

    def noted(self, X, y=None, groups=None):
        found.append(np.asarray(groups).tolist())
        return split(self, X, y, groups)

    monkeypatch.setattr(GroupKFold, "split", noted)
    return found


@every_model
def test_score_gets_the_offset_of_the_held_out_rows(model, routing):
    y, metric = target(model, Y + OFFSET), accuracy_score if is_classifier(model) else r2_score
    model = clone(model).set_fit_request(offset=True).set_score_request(offset=True)
    train, test, weights = np.arange(40), np.arange(40, 60), np.arange(20) % 3
    found = cross_validate(model, X, y, params={"offset": OFFSET}, cv=[(train, test)], return_estimator=True)
    fitted = found["estimator"][0]
    predictions = fitted.predict(X[test], OFFSET[test])
    assert found["test_score"][0] == metric(y[test], predictions) > 0.8
    weighted = fitted.score(*(torch.tensor(values) for values in (X[test], y[test], weights, OFFSET[test])))
    assert weighted == pytest.approx(metric(y[test], predictions, sample_weight=weights))


@pytest.mark.parametrize("name", ["offset", "exposure"])
def test_score_follows_the_request_of_fit(name, routing):
    model = L0Regressor("squared", **ONE).set_fit_request(offset=name)
    if IS_OLD and name == "offset":  # Its default scorer does not ask the estimator.
        with pytest.raises(UnsetMetadataPassedError, match="set_score_request"):
            cross_val_score(model, X, Y + OFFSET, params={name: OFFSET}, cv=2)
    elif IS_OLD:
        with pytest.warns(UserWarning, match="fitted with an offset"):
            cross_val_score(model, X, Y + OFFSET, params={name: OFFSET}, cv=2)
    else:
        assert cross_val_score(make_pipeline(model), X, Y + OFFSET, params={name: OFFSET}, cv=2).min() > 0.999


@every_model
def test_an_offset_that_is_left_out_warns(model):
    y = target(model, Y + OFFSET)
    model = pickle.loads(pickle.dumps(clone(model).fit(X, y, offset=OFFSET)))
    with pytest.warns(UserWarning, match="fitted with an offset but got offset=None"):
        score = model.score(X, y)
    assert model.score(X, y, offset=0) == score
    model.fit(X, y, offset=np.zeros(60)).predict(X)


def test_a_named_scorer_warns_of_the_offset(routing):
    model = L0Regressor("squared", **ONE).set_fit_request(offset=True).set_score_request(offset=True)
    with pytest.warns(UserWarning, match="never passes it"):
        cross_val_score(model, X, Y + OFFSET, params={"offset": OFFSET}, cv=2, scoring="neg_mean_absolute_error")


WHOLE = [(np.arange(60), np.arange(60))]
NESTS = {
    "alone": lambda model, y: model.fit(X, y, groups=GROUPS),
    "pipeline": lambda model, y: make_pipeline(model).fit(X, y, groups=GROUPS),
    "selector": lambda model, y: SelectFromModel(model).fit(X, y, groups=GROUPS),
    "search": lambda model, y: GridSearchCV(model, {}, cv=WHOLE, refit=False).fit(X, y, groups=GROUPS),
    "validate": lambda model, y: cross_validate(model, X, y, params={"groups": GROUPS}, cv=WHOLE),
}


@pytest.mark.parametrize("nest", NESTS)
@pytest.mark.parametrize("model", [L0RegressorCV("squared", **ONE), L0ClassifierCV(**ONE)], ids=["numbers", "classes"])
def test_groups_are_routed_to_the_splitter(model, nest, routing, seen):
    NESTS[nest](clone(model).set_params(cv=GroupKFold(2)), target(model, Y))
    assert seen == [GROUPS.tolist()]


def test_groups_for_an_outer_splitter_need_no_request(routing):
    model = L0RegressorCV("squared", cv=2, **ONE)
    assert cross_val_score(model, X, Y, params={"groups": GROUPS}, cv=GroupKFold(2)).min() > 0.99


@pytest.mark.parametrize("asker", ["splitter", "fit"])
def test_groups_under_an_alias(asker, routing, seen):
    model, wards = L0RegressorCV("squared", cv=GroupKFold(2), **ONE), np.arange(60) // 15
    (model.cv.set_split_request if asker == "splitter" else model.set_fit_request)(groups="wards")
    cross_validate(model, X, Y, params={"groups": GROUPS, "wards": wards}, cv=GroupKFold(2))
    inner = seen[1:]
    assert inner == [wards[train].tolist() for train, _ in GroupKFold(2).split(X, Y, GROUPS)]


class ByIndex:
    """A splitter that reads X, and makes no requests."""

    def split(self, X, y, labels):
        yield np.flatnonzero(X.index < labels.max()), np.flatnonzero(X.index >= labels.max())


@pytest.mark.parametrize("is_routed", [False, True])
def test_any_splitter_gets_x_and_the_groups_of_a_direct_call(is_routed):
    frame, model = pd.DataFrame(X, index=GROUPS), L0RegressorCV("squared", cv=ByIndex(), **ONE)
    expected = clone(model).set_params(cv=[(GROUPS < 5, GROUPS == 5)]).fit(X, Y).cv_losses_
    with sklearn.config_context(enable_metadata_routing=is_routed):
        np.testing.assert_allclose(model.fit(frame, Y, groups=GROUPS).cv_losses_, expected)
        with pytest.raises(TypeError, match=r"unexpected argument.*'grups'"):
            model.fit(frame, Y, grups=GROUPS)


def test_routing_does_not_use_up_a_generator_of_splits(routing):
    model = L0RegressorCV("squared", cv=KFold(2).split(X), **ONE).set_fit_request(sample_weight=True)
    assert make_pipeline(model).fit(X, Y, sample_weight=GROUPS + 1)[0].cv_losses_.shape[1] == 2


FRAME = pd.DataFrame({"town": pd.Categorical(list("abc") * 20), "noise": X[:, 0], "dollars": 1e9 * X[:, 1]})


@every_model
def test_the_mask_selects_in_any_units_and_with_categories(model):
    y = target(model, Y + 6 * (FRAME.town == "b") - 2)
    selector = SelectFromModel(clone(model).set_params(n_nonzero=2), importance_getter="support_mask_", threshold=0.5)
    pipeline = make_pipeline(selector, L0Regressor("squared", n_nonzero=2)).set_output(transform="pandas")
    pipeline = pickle.loads(pickle.dumps(pipeline.fit(FRAME, y)))
    pd.testing.assert_frame_equal(pipeline[0].transform(FRAME), FRAME[["town", "dollars"]])


def test_the_mask_joins_the_supports_of_all_classes():
    labels = np.where(X[:, 0] > 0.5, 0, np.where(X[:, 2] > 0, 1, 2))
    assert L0Classifier(**ONE).fit(X, labels).support_mask_.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("frame", "fault"),
    [
        (FRAME[["noise", "dollars"]], r"columns at \[1\] are below"),
        (FRAME.assign(dollars=X[:, 1]), "5 entries for X's 3"),
    ],
)
def test_the_default_selector_warns_where_it_is_wrong(frame, fault):
    selector = SelectFromModel(L0Regressor("squared", **ONE)).fit(frame, Y)
    assert "support_mask_" in dir(selector.estimator_)  # Looking at the model does not warn.
    with pytest.warns(UserWarning, match=f'{fault}.*importance_getter="support_mask_"'):
        selector.get_support()
    assert selector.fit(X, Y).get_support().tolist() == [False, True, False]


@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot load the pickles of NumPy 2")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_of_an_earlier_release_has_the_mask(name):
    model = pickle.loads((FIXTURES / name).read_bytes())[0]
    np.testing.assert_array_equal(model.support_mask_, np.atleast_2d(model.coef_).any(axis=0))


def test_masks_and_lazy_frames_are_refused_as_solve_refuses_them():
    with pytest.raises(ValueError, match=r"missing value .* row 4, column 2"):
        L0Regressor().fit(np.ma.masked_equal(X, X[4, 2]), Y)
    with pytest.raises(ValueError, match=r"y has a missing value .* row 5"):
        L0Classifier().fit(X, np.ma.masked_equal(GROUPS, 5))
    with pytest.raises(ValueError, match=r"collect\(\)"):
        L0Regressor().fit(pl.LazyFrame(X), Y)
