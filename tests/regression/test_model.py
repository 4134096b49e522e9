"""The gains of adding, dropping and swapping, against a refit of each support."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import least_squares, with_ones
from tests.regression.problems import problem_of, refit_from_zero, table
from torch_spge.regression._problem.model import Model
from torch_spge.regression._search.candidates import _exact_gains
from torch_spge.regression._search.pool import Pool
from torch_spge.regression._search.supports import supports_of

OPTIONS = {"columns": {}, "keep": {"keep": [8]}, "groups": {"groups": [0, 0, 0, 1, 2, 2, 3, 4, 4]}}


def support_on(pool, terms, slots=None):
    return supports_of(pool, pool.members([sorted(terms)], slots or len(terms)))


def assert_moves_gain_what_refits_do(support, loss_on):
    slots, everyone = support.members[0].tolist(), range(support.pool.empty)
    members = set(slots) - {support.pool.empty}
    here = loss_on(members)
    costs = [loss_on(members - {member}) - here for member in slots]
    gains = [here - loss_on(members | {other}) for other in everyone]
    strangers = [other for other in everyone if other not in members]
    swaps = [[here - loss_on(members - {member} | {other}) for other in strangers] for member in slots]
    np.testing.assert_allclose(support.costs()[0], costs, atol=1e-8)
    np.testing.assert_allclose(support.gains()[0, :-1], gains, atol=1e-8)
    np.testing.assert_allclose(support.swaps(len(slots))[0][:, strangers], swaps, atol=1e-8)


@pytest.mark.parametrize("kind", OPTIONS)
@given(st.integers(0, 999), st.sets(st.integers(0, 4), min_size=1, max_size=3))
def test_least_squares_moves(kind, seed, members):
    (A, b, weights), options = table(seed), OPTIONS[kind]
    problem = problem_of(A, b, "squared", sample_weight=weights, **options)
    origin, labels = problem.origin(), np.array(options.get("groups", range(9)))
    pool = Pool(problem, origin, problem.gather(range(5)), problem.family.quadratic_model(origin.score))
    root = np.sqrt(weights / weights.mean())

    def loss_on(terms):
        columns = [*np.flatnonzero(np.isin(labels, list(terms))), *options.get("keep", [])]
        return least_squares(with_ones(A[:, columns]) * root[:, None], b * root) / problem.family.scale**2

    support, newcomer = support_on(pool, members, slots=4), min(set(range(5)) - members)
    assert_moves_gain_what_refits_do(support, loss_on)
    assert float(support.values() - support_on(pool, ()).values()) == pytest.approx(loss_on(members) - loss_on(()))

    # The same holds after updates.
    support.add(torch.tensor([[3]]), torch.tensor([[newcomer]]))
    support.drop(torch.tensor([[0]]))
    assert_moves_gain_what_refits_do(support, loss_on)
    fresh = support_on(pool, members - {min(members)} | {newcomer})
    torch.testing.assert_close((support.values(), support.coefficients()), (fresh.values(), fresh.coefficients()))


@given(st.integers(0, 999))
def test_logistic_moves_are_those_of_the_working_least_squares(seed):
    A, b, _ = table(seed)
    labels = (b > 0) ^ (np.arange(60) % 4 == 0)
    problem = problem_of(A, labels, "logistic")
    fit = refit_from_zero(problem, [1, 3])
    slope, curvature = derivatives = problem.family.quadratic_model(fit.score)
    root, working = curvature.sqrt().numpy(), (fit.score - slope / curvature).numpy()

    def loss_on(terms):
        return least_squares(with_ones(A[:, sorted(terms)]) * root[:, None], working * root)

    assert_moves_gain_what_refits_do(
        support_on(Pool(problem, fit, problem.gather(range(9)), derivatives), [1, 3]), loss_on
    )


@given(st.integers(0, 999), st.floats(0.01, 1))
def test_a_first_column_gains_what_its_refit_in_the_box_does(seed, upper):
    problem = problem_of(*table(seed)[:2], "squared", bounds=(0, upper))
    empty = refit_from_zero(problem, [])
    gains = support_on(Pool(problem, empty, problem.gather(range(9))), ()).gains()[0, :-1]
    np.testing.assert_allclose(gains, [empty.loss - refit_from_zero(problem, [j]).loss for j in range(9)], atol=1e-8)


@given(st.integers(0, 999))
def test_the_scan_of_all_columns_gains_what_refits_do(seed):
    A, b, weights = table(seed)
    problem, others = problem_of(A, b, "squared", sample_weight=weights), [0, 2, 3, 5, 6, 7, 8]
    fit = refit_from_zero(problem, [1, 4])
    merits = _exact_gains(problem, fit, Model.of(problem, problem.family.quadratic_model(fit.score)))
    expected = [fit.loss - refit_from_zero(problem, [1, 4, j]).loss for j in others]
    torch.testing.assert_close(merits[others] / 2, torch.tensor(expected, dtype=torch.float64))
