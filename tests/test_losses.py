import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import hinge_loss, log_loss, mean_pinball_loss

from torch_spge import SPGE, MuScheduler, lipschitz, losses

ALL = [
    losses.L1Loss(),
    losses.QuantileLoss(0.2),
    losses.HingeLoss(),
    losses.SquaredLoss(),
    losses.LogisticLoss(),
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
