"""The refit alone, without a search, against linear programmes, SciPy and scikit-learn."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.oracles import least_squares, piecewise_minimum, with_ones
from tests.regression.problems import LOSSES, problem_of, refit_from_zero, table, target_for
from torch_spge import losses
from torch_spge.regression._families.registry import as_loss
from torch_spge.regression._refit.refit import refit, refit_batch
from torch_spge.regression._search.budget import Budget
from torch_spge.regression._search.monitor import Monitor
from torch_spge.regression._search.run import Run
from torch_spge.regression._search.settings import Settings
from torch_spge.regression._search.subset import best_subset

supports = st.sets(st.integers(0, 8), max_size=5).map(sorted)


def user_loss(problem, terms):
    return problem.family.user_loss(refit_from_zero(problem, terms).loss)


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
    assert problem.family.user_loss(fit.loss) == pytest.approx(expected.cost / len(b))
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
    scores = torch.cat([fit.x[None], nearby]) @ problem.gather(fit.terms).values
    own, *others = as_loss(loss).exact(family.scale * scores + family.centre, b.expand_as(scores)).mean(1).tolist()
    assert own == pytest.approx(family.user_loss(fit.loss))
    assert own < min(others)


@pytest.mark.parametrize("loss", ["l1", "squared"])
def test_a_far_start_and_a_padded_batch_give_the_same_minimum(loss):
    problem = problem_of(*table()[:2], loss)
    long, short = problem.gather([1, 4, 6]), problem.gather([0, 2])
    expected = [refit_from_zero(problem, columns.terms).x for columns in (long, short)]
    torch.testing.assert_close(refit(problem, long, expected[0] + 100).x, expected[0], atol=1e-5, rtol=0)
    index, values, padded = (
        torch.nn.utils.rnn.pad_sequence(pair, batch_first=True)
        for pair in ([long.index, short.index], [long.values, short.values], expected)
    )
    batch = refit_batch(problem, index, values, torch.zeros_like(padded), 1e-8)
    torch.testing.assert_close(batch.x, padded, atol=1e-5, rtol=0)


def test_runs_share_a_problem_and_leave_no_trace_in_it():
    A, b, _ = table()

    def best(problem, k):
        budget = Budget(1000)
        return best_subset(Run(problem, Settings(), budget, Monitor(problem, budget, None, None)), k, None).x

    shared = problem_of(A, b, "l1", bounds=(-3, 3))
    for k in (5, 1, 3):
        assert torch.equal(best(shared, k), best(problem_of(A, b, "l1", bounds=(-3, 3)), k))
    with pytest.raises(dataclasses.FrozenInstanceError):
        shared.tol = 1.0
