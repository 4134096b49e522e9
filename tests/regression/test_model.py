"""The gains of adding, dropping and swapping, against a refit of each support."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import least_squares, with_ones
from tests.regression.problems import problem_of, refit_from_zero, table
from torch_spge.regression._data.batches import placed
from torch_spge.regression._problem.fit import Point
from torch_spge.regression._quadratic import moves
from torch_spge.regression._quadratic.gram import ImplicitGram, StoredGram
from torch_spge.regression._quadratic.pool import Pool
from torch_spge.regression._quadratic.quadratic import Quadratic
from torch_spge.regression._quadratic.supports import supports_of
from torch_spge.regression._search.candidates import exact_gains

OPTIONS = {"columns": {}, "keep": {"keep": [8]}, "groups": {"groups": [0, 0, 0, 1, 2, 2, 3, 4, 4]}}


def model_on(problem, count, point=None):
    """The model on the first terms, at a point or at zero."""
    point = point or problem.origin()
    return Quadratic.at(Pool(problem, range(count)), point, problem.family.quadratic_model(point.score))


def support_on(quadratic, terms, slots=None):
    return supports_of(quadratic, quadratic.pool.members([sorted(terms)], slots or len(terms)))


def assert_moves_gain_what_refits_do(support, loss_on):
    slots, everyone = support.members[0].tolist(), range(support.pool.empty)
    members = set(slots) - {support.pool.empty}
    here = loss_on(members)
    costs = [loss_on(members - {member}) - here for member in slots]
    gains = [here - loss_on(members | {other}) for other in everyone]
    inactive = [other for other in everyone if other not in members]
    swaps = [[here - loss_on(members - {member} | {other}) for other in inactive] for member in slots]
    np.testing.assert_allclose(support.costs()[0], costs, atol=1e-8)
    np.testing.assert_allclose(support.gains()[0, :-1], gains, atol=1e-8)
    np.testing.assert_allclose(support.swaps(len(slots))[0][:, inactive], swaps, atol=1e-8)


@pytest.mark.parametrize("kind", OPTIONS)
@given(st.integers(0, 999), st.sets(st.integers(0, 4), min_size=1, max_size=3))
def test_least_squares_moves(kind, seed, members):
    (A, b, weights), options = table(seed), OPTIONS[kind]
    problem = problem_of(A, b, "squared", sample_weight=weights, **options)
    model, labels = model_on(problem, 5), np.array(options.get("groups", range(9)))
    root = np.sqrt(weights / weights.mean())

    def loss_on(terms):
        columns = [*np.flatnonzero(np.isin(labels, list(terms))), *options.get("keep", [])]
        return (
            least_squares(with_ones(A[:, columns]) * root[:, None], b * root) / float(problem.family.units.scale) ** 2
        )

    support, newcomer = support_on(model, members, slots=4), min(set(range(5)) - members)
    assert_moves_gain_what_refits_do(support, loss_on)
    assert float(support.values() - support_on(model, ()).values()) == pytest.approx(loss_on(members) - loss_on(()))

    # The same holds after updates.
    support.add(torch.tensor([[3]]), torch.tensor([[newcomer]]))
    support.drop(torch.tensor([[0]]))
    assert_moves_gain_what_refits_do(support, loss_on)
    fresh = support_on(model, members - {min(members)} | {newcomer})
    torch.testing.assert_close(support.values(), fresh.values())
    torch.testing.assert_close(*(placed(own.x, own.positions, model.pool.width) for own in (support, fresh)))


@given(st.integers(0, 999))
def test_logistic_moves_are_those_of_the_working_least_squares(seed):
    A, b, _ = table(seed)
    labels = (b > 0) ^ (np.arange(60) % 4 == 0)
    problem = problem_of(A, labels, "logistic")
    fit = refit_from_zero(problem, [1, 3])
    slope, curvature = problem.family.quadratic_model(fit.score)
    root, working = curvature.sqrt().numpy(), (fit.score - slope / curvature).numpy()

    def loss_on(terms):
        return least_squares(with_ones(A[:, sorted(terms)]) * root[:, None], working * root)

    assert_moves_gain_what_refits_do(support_on(model_on(problem, 9, fit), [1, 3]), loss_on)


@given(st.integers(0, 999), st.floats(0.01, 1))
def test_a_first_column_gains_what_its_refit_in_the_box_does(seed, upper):
    problem = problem_of(*table(seed)[:2], "squared", bounds=(0, upper))
    empty = refit_from_zero(problem, [])
    gains = support_on(model_on(problem, 9, empty), ()).gains()[0, :-1]
    np.testing.assert_allclose(gains, [empty.loss - refit_from_zero(problem, [j]).loss for j in range(9)], atol=1e-8)


@given(st.integers(0, 999))
def test_the_scan_of_all_columns_gains_what_refits_do(seed):
    A, b, weights = table(seed)
    problem, others = problem_of(A, b, "squared", sample_weight=weights), [0, 2, 3, 5, 6, 7, 8]
    fit = refit_from_zero(problem, [1, 4])
    merits = exact_gains(problem, fit, problem.family.quadratic_model(fit.score))
    expected = [fit.loss - refit_from_zero(problem, [1, 4, j]).loss for j in others]
    torch.testing.assert_close(merits[others] / 2, torch.tensor(expected, dtype=torch.float64))


@given(st.integers(0, 999), st.integers(0, 3))
def test_growing_is_plain_forward_selection(seed, size):
    A, b, _ = table(seed)
    chosen, model = list(range(size)), model_on(problem_of(A, b, "squared"), 9)
    members = moves.grown(model, model.pool.members([chosen], size + 4), 4, least_gain=0.0)
    for _ in range(4):
        chosen.append(min(set(range(9)) - set(chosen), key=lambda j: least_squares(with_ones(A[:, [*chosen, j]]), b)))
    assert members.tolist() == [chosen]


@given(st.integers(0, 999))
def test_a_batch_of_models_moves_as_each_would_alone(seed):
    A, b, weights = table(seed)
    problem = problem_of(A, (b > 0) ^ (np.arange(60) % 4 == 0), "logistic", sample_weight=weights, ridge=0.01)
    fits = [refit_from_zero(problem, terms) for terms in ([1, 3], [0, 7])]
    points = Point((), *(torch.stack([getattr(fit, name) for fit in fits]) for name in ("index", "x", "score")))
    both, each = model_on(problem, 9, points), [model_on(problem, 9, fit) for fit in fits]
    assert (type(both.gram), type(each[0].gram)) == (ImplicitGram, StoredGram)
    expected = torch.cat([support_on(model, fit.terms).swaps(2) for model, fit in zip(each, fits, strict=True)])
    torch.testing.assert_close(supports_of(both, both.pool.members([fit.terms for fit in fits])).swaps(2), expected)
