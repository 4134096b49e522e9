"""Each family's closed forms, against autograd on the loss module."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from tests.oracles import piecewise_minimum, planted, with_ones
from tests.regression.problems import KINDS, LOSSES, problem_of, table, target_for
from torch_spge import losses, solve
from torch_spge.regression._data.blocks import DenseBlock
from torch_spge.regression._families.registry import as_loss, registered_class
from torch_spge.sklearn import L0Classifier, L0Regressor

every_loss = pytest.mark.parametrize("loss", LOSSES, ids=str)
seeds = st.integers(0, 999)


def setting(loss, seed):
    """A family with weights and an offset, and a score that lies off its kinks."""
    A, b, weights = table(seed)
    family = problem_of(A, target_for(loss, b), loss, sample_weight=weights, offset=A[:, 0] / 5).family
    return family, torch.randn(60, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def slope_of(function, score):
    leaf = score.clone().requires_grad_()
    return torch.autograd.grad(function(leaf).sum(), leaf)[0]


def smoothed(family, mu):
    if not family.loss.kappa:  # It may have an argument in the user's units.
        scale, target = float(family.units.scale), float(family.units.scale) * family.target
        return lambda score: family.loss.exact(scale * (score + family.offset), target) / scale**family.degree
    return lambda score: family.loss.smoothed(score + family.offset, family.target, score.new_tensor(mu))


def exact(family):
    return lambda score: family.loss.exact(score + family.offset, family.target)


def test_every_built_in_loss_is_tested():
    tested = {registered_class(as_loss(loss)).__name__ for loss in [*LOSSES, *KINDS.values()]}
    assert tested == set(losses.__all__) - {"SmoothedLoss"}


@every_loss
@given(seeds)
def test_the_value_is_the_users_loss(loss, seed):
    family, score = setting(loss, seed)
    A, b, weights = table(seed)
    prediction = float(family.units.scale) * score + family.units.centre + torch.tensor(A[:, 0] / 5)
    values = as_loss(loss).exact(prediction, torch.tensor(target_for(loss, b)).double())
    assert family.units.loss(float(family.value(score))) == pytest.approx(np.average(values, weights=weights))


@every_loss
@given(seeds, st.floats(0.05, 1))
def test_the_slope_is_autograds(loss, seed, mu):
    family, score = setting(loss, seed)
    slope, _ = family.derivatives(score, mu)
    torch.testing.assert_close(slope, slope_of(smoothed(family, mu), score))
    torch.testing.assert_close(slope * family.rows.shares, slope_of(lambda s: family.smoothed_value(s, mu), score))


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@given(seeds)
def test_a_smooth_familys_hessian_is_autograds(loss, seed):
    family, _ = setting(loss, seed)
    columns, x = torch.randn(3, 60, dtype=torch.float64), torch.randn(3, dtype=torch.float64)
    expected = torch.autograd.functional.hessian(lambda x: exact(family)(x @ columns) @ family.rows.shares, x)
    score = (x @ columns)[None]
    curvature = family.derivatives(score, 1.0).curvature
    torch.testing.assert_close(family.hessian(score, curvature, DenseBlock(columns))[0], expected)


@pytest.mark.parametrize("loss", ["l1", "hinge", losses.QuantileLoss(0.8), losses.CensoredLoss(2)], ids=str)
def test_a_smoothed_curvature_is_autograds_away_from_the_seams(loss):
    (family, score), mu = setting(loss, 0), 0.5
    leaves = (score + torch.tensor([[-mu / 2], [0], [mu / 2]])).requires_grad_()
    (slopes,) = torch.autograd.grad(smoothed(family, mu)(leaves).sum(), leaves, create_graph=True)
    before, expected, after = torch.autograd.grad(slopes.sum(), leaves)[0]
    steady = torch.isclose(before, expected) & torch.isclose(after, expected)
    assert expected[steady].any()
    torch.testing.assert_close(family.derivatives(score, mu)[1][steady], expected[steady].clamp(min=0))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@given(seeds)
def test_a_smooth_scaled_gradient_is_the_slope_over_the_largest_curvature(loss, seed):
    family, score = setting(loss, seed)
    scaled = family.scaled_gradient(score, 1.0, 4.0)(score + family.base)
    torch.testing.assert_close(scaled * family.loss.curvature(), slope_of(exact(family), score))


@pytest.mark.parametrize("loss", ["l1", "hinge", losses.QuantileLoss(0.8)], ids=str)
@given(seeds)
def test_a_kinked_loss_has_autograds_slope_beyond_mu(loss, seed):
    family, score = setting(loss, seed)
    expected, residual, mu = slope_of(exact(family), score), score + family.base, family.mu(score)
    torch.testing.assert_close(torch.where(residual > 0, family.high, family.low), expected)
    far = residual.abs() > 2 * mu
    torch.testing.assert_close(family.quadratic_model(score).slope[far], expected[far])
    torch.testing.assert_close(
        family.scaled_gradient(score, mu, torch.inf)(residual)[far], expected[far] / family.curvature_bound(mu)
    )


def test_an_outlier_has_no_slope_or_that_of_least_squares():
    family, score = setting("l1", 0)
    residual = score + family.base
    assert torch.equal(family.scaled_gradient(score, 0.25, 4.0)(residual.clone()) == 0, residual.abs() > 1)
    assert torch.equal(family.scaled_gradient(score, 0.25, None)(residual.clone()), residual)


@given(seeds)
def test_the_censored_majoriser_lies_above_the_loss_and_touches_it(seed):
    family, score = setting("censored", seed)
    low, high = family.majoriser(score)
    scores = score + torch.linspace(-9, 9, 37, dtype=torch.float64)[:, None]  # The middle one is the score.
    residuals = scores + family.base
    excess = torch.maximum(low * residuals, high * residuals) - exact(family)(scores)
    assert (excess >= excess[18] - 1e-12).all()


@given(seeds, st.floats(1.1, 2))
def test_the_censored_powers_model_has_autograds_slope_where_it_predicts_above_zero(seed, p):
    family, score = setting(losses.CensoredLoss(p), seed)
    rows = (score + family.offset > 0) & ((score + family.base).abs() > family.mu(score))
    torch.testing.assert_close(family.quadratic_model(score).slope[rows], slope_of(exact(family), score)[rows])


def subclass(loss, **methods):
    parent = as_loss(loss)
    child = copy.copy(parent)
    child.__class__ = type("Child", (type(parent),), methods)
    return child


def doubled(loss):
    """A subclass whose values are twice its parent's."""
    parent = as_loss(loss)
    return subclass(
        loss,
        smoothed=lambda _, *arguments: 2 * parent.smoothed(*arguments),
        exact=lambda _, *arguments: 2 * parent.exact(*arguments),
        curvature=lambda _, target=None: 2 * parent.curvature(target),
    )


@every_loss
def test_a_subclass_gives_its_parents_result(loss):
    A, b, _ = planted()
    ours, parents = (solve(A, target_for(loss, b), each, n_nonzero=4) for each in (subclass(loss), loss))
    assert torch.equal(ours.x, parents.x)
    assert torch.equal(pickle.loads(pickle.dumps(ours)).predict(A), parents.predict(A))


@pytest.mark.parametrize("derive", [subclass, doubled])
def test_a_subclass_keeps_its_parents_targets_link_and_estimator(derive):
    A, b, _ = planted(40, 5)
    for loss, message in (("logistic", "two classes"), ("hinge", "two classes"), ("censored", "negative")):
        with pytest.raises(ValueError, match=message):
            solve(A, b, derive(loss))
    assert solve(A, b.clip(min=0), derive("censored"), n_nonzero=4).predict(A).min() == 0
    with pytest.raises(ValueError, match="is for regression"):
        L0Classifier(derive("l1")).fit(A, b > 0)
    with pytest.raises(ValueError, match="is for classes"):
        L0Regressor(derive("hinge")).fit(A, b > 0)


def test_a_subclass_with_other_values_has_its_own_minimum():
    A, b, _ = planted(60, 3, 3, noise=1.0)
    tilted = losses.QuantileLoss(0.8)
    loss = subclass("l1", smoothed=staticmethod(tilted.smoothed), exact=staticmethod(tilted.exact))
    fit = solve(A, b, loss, n_nonzero=3, intercept=True)
    assert fit.loss == pytest.approx(piecewise_minimum(with_ones(A), b, -0.8, 0.2), rel=1e-4)


def test_a_subclass_with_other_values_sees_the_classes_as_they_were_given():
    class CrossEntropy(losses.LogisticLoss):
        def smoothed(self, prediction, target, mu):
            return torch.nn.functional.softplus(prediction) - target * prediction

    A, b, _ = planted(200, 5, noise=2.0)
    expected = LogisticRegression(C=1e12, tol=1e-10).fit(A, b > 0).coef_[0]
    np.testing.assert_allclose(solve(A, b > 0, CrossEntropy(), n_nonzero=5, intercept=True).x, expected, atol=1e-5)
