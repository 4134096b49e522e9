import numpy as np
import pytest
from sklearn.datasets import load_diabetes

from examples.benchmarks.problems import noises
from examples.benchmarks.problems.planted import Planted
from tests.oracles import brute_force, planted, support
from torch_spge import losses, solve, solve_path


@pytest.mark.parametrize("noise", ["gauss", "cauchy", "outliers"])
def test_the_criterion_finds_the_true_size(noise):
    problem = Planted(200, 300, 8, 0.5, noise)
    draws = map(problem.draw, range(6))
    assert sum(solve(A, b, problem.loss, intercept=True).support.tolist() == support(x) for A, b, x in draws) >= 5


@pytest.mark.parametrize("loss", ["l1", "squared", "censored", "logistic", "hinge", losses.QuantileLoss(0.8)], ids=str)
def test_the_criterion_finds_signal_and_none_in_noise(loss):
    A, b, x = planted(300, 60, 3, noise=0.5)
    noise = np.random.default_rng(1).normal(size=300)
    shape = {"censored": lambda b: b.clip(min=0), "logistic": np.sign, "hinge": np.sign}.get(loss, lambda b: b)
    assert solve(A, shape(b), loss, intercept=True).support.tolist() == support(x)
    assert solve(A, shape(noise), loss, intercept=True).support.tolist() == []


@pytest.mark.parametrize("kind", noises.KINDS)
def test_the_criterion_is_calibrated_for_each_kind_of_noise(kind):
    for has_signal, truth in ((True, [0, 1, 2]), (False, [])):
        supports = [
            solve(**noises.draw(kind, seed, has_signal, columns=15)).support.tolist() for seed in range(100, 104)
        ]
        assert supports.count(truth) >= 3, supports


def test_l1_under_precisions_keeps_the_signal_where_a_few_rows_hold_most_of_the_weight():
    draws = (noises.draw("precision weights, l1", seed, has_signal=True) for seed in range(8))
    assert sum(solve(**given).support.tolist() == [0, 1, 2] for given in draws) >= 6  # Rounding decides some.


@pytest.mark.parametrize("fill", [1e20, -9.99e33, 9.96921e36])
@pytest.mark.parametrize("k", [3, None])
@pytest.mark.parametrize("loss", ["l1", losses.QuantileLoss(0.7)], ids=str)
def test_a_fill_value_is_an_outlier_like_any_other(fill, k, loss):
    A, b, x = planted(200, 50, 3)
    is_filled = np.arange(200) < 4
    mild = solve(A, np.where(is_filled, 100 * np.sign(fill), b), loss, n_nonzero=3, intercept=True)
    fit = solve(A, np.where(is_filled, fill, b), loss, n_nonzero=k, intercept=True)
    assert fit.support.tolist() == support(x)
    np.testing.assert_allclose(fit.x, mild.x, atol=1e-5)
    assert fit.converged


def test_the_criterion_goes_past_its_first_reach():
    A, b, x = planted(700, 300, 130)
    assert solve(A, b, "squared").support.tolist() == support(x)


def test_a_path_on_a_real_table_is_brute_forces():
    A, b = load_diabetes(return_X_y=True, scaled=False)
    fits = solve_path(A, b, "squared", n_nonzero=range(11), intercept=True)
    assert [fit.loss for fit in fits] == pytest.approx([brute_force(A, b, k) for k in range(11)])


@pytest.mark.parametrize("loss", ["l1", "squared"])
def test_a_path_keeps_the_order_asked_for_and_its_loss_never_rises(loss):
    A, b, x = planted()
    sizes = [6, 1, 4, 0, 4, 9, 2]
    fits = solve_path(A, b, loss, n_nonzero=iter(sizes))
    assert [len(fit.support) for fit in fits] == sizes
    assert fits[2].support.tolist() == support(x)
    by_size = [fit.loss for _, fit in sorted(zip(sizes, fits, strict=True), key=lambda pair: pair[0])]
    assert by_size == sorted(by_size, reverse=True)


@pytest.mark.parametrize("sizes", [3, [], [1, -2], [1.5]])
def test_bad_sizes(sizes):
    with pytest.raises(ValueError, match="n_nonzero"):
        solve_path(*planted()[:2], n_nonzero=sizes)
