import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import huber
from sklearn.metrics import hinge_loss, log_loss, mean_pinball_loss

from tests.regression.problems import TRUTH, drawn
from torch_spge import SPGE, MuScheduler, lipschitz, losses

ALL = [
    losses.L1Loss(),
    losses.QuantileLoss(0.2),
    losses.HingeLoss(),
    losses.SquaredLoss(),
    losses.LogisticLoss(),
    losses.HuberLoss(0.7),
    *map(losses.CensoredLoss, (1.0, 1.2, 1.5, 2.0)),
]
every_loss = pytest.mark.parametrize("loss", ALL, ids=str)


def variant(loss, mu, reduction="none"):
    loss = copy.deepcopy(loss)
    loss.mu, loss.reduction = mu, reduction
    return loss


def test_unsmoothed_values_are_scikit_learns(device):
    s, y = torch.randn(50, dtype=torch.float64), (torch.rand(50) > 0.5).double()
    expected = {
        losses.L1Loss(): (s - y).abs().mean(),
        losses.SquaredLoss(): (s - y).square().mean() / 2,
        losses.QuantileLoss(0.2): mean_pinball_loss(y, s, alpha=0.2),
        losses.HingeLoss(): hinge_loss(y, s),
        losses.LogisticLoss(): log_loss(y, s.sigmoid()),
        losses.HuberLoss(0.7): huber(0.7, (s - y).numpy()).mean(),
        losses.PoissonLoss(): torch.nn.functional.poisson_nll_loss(s, y),
        losses.CensoredLoss(1.5): np.mean(abs(s.numpy().clip(min=0) - y.numpy()) ** 1.5) / 1.5,
    }
    for loss, value in expected.items():
        assert float(loss.unsmoothed(s.to(device), y.to(device))) == pytest.approx(float(value))
        assert float(variant(loss, 1e-9, "sum")(s.to(device), y.to(device))) == pytest.approx(50 * float(value))


@every_loss
def test_gradcheck(loss):
    s = torch.cat([torch.randn(20), torch.zeros(2)]).double().requires_grad_()
    target = torch.cat([torch.rand(21), torch.zeros(1)]).double()
    assert torch.autograd.gradcheck(lambda s: variant(loss, 0.4)(s, target), s)


@every_loss
@given(st.floats(0.01, 5), st.floats(0.01, 5), st.sampled_from([0.0, 0.02, 0.3, 1.0, 30.0]))
def test_kappa_and_curvature_are_bounds(loss, mu, other, level):
    s = torch.cat([torch.linspace(-6, 36, 4000), torch.linspace(-0.1, 0.1, 1001)]).double().unique().requires_grad_()
    target = torch.full_like(s, level)
    values = variant(loss, mu)(s, target)
    assert (values - variant(loss, other)(s, target)).abs().max() <= loss.kappa * abs(mu - other) + 1e-9
    assert (values - variant(loss, mu).unsmoothed(s, target)).abs().max() <= loss.kappa * mu + 1e-9
    (slope,) = torch.autograd.grad(values.sum(), s)
    assert (slope.diff() / s.diff()).abs().max() <= loss.curvature(target) / min(mu, losses.largest_mu(loss)) * (
        1 + 1e-6
    )


@every_loss
def test_shapes_are_not_broadcast(loss):
    with pytest.raises(ValueError, match=r"\(3, 1\).*\(3,\)"):
        loss(torch.ones(3, 1), torch.ones(3))


@every_loss
def test_half_precision_with_a_tiny_mu(loss, device):
    s = torch.tensor([0.0, 1.0, 20.0], dtype=torch.half, device=device, requires_grad=True)
    value = variant(loss, 1e-9, "mean").half()(s, torch.ones_like(s))
    value.backward()
    wide = s.detach().double().requires_grad_()
    variant(loss, 1e-9, "mean")(wide, torch.ones_like(wide)).backward()
    assert value.dtype == torch.half
    assert float(value.detach()) == pytest.approx(
        float(loss.unsmoothed(wide.detach(), torch.ones_like(wide))), rel=1e-3
    )
    torch.testing.assert_close(s.grad, wide.grad.half())


@every_loss
def test_one_graph_serves_every_mu(loss):
    torch._dynamo.reset()
    loss, s, y = variant(loss, 1.0), torch.randn(9), torch.rand(9)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    compiled(s, y)
    with torch.compiler.set_stance("fail_on_recompile"):
        for loss.mu in (0.5, 0.01):
            torch.testing.assert_close(compiled(s, y), loss(s, y))
    MuScheduler(SPGE([s.requires_grad_()], 1.0), compiled, mu0=0.25, kappa=1)
    assert loss.mu == 0.25


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (400, 300)])
def test_lipschitz_is_the_spectral_norm(shape, device):
    A = torch.randn(shape, dtype=torch.float64, device=device)
    norm = float(torch.linalg.matrix_norm(A, 2)) ** 2
    assert lipschitz(A, losses.CensoredLoss()) == pytest.approx(1.5 * norm / shape[0], rel=1e-8)
    assert lipschitz(A, losses.LogisticLoss("sum")) == pytest.approx(norm / 4, rel=1e-8)
    with pytest.raises(ValueError, match="target"):
        lipschitz(A, losses.CensoredLoss(2))


LIKELIHOODS = {"poisson": losses.PoissonLoss(), "multinomial": losses.MultinomialLoss(), "cox": losses.CoxLoss()}


def likelihood(kind, rows=20):
    """The loss, a table, its target with ties, and coefficients of zero."""
    A, b = drawn(kind, rows, 6)
    x = torch.zeros((6, 3) if kind == "multinomial" else 6, dtype=torch.float64, requires_grad=True)
    return copy.deepcopy(LIKELIHOODS[kind]), torch.tensor(A), torch.tensor(b.round(1)), x


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_a_likelihood_has_two_true_derivatives_and_compiles(kind):
    loss, A, b, x = likelihood(kind)
    x = torch.randn_like(x).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: loss(A @ x, b), x)
    assert torch.autograd.gradgradcheck(lambda x: loss(A @ x, b), x, torch.ones((), dtype=torch.float64))
    torch.testing.assert_close(torch.compile(loss, backend="eager", fullgraph=True)(A @ x, b), loss(A @ x, b))
    with pytest.raises(ValueError, match="prediction has shape"):
        loss((A @ x)[1:], b)


@pytest.mark.parametrize("kind", LIKELIHOODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_large_scores_never_overflow(kind, dtype, device):
    loss, A, b, x = likelihood(kind)
    score = (1e4 * A @ torch.randn_like(x)).to(device, dtype).requires_grad_()
    value = loss(score, b.to(device, dtype))
    assert value.isfinite() and torch.autograd.grad(value, score)[0].isfinite().all()


def test_a_huge_score_hides_no_other_risk_set():
    score, target = torch.tensor([1e4, 0, 0]), torch.tensor([[1, 1], [2, 1], [3, 1]])
    assert losses.CoxLoss("none")(score, target).tolist() == pytest.approx([0, np.log(2), 0])


def test_whole_times_keep_all_their_digits():
    target = torch.tensor([[2**40, 1], [2**40 + 1, 1]])
    assert losses.CoxLoss("none")(torch.tensor([1.0, 0]), target).tolist() == pytest.approx([np.log1p(np.exp(-1)), 0])


def test_a_target_that_means_nothing_gives_nan():
    assert losses.CoxLoss()(torch.zeros(2), torch.tensor([[1, 1], [2, 2]])).isnan()
    assert losses.MultinomialLoss()(torch.zeros(2, 3), torch.tensor([1, 0.5])).isnan()


@pytest.mark.parametrize("kind", ["multinomial", "cox"])
@given(st.integers(0, 999))
def test_lipschitz_bounds_a_coupled_hessian(kind, seed):
    loss, A, b, x = likelihood(kind)
    x = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(seed)) * (seed % 4)
    hessian = torch.autograd.functional.hessian(lambda x: loss(A @ x, b), x).view(x.numel(), -1)
    assert torch.linalg.matrix_norm(hessian, 2) <= lipschitz(A, loss, b.numpy())


def test_what_has_no_value_is_refused():
    with pytest.raises(ValueError, match="no Lipschitz constant"):
        lipschitz(torch.ones(2, 2), "poisson", torch.ones(2))
    with pytest.raises(ValueError, match="target=None"):
        lipschitz(torch.ones(2, 2), "cox")
    with pytest.raises(ValueError, match="delta=None"):
        losses.HuberLoss()(torch.ones(2), torch.ones(2))


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_spge_and_its_scheduler_reach_a_likelihoods_sparse_minimum(kind):
    loss, A, b, x = likelihood(kind, 150)
    optimizer = SPGE([x], lr=0.03 if kind == "poisson" else 1.0, lam=0.02, v=0.2)
    scheduler = MuScheduler(optimizer, loss, sigma=0.1)

    def closure():
        optimizer.zero_grad()
        loss(A @ x, b).backward()

    for _ in range(150):
        optimizer.step(closure)
        scheduler.step(loss(A @ x, b))
    assert set(TRUTH) == set(x.nonzero()[:, 0].tolist())
    closure()
    assert x.grad[x.abs() > 0.2].abs().max() < 1e-2
