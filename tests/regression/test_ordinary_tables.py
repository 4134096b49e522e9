"""Small tables of every kind. `solve` and `solve_cv` are judged on new rows, by a plain fit on the true columns."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_softmax

from torch_spge import losses, solve, solve_cv

NUMBERS = ["squared", "l1", "huber", "quantile", "censored"]
ORDERS = ["logistic", "hinge", "multinomial", "cox"]  # Losses that only see how the score orders rows or classes.
NEW_ROWS = 1000


class Kind(NamedTuple):
    seed: int
    rows: int
    width: int
    noise: float
    columns: str
    weights: str
    has_outliers: bool


kinds = st.builds(
    Kind,
    seed=st.integers(0, 9999),
    rows=st.sampled_from([150, 300]),
    width=st.sampled_from([1, 2, 3, 6, 20, 40]),
    noise=st.sampled_from([0, 1e-3, 0.5, 1.5]),
    columns=st.sampled_from(["normal", "correlated", "binary", "heavy tail", "one far row"]),
    weights=st.sampled_from(["none", "none", "survey", "five heavy rows"]),
    has_outliers=st.booleans(),
)


def drawn(loss, kind):
    """The columns and targets of the fitted rows and then the new ones, the true columns, and the weights."""
    rng, count = np.random.default_rng(kind.seed), kind.rows + NEW_ROWS
    A, truth = rng.normal(size=(count, kind.width)), list(range(rng.integers(1, min(kind.width, 3) + 1)))
    x = rng.uniform(1, 2, len(truth)) * (-1) ** np.arange(1, len(truth) + 1)
    if kind.columns == "correlated":
        A += rng.normal(size=(count, 1))
    elif kind.columns == "binary":
        A = np.sign(A)
    elif kind.columns == "heavy tail":
        A[:, 0] = np.exp(A[:, 0]) - 1
    elif kind.columns == "one far row":
        A[0, 0] = 10 ** rng.uniform(2, 6)
    b = target(loss, A[:, truth] @ x, kind.noise, rng)
    if kind.has_outliers and loss in NUMBERS[1:]:
        b[1:6] += 10 ** rng.uniform(1, 5)
    heavy = np.where(np.arange(kind.rows) < kind.rows - 5, 1, 1e4)
    return (
        A,
        b,
        truth,
        {"none": None, "survey": rng.lognormal(0, 0.7, kind.rows), "five heavy rows": heavy}[kind.weights],
    )


def target(loss, score, noise, rng):
    if loss in ("logistic", "hinge"):
        return 1 * (score + noise * rng.logistic(size=len(score)) > 0)
    if loss == "multinomial":
        classes = (np.outer(score, [-1, 0, 1]) + np.array([0, 1, 0]) + noise * rng.gumbel(size=(len(score), 3))).argmax(
            1
        )
        return np.unique(classes, return_inverse=True)[1]
    if loss == "cox":
        order = np.argsort(max(noise, 0.2) * np.log(rng.exponential(size=len(score))) - score)
        return np.column_stack([np.argsort(order), rng.random(len(score)) < 0.8])
    if loss == "poisson":
        rates = np.exp(1 + 0.7 * score)
        return rng.poisson(rates * (rng.gamma(2, 0.5, len(score)) if noise > 1 else 1)) if noise else rates
    b = score + noise * rng.normal(size=len(score))
    return (b + 1).clip(min=0) if loss == "censored" else b


def error(loss, fit, A, b):
    score = A @ fit.x.numpy() + np.asarray(fit.intercept)
    if loss == "logistic":
        return np.logaddexp(0, (1 - 2 * b) * score).mean()
    if loss == "hinge":
        return np.mean((score > 0) != b)
    if loss == "multinomial":
        return -log_softmax(score, 1)[np.arange(len(b)), b].mean()
    if loss == "cox":
        return np.mean((np.diff(score) > 0) != (np.diff(b[:, 0]) < 0))
    if loss == "poisson":
        return np.abs(np.exp(score / 2) - np.sqrt(b)).mean()
    residual = b - (score.clip(min=0) if loss == "censored" else score)
    return np.maximum(1.4 * residual, -0.6 * residual).mean() if loss == "quantile" else np.abs(residual).mean()


def judged(call, loss, kind):
    """Return a call's fit, the true columns, and its error and the plain fit's; or None if it warned of heavy rows."""
    A, b, truth, weights = drawn(loss, kind)
    old, new = (A[: kind.rows], b[: kind.rows]), (A[kind.rows :], b[kind.rows :])
    options = {"loss": losses.QuantileLoss(0.7) if loss == "quantile" else loss, "intercept": loss != "cox"}
    with warnings.catch_warnings(action="ignore"):
        plain = solve(*old, keep=truth, n_nonzero=0, sample_weight=weights, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = call(*old, sample_weight=weights, **options)
    said = [str(warning.message) for warning in caught]
    if kind.weights == "five heavy rows" and any("a few rows decide" in text for text in said):
        return None
    # Separated rows have no best fit without a ridge.
    assert [text for text in said if not (call is solve and loss in ORDERS and "separate the rows" in text)] == []
    return fit, truth, error(loss, fit, *new), error(loss, plain, *new)


@pytest.mark.parametrize("loss", [*NUMBERS, "poisson", *ORDERS])
@settings(max_examples=10)
@given(kinds)
def test_solve_finds_the_true_columns(loss, kind):
    if result := judged(solve, loss, kind):
        fit, truth, ours, plain = result
        assert len(set(fit.selected) - set(truth)) <= 1
        assert set(truth) <= set(fit.selected) or ours < 1.3 * plain


@pytest.mark.parametrize("loss", [*NUMBERS, "poisson", *ORDERS])
@settings(max_examples=10)
@given(kinds)
def test_solve_cv_predicts_about_as_well_as_a_plain_fit_on_them(loss, kind):
    if result := judged(solve_cv, loss, kind):
        *_, ours, plain = result
        # A plain fit of separated classes is certain, and is mostly lucky enough to have no loss at all.
        assert ours < 1.3 * plain + (0.06 if loss in ORDERS else 1e-3)
