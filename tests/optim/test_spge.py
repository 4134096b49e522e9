"""SPGE and MuScheduler against the paper."""

import itertools
import math

import numpy as np
import pytest
import torch

from tests.oracles import planted
from torch_spge import SPGE, MuScheduler, lipschitz, losses, stationarity

A, b, truth = planted(30, 12, 3)
L = float(np.linalg.norm(A, 2) ** 2 / 30)


def reference(momentum="fista", period=None, mu0=1.0, sigma=0.9, alpha=1.0, steps=120):
    """The paper's Algorithm 1 in plain NumPy, for the l1 loss in the box [-1.5, 2]. Yields x, mu and the merit."""
    lam, v, kappa = 0.02, 0.2, 0.5

    def weights(t, mu_before, mu_now):
        t_next = (1 + math.sqrt(1 + 4 * mu_before / mu_now * t**2)) / 2
        beta = (t - 1) / t_next if momentum == "fista" else momentum * (t != 1)
        ratio = mu_now / mu_before
        return min(beta, math.sqrt((1 - 1e-4 * ratio) * ratio)), t_next

    def merit(k, t, mu_next):
        r = abs(A @ x[k + 1] - b)
        loss = np.where(r > mu[k], r, r**2 / (2 * mu[k]) + mu[k] / 2).mean()
        tau = L / 4 * (1 / mu[k] + weights(t, mu[k], mu_next)[0] ** 2 / mu_next)
        return (
            loss + lam * np.minimum(abs(x[k + 1]) / v, 1).sum() + tau * ((x[k + 1] - x[k]) ** 2).sum() + kappa * mu[k]
        )

    x, mu = dict.fromkeys((-1, 0), np.full(12, 0.5)), dict.fromkeys((-1, 0), mu0)
    t, last_merit = 1.0, math.inf
    for k in range(steps):
        beta, t = weights(t, mu[k - 1], mu[k])
        y = x[k] + beta * (x[k] - x[k - 1])
        h = lam * mu[k] / (L * v)
        w = y - mu[k] / L * A.T @ np.clip((A @ y - b) / mu[k], -1, 1) / 30 + h * np.sign(x[k]) * (abs(x[k]) >= v)
        x[k + 1] = np.clip(np.sign(w) * np.maximum(abs(w) - h, 0), -1.5, 2)
        if period and (k + 1) % period == 0:
            t = 1.0
        fell = merit(k, t, mu[k]) - last_merit <= -alpha * mu[k] ** 2
        mu[k + 1] = mu[k] if fell else mu0 / (k + 1) ** sigma
        last_merit = merit(k, t, mu[k + 1])
        yield x[k + 1], mu[k + 1], last_merit


class Run:
    def __init__(self, loss=None, device="cpu", schedule=(), **options):
        self.loss = loss or losses.L1Loss()
        self.A, self.b = torch.tensor(A, device=device), torch.tensor(b, device=device)
        self.x = torch.full((12,), 0.5, dtype=torch.float64, device=device, requires_grad=True)
        options = {"lam": 0.02, "v": 0.2, "bounds": (-1.5, 2)} | options
        self.optimizer = SPGE([self.x], 1 / lipschitz(A, self.loss), **options)
        self.scheduler = MuScheduler(self.optimizer, self.loss, **dict(schedule))

    def closure(self):
        self.optimizer.zero_grad()
        value = self.loss(self.A @ self.x, self.b)
        value.backward()
        return value

    def step(self):
        self.optimizer.step(self.closure)
        self.scheduler.step(self.loss(self.A @ self.x, self.b))
        return self.scheduler.merit

    def follow(self, expected):
        for x, mu, merit in expected:
            assert self.step() == pytest.approx(merit, abs=1e-10)
            assert self.scheduler.mu == float(self.loss.mu) == self.optimizer.param_groups[0]["mu"] == pytest.approx(mu)
            np.testing.assert_allclose(self.x.detach().cpu(), x, atol=1e-10)


@pytest.mark.parametrize(("momentum", "period"), [("fista", None), ("fista", 7), (0.99, None), (0.6, 5), (0, None)])
def test_it_follows_the_algorithm(momentum, period, device):
    Run(device=device, momentum=momentum, restart=period).follow(reference(momentum, period))


@pytest.mark.parametrize("mu0", [0.1, 2.0, 50.0])
@pytest.mark.parametrize("sigma", [0.5, 0.9])
@pytest.mark.parametrize("alpha", [1e-3, 1.0])
def test_it_follows_the_algorithm_under_any_schedule(mu0, sigma, alpha):
    schedule = {"mu0": mu0, "sigma": sigma, "alpha": alpha}
    Run(restart=None, schedule=schedule).follow(reference(**schedule))


@pytest.mark.parametrize("saved_after", [0, 1, 9])
@pytest.mark.parametrize("order", [("optimizer", "scheduler"), ("scheduler", "optimizer")])
def test_a_resumed_run_follows_the_algorithm(saved_after, order):
    first, second, expected = Run(restart=None, schedule={"mu0": 2.0}), Run(), reference(mu0=2.0, steps=30)
    first.follow(itertools.islice(expected, saved_after))
    second.x.data.copy_(first.x)
    for name in order:
        getattr(second, name).load_state_dict(getattr(first, name).state_dict())
    second.follow(expected)


@pytest.mark.parametrize("restart", ["adaptive", 9, None])
@pytest.mark.parametrize("loss", [losses.L1Loss, losses.HingeLoss, losses.SquaredLoss, losses.LogisticLoss])
def test_the_merit_never_rises(loss, restart):
    run = Run(loss(), restart=restart)
    assert np.diff([run.step() for _ in range(150)]).max() <= 1e-12


def test_it_ends_above_v_with_a_small_residual():
    slope = np.abs(A).mean(0).max()  # L_f, entry by entry.
    run = Run(lam=0.11 * slope, v=0.1)
    first = stationarity(run.optimizer, run.closure)
    while not run.scheduler.done:
        run.step()
    assert 0 < run.x.count_nonzero() < 12
    assert ((run.x == 0) | (run.x.abs() >= 0.1)).all()
    before, gradient = run.x.clone(), run.x.grad
    assert stationarity(run.optimizer, run.closure) < first / 100
    assert torch.equal(run.x, before)
    assert run.x.grad is gradient


def test_the_adaptive_restart_fires_when_momentum_overshoots():
    runs = [Run(losses.SquaredLoss(), lam=0, bounds=None, restart=restart) for restart in ("adaptive", None)]
    for _ in range(80):
        for run in runs:
            run.optimizer.step(run.closure)
    assert [run.optimizer.param_groups[0]["restarts"] > 0 for run in runs] == [True, False]
    assert stationarity(runs[0].optimizer, runs[0].closure) < stationarity(runs[1].optimizer, runs[1].closure) / 10


def test_without_a_closure_the_gradient_is_at_x():
    x = torch.ones(1, requires_grad=True)
    optimizer = SPGE([x], 0.25, momentum=0.5, restart=None)
    for _ in range(2):
        x.grad = x.detach().clone()
        optimizer.step()
    assert x.item() == 0.75 + 0.5 * (0.75 - 1) - 0.25 * 0.75


def test_groups_have_their_own_penalty_and_box():
    params = [torch.full((2,), 0.05, requires_grad=True) for _ in range(3)]
    groups = [{"lam": 1.0, "v": 0.1}, {"bounds": (torch.tensor([1.0, 2.0]), None)}, {}]
    optimizer = SPGE([group | {"params": [param]} for group, param in zip(groups, params, strict=True)], 0.5)
    optimizer.step(lambda: (0 * sum(params).sum()).backward())
    torch.testing.assert_close(torch.stack(params), torch.tensor([[0, 0], [1, 2], [0.05, 0.05]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"v": None}, "v is required"),
        ({"lam": -1}, "lam"),
        ({"momentum": "nesterov"}, "momentum"),
        ({"restart": 0}, "restart"),
        ({"bounds": (1, 2)}, "hold 0"),
        ({"bounds": (torch.zeros(5), 1)}, "broadcast"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Run(**options)


def test_the_scheduler_refuses_what_would_go_wrong():
    run = Run()
    with pytest.raises(ValueError, match="mu0=2"):
        MuScheduler(run.optimizer, losses.SquaredLoss(), mu0=2)
    with pytest.raises(ValueError, match="kappa"):
        MuScheduler(run.optimizer, losses.L1Loss("sum"))
    run.step()
    before = run.scheduler.state_dict()
    with pytest.raises(ValueError, match="lower lr"):
        run.scheduler.step(math.nan)
    run.scheduler.step(5.0)  # The optimizer took no step.
    assert run.scheduler.state_dict() == before
