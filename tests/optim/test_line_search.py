"""SPGE with lr=None, the closures that it refuses, and what a hand-tuned run is warned of."""

import copy
import io
import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso
from torch import nn

from examples.benchmarks.tools.counting import counting
from tests.optim.rig import Rig
from tests.optim.untuned import Run
from tests.oracles import least_squares, planted, support, with_ones
from torch_spge import SPGE, MuScheduler, losses, param_groups, stationarity


@given(st.integers(0, 99), st.integers(-8, 8), st.sampled_from([torch.float32, torch.float64]))
def test_it_finds_least_squares_in_any_units(seed, power, dtype):
    A, b, _ = planted(40, 5, 3, noise=1.0, seed=seed)
    run = Run(A * 10.0**power, b, losses.SquaredLoss(), nn.Linear(5, 1, bias=False), dtype)
    nn.init.zeros_(run.model.weight)
    for _ in range(40):
        run.optimizer.step(run.closure)
    assert run.exact_loss == pytest.approx(least_squares(A, b), rel=1e-5)


def test_below_v_it_is_the_lasso(device):
    A, b, _ = planted(noise=1.0)
    run = Run(A, b, losses.SquaredLoss(), device=device, lam=20.0, v=100.0)
    for _ in range(120):
        run.optimizer.step(run.closure)
    lasso = Lasso(0.2, tol=1e-12).fit(A, b)
    np.testing.assert_allclose(run.weights(), [*lasso.coef_, lasso.intercept_], atol=1e-6)
    assert support(run.x) == support(lasso.coef_)
    assert stationarity(run.optimizer, run.closure) < 1e-6


def test_a_step_is_the_papers_with_the_length_that_was_found():
    searched, fixed = (Rig("SPGE", dtype=torch.float64, lr=lr, restart=9, bounds=(-0.3, 0.4)) for lr in (None, 1.0))
    for _ in range(30):
        searched.optimizer.step(searched.closure)
        searched.scheduler.step()
        fixed.optimizer.param_groups[0]["lr"] = searched.optimizer.param_groups[0]["last_lr"]
        fixed.train(1)
        assert (searched.scheduler.mu, searched.scheduler.merit) == pytest.approx(
            (fixed.scheduler.mu, fixed.scheduler.merit)
        )
    torch.testing.assert_close(searched.weights(), fixed.weights())
    assert searched.scheduler.mu < 0.1


def test_without_momentum_the_objective_never_rises():
    rig, objectives = Rig("SPGE", dtype=torch.float64, lr=None, momentum=0), []
    for _ in range(50):
        rig.optimizer.step(rig.closure)
        objectives.append(rig.closure().item() + 1e-3 * (rig.weights().abs() / 0.1).clamp(max=1).sum().item())
    assert np.diff(objectives).max() <= 1e-12 < objectives[0] - objectives[-1]


@pytest.mark.parametrize("overflow", [math.inf, math.nan])
def test_an_overflow_only_shortens_the_step(overflow):
    x, seen = torch.zeros(1, requires_grad=True), []
    optimizer = SPGE([x])

    def closure():
        seen.append(x.item())
        value = (x.exp() - 1000 * x).sum() * (1 if x < 6.91 else overflow)  # Just past the minimum.
        value.backward()
        return value

    for _ in range(60):
        optimizer.step(closure)
    assert max(seen) > 7
    assert x.item() == pytest.approx(math.log(1000), abs=1e-4)


def test_a_constant_that_takes_the_values_digits_does_not_blind_it():
    run = Run(loss=losses.SquaredLoss(), dtype=torch.float32, extra=lambda value: value + 1e7)
    for _ in range(80):
        run.optimizer.step(run.closure)
    assert run.exact_loss == pytest.approx(least_squares(with_ones(run.A.numpy()), run.b.numpy()), rel=1e-3)


def test_resuming_is_bit_exact_even_before_the_schedulers_step():
    whole, file = Rig("SPGE", lr=None).train(5), io.BytesIO()
    whole.optimizer.step(whole.closure)
    torch.save(whole.state(), file)
    resumed = Rig("SPGE").load(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for rig in (whole, resumed):
        rig.scheduler.step()
    assert torch.equal(resumed.train(9).weights(), whole.train(9).weights())


def test_it_waits_about_once_a_step_and_the_scheduler_never():
    rig = Rig("SPGE", lr=None).train(2)
    with counting() as stepping:
        for _ in range(40):
            rig.optimizer.step(rig.closure)
    with counting() as scheduling:
        rig.scheduler.step()
    assert 40 <= stepping.reads <= 56
    assert scheduling.reads == 0


def faulty(run, fault):
    counter, dropout = itertools.count(), nn.Dropout(0.1)

    def closure():
        run.optimizer.zero_grad()
        rows = slice(next(counter) % 2, None, 2) if fault == "batches" else slice(None)
        inputs = dropout(run.A) if fault == "dropout" else run.A * (math.nan if fault == "nan" else 1)
        value = (losses.L1Loss() if fault == "other loss" else run.loss)(run.model(inputs[rows])[:, 0], run.b[rows])
        if fault != "no backward":
            value.backward()
        return None if fault == "none" else value

    return closure


FAULTS = {
    "none": "returned None.*return the loss",
    "nan": "gave the value nan.*check the data",
    "other loss": "never calls the scheduler's loss.*call that same object",
    "no backward": "left no gradients.*backward",
    "dropout": r"not repeatable.*model\.eval",
    "batches": "not repeatable.*average=0.99",
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("caller", ["line search", "constructor", "first step"])
def test_a_faulty_closure_is_refused_and_nothing_changes(fault, caller):
    run = Run()
    run.closure()
    if caller == "first step":
        run.schedule()
    elif caller == "line search":
        MuScheduler(run.optimizer, run.loss)
    before, gradient, state = run.weights(), run.model.weight.grad, copy.deepcopy(run.optimizer.state_dict())
    good, run.closure = run.closure, faulty(run, fault)
    with pytest.raises(ValueError, match=FAULTS[fault]):
        run.schedule() if caller == "constructor" else run.optimizer.step(run.closure)
    assert torch.equal(run.weights(), before)
    assert run.model.weight.grad is gradient
    assert run.optimizer.state_dict() == state
    assert not run.loss._forward_pre_hooks
    if caller == "first step":
        run.closure = good
        assert torch.equal(run.train(12).weights(), Run().schedule().train(12).weights())


@pytest.mark.parametrize("scheduled", [False, True])
def test_a_loop_over_mini_batches_is_refused_at_its_second_batch(scheduled):
    run = Run()
    first, second = zip(run.A.chunk(2), run.b.chunk(2), strict=True)
    run.A, run.b = first
    run.schedule().train(1) if scheduled else run.optimizer.step(run.closure)
    (run.A, run.b), before = second, run.weights()
    with pytest.raises(ValueError, match="not repeatable"):
        run.optimizer.step(run.closure)
    assert torch.equal(run.weights(), before)


def test_a_value_that_the_gradients_do_not_belong_to_is_refused():
    run = Run(loss=losses.SquaredLoss())
    with pytest.raises(ValueError, match="very value that backward"):
        run.optimizer.step(lambda: run.closure() / 100)


def test_what_a_line_search_cannot_do_is_refused():
    run = Run()
    with pytest.raises(ValueError, match="lr=None needs a closure"):
        run.optimizer.step()
    with pytest.raises(ValueError, match=r"average=0\.9 is for mini-batches"):
        Run(average=0.9)
    with pytest.raises(ValueError, match=r"got torch\.bfloat16"):
        (half := Run(dtype=torch.bfloat16)).optimizer.step(half.closure)
    run.optimizer.param_groups[1]["lr"] = 0.1
    with pytest.raises(ValueError, match=r"lr=0\.1 beside lr=None"):
        run.optimizer.step(run.closure)
    with pytest.raises(ValueError, match=r"value is required with lr=0\.2"):
        Rig("SPGE").scheduler.step()


def test_frozen_unused_and_resting_parameters_stay():
    frozen, unused, resting, moving = (torch.ones(1, requires_grad=place > 0) for place in range(4))
    optimizer = SPGE([{"params": [frozen, unused, moving]}, {"params": [resting], "lr": 0}], lam=1e-3, v=5.0)
    for _ in range(20):
        optimizer.step(lambda: ((value := (frozen + resting + moving).square().sum()).backward(), value.item())[1])
    assert torch.cat([frozen, unused, resting, moving]).tolist() == [1, 1, 1, pytest.approx(-2, abs=1e-3)]


@pytest.mark.parametrize("lr", [0.1, None])
def test_a_dense_group_has_its_box_and_no_penalty(lr):
    def weights(groups):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(40, 4), nn.LayerNorm(4), nn.Tanh(), nn.Linear(4, 1))
        run = Run(model=model, groups=groups, lr=lr, lam=0.03, v=0.3, bounds=(-0.9, 0.9))
        scheduler = MuScheduler(run.optimizer, run.loss)
        for _ in range(60):
            run.optimizer.step(run.closure)
            scheduler.step(run.closure())
        assert model[3].weight.all() and not model[0].weight.all()
        assert run.weights().abs().max() == 0.9
        return run.weights().tolist(), scheduler.merit

    def by_lam(model):
        return [{"params": group["params"], "lam": 0.03 * group["sparse"]} for group in param_groups(model, ["3"])]

    assert weights(lambda model: param_groups(model, ["3"])) == weights(by_lam)
    SPGE(
        [{"params": [torch.ones(1, requires_grad=True)], "sparse": False}], lr, lam=1.0, bounds=(1, 2)
    )  # It needs no v.


def test_a_zero_steps_by_the_running_mean_and_any_other_entry_by_its_gradient():
    x = torch.tensor([0.0, 0.0, 2.0], requires_grad=True)
    optimizer = SPGE([x], 1.0, lam=1.0, v=1.0, momentum=0, average=0.75)
    for gradient in ([3.0, 3.0, 0.5], [-3.0, 3.0, -1.0]):
        x.grad = torch.tensor(gradient)
        optimizer.step()
    assert x.tolist() == [0, 1 - (0.75 * 0.75 + 0.25 * 3), 2.5]


def test_the_running_mean_keeps_a_noisy_run_sparse_and_is_saved():
    def train(run, steps):
        for step in steps:
            rows = torch.randint(80, (4,), generator=torch.Generator().manual_seed(step))
            run.optimizer.zero_grad()
            run.loss(run.model(run.A[rows])[:, 0], run.b[rows]).backward()
            run.optimizer.step()
        return run

    A, b, x = planted(noise=0.5)
    options = {"lr": 0.02, "lam": 0.1, "v": 0.5, "momentum": 0}
    plain, averaged, resumed = (Run(A, b, losses.SquaredLoss(), average=decay, **options) for decay in (0, 0.99, 0))
    resumed.model.load_state_dict(train(averaged, range(400)).model.state_dict())
    resumed.optimizer.load_state_dict(averaged.optimizer.state_dict())
    assert torch.equal(train(resumed, range(400, 600)).weights(), train(averaged, range(400, 600)).weights())
    assert support(averaged.x) == support(x)
    assert len(support(train(plain, range(600)).x)) > 10
    assert "average" not in plain.optimizer.state_dict()["param_groups"][0]  # Older checkpoints have no such key.


def hand_tuned(run, **schedule):
    scheduler = MuScheduler(run.optimizer, run.loss, **schedule)
    for _ in range(200):
        run.optimizer.step(run.closure)
        scheduler.step(run.closure())
    return run


@pytest.mark.parametrize(
    ("lam", "v", "message"),
    [(5.0, 0.5, "every penalised weight is zero.*lower lam"), (1e-3, 0.5, "stuck below v.*raise lam")],
)
def test_a_run_that_ends_empty_or_stuck_warns_once(lam, v, message):
    with pytest.warns(RuntimeWarning, match=message) as said:
        hand_tuned(Run(lr=0.3, lam=lam, v=v), mu_min=0.02)
    assert [warning.filename for warning in said] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lr", [0.3, None])
@pytest.mark.parametrize("loss", [losses.L1Loss, losses.SquaredLoss])
def test_a_hand_tuned_run_that_is_right_does_not_warn(loss, lr):
    run = hand_tuned(Run(loss=loss(), lr=lr, lam=0.15, v=0.5), mu_min=0.02)
    assert support(run.x) == support(run.truth)


def test_a_smooth_loss_that_the_scheduler_stalls_warns_before_it_is_done():
    pixels, digits = load_digits(return_X_y=True)
    model = nn.Sequential(nn.Linear(64, 8), nn.ReLU(), nn.Linear(8, 10))
    run = Run(pixels[:200] / 16, digits[:200], losses.MultinomialLoss(), model, lr=0.1, lam=0.002, v=0.3)
    with pytest.warns(RuntimeWarning, match="only shortens its steps.*leave the scheduler out"):
        hand_tuned(run)
