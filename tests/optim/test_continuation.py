"""ContinuationScheduler against planted supports, linear programmes and `solve`."""

import copy
import io

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from sklearn.linear_model import Ridge
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from examples.benchmarks.problems.planted import PLANTED
from examples.benchmarks.tools.counting import counting
from tests.optim.untuned import Run, small_net
from tests.oracles import brute_force, least_squares, piecewise_minimum, planted, support, with_ones
from torch_spge import SPGE, ContinuationScheduler, MuScheduler, losses, param_groups, pruning, solve, stationarity

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("name", ["outliers", "cauchy", "scarce", "correlated", "few-rows"])
@pytest.mark.parametrize("is_told", [True, False])
def test_it_finds_a_planted_support(name, is_told, device):
    problem = PLANTED[name]
    A, b, x = problem.draw(0)
    loss = losses.L1Loss() if problem.loss == "l1" else losses.SquaredLoss()
    run = Run(A, b, loss, dtype=torch.float32, device=device).fit(problem.k if is_told else None)
    assert support(run.x) == support(x)
    assert run.calls <= (600 if is_told else 3000)
    minimum = piecewise_minimum if problem.loss == "l1" else least_squares
    assert run.exact_loss == pytest.approx(minimum(with_ones(A[:, x != 0]), b), rel=5e-4)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(-8, 8), st.sampled_from([losses.L1Loss, losses.SquaredLoss]))
def test_units_and_means_do_not_matter(seed, power, loss):
    (A, b, x), rng = planted(seed=seed), np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3, 3, 40)
    A[:, np.flatnonzero(x == 0)[:2]] = 0, 7.3
    run = Run((A + rng.uniform(-50, 50, 40)) * units, (b + 100) * 10.0**power, loss(), dtype=torch.float32).fit()
    assert support(run.x) == support(x)
    np.testing.assert_allclose(run.x * units / 10.0**power, x, atol=0.05)


def spectra(seed, width):
    """Sixty peaks that overlap, and a noisy mixture of a fifth of them."""
    rng = np.random.default_rng(seed)
    A = np.exp(-(((np.linspace(0, 1, 150)[:, None] - np.linspace(0, 1, 60)) / width) ** 2))
    return A, A @ (rng.random(60) * (rng.random(60) < 0.2)) + rng.normal(0, 0.02, 150)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_coefficient_that_reaches_zero_is_replaced(seed):
    A, b = spectra(seed, 0.2)
    run = Run(A, b, losses.SquaredLoss()).fit(6)
    assert np.count_nonzero(run.x) == 6
    assert run.exact_loss == pytest.approx(least_squares(with_ones(A[:, run.x != 0]), b), rel=1e-2)


@pytest.mark.parametrize("seed", [1, 4])
def test_in_a_box_it_ends_short_only_if_no_column_helps(seed):
    A, b = spectra(seed, 0.05)
    run = Run(A, b, losses.SquaredLoss(), nn.Linear(60, 1, bias=False), bounds=(0, None)).fit(30)
    x, distance = nnls(A, b)
    assert support(run.x) == support(x) and run.exact_loss == pytest.approx(distance**2 / 300, rel=1e-4)


class SoftPinball(losses.SmoothedLoss):
    kappa = 0.5

    def smoothed(self, prediction, target, mu):
        return ((prediction - target).square() + mu**2).sqrt() / 2 - 0.35 * (prediction - target)

    def exact(self, prediction, target):
        return (prediction - target).relu() - 0.85 * (prediction - target)


def survival(score, rng):
    times, ends = rng.exponential(np.exp(-score)), rng.exponential(3, len(score))
    return np.column_stack([np.minimum(times, ends), times < ends])


TARGETS = {
    "quantile": (losses.QuantileLoss(0.9), lambda score, rng: score),
    "own": (SoftPinball(), lambda score, rng: score),
    "huber": (losses.HuberLoss(0.1), lambda score, rng: score + 1e8 * (rng.random(len(score)) < 0.1)),
    "censored": (losses.CensoredLoss(), lambda score, rng: (score - 1).clip(0)),
    "censored, p=2": (losses.CensoredLoss(2), lambda score, rng: 30 * score.clip(0)),
    "poisson": (losses.PoissonLoss(), lambda score, rng: rng.poisson(np.exp(score / 2 + 2))),
    "logistic": (losses.LogisticLoss(), lambda score, rng: score + rng.logistic(size=len(score)) > 0),
    "hinge": (losses.HingeLoss(), lambda score, rng: score + rng.logistic(size=len(score)) > 0),
    "cox": (losses.CoxLoss(), survival),
}


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.parametrize("size", [3, None])
def test_every_loss_reaches_solves_fit(kind, size, device):
    (A, score, x), (loss, target) = planted(250, 30, 3, noise=0.2), TARGETS[kind]
    b = target(score, np.random.default_rng(0)) * 1.0
    run = Run(A + 2, b, copy.deepcopy(loss), device=device).fit(size)
    best = solve(
        A[:, x != 0], b, losses.QuantileLoss(0.85) if kind == "own" else loss, n_nonzero=3, intercept=kind != "cox"
    )
    assert support(run.x) == support(x)
    np.testing.assert_allclose(run.x[x != 0], best.x, rtol=0.05)
    assert run.exact_loss == pytest.approx(best.loss, rel=2e-3)


@pytest.mark.parametrize("size", [3, None])
@pytest.mark.parametrize("loss", [losses.SquaredLoss, losses.MultinomialLoss])
def test_several_outputs_and_classes(loss, size):
    A, x = torch.randn(400, 10), torch.zeros(3, 10)
    x[0, 1], x[1, 4], x[2, 7] = 3, -3, 3
    scores = A @ x.T + torch.tensor([1.0, 0, -1])
    b = scores + torch.randn(400, 3) if loss is losses.SquaredLoss else scores.softmax(1).multinomial(1)[:, 0]
    run = Run(A + 20, b, loss(), nn.Linear(10, 3)).fit(size)
    assert support(run.x) == support(x)
    assert stationarity(run.optimizer, run.closure) < 1e-3


@pytest.mark.parametrize("loss", [losses.L1Loss, losses.SquaredLoss, losses.HingeLoss])
def test_noise_gets_no_column(loss):
    A, b, _ = planted(k=0, noise=1.0)
    assert not Run(A, b > 0 if loss is losses.HingeLoss else b, loss()).fit(None).x.any()


@pytest.mark.parametrize("size", [0, 1, 3, 6, 99])
def test_it_ends_with_the_size_that_is_asked_for(size):
    A, b, _ = planted(60, 8, 4, noise=1.0)
    run = Run(A, b, losses.SquaredLoss()).fit(size)
    assert len(support(run.x)) == min(size, 8)
    assert run.exact_loss == pytest.approx(brute_force(A, b, min(size, 8)), rel=1e-6)
    before = support(run.x)
    run.optimizer.step(run.closure)
    run.scheduler.step()
    assert (support(run.x), run.scheduler.done) == (before, True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [9, None])
@pytest.mark.parametrize("loss", [losses.L1Loss, losses.SquaredLoss])
def test_exact_data_get_no_more_than_they_need(loss, size, dtype):
    A, b, x = planted(noise=0)
    run = Run(A, b + 2, loss(), dtype=dtype).fit(size)
    assert support(run.x) == support(x)
    np.testing.assert_allclose(run.x, x, atol=1e-5 if dtype == torch.float32 else 1e-7)


@pytest.mark.parametrize("size", [None, 4])
def test_signal_that_looks_like_outliers_is_found(size):
    _, _, x = planted(n=60)
    b = 5 * x + np.random.default_rng(0).normal(0, 0.1, 60)
    run = Run(np.eye(90, 60), np.r_[b, b[x == 0][:30]], model=nn.Linear(60, 1, bias=False)).fit(size)
    assert support(run.x) == support(x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shift", [0, 1])
def test_targets_that_are_mostly_tied_reach_solves_fit(dtype, shift):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 40))
    b = shift + np.where(A[:, 0] > 0.5, 2 * A[:, 0] - A[:, 5] + 0.1 * rng.normal(size=200), 0)
    assert Run(A, b, dtype=dtype).fit(2).exact_loss < 1.002 * solve(A, b, n_nonzero=2, intercept=True).loss


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_a_long_way_down_to_the_size_is_not_cut_off(seed):
    A, x = np.tril(np.ones((300, 300))), np.bincount([40, 100, 170, 250], [2, -1, 1.5, -2], 300)
    b = A @ x + 0.02 * np.random.default_rng(seed).normal(size=300)
    assert support(Run(A, b, model=nn.Linear(300, 1, bias=False)).fit(None).x) == support(x)


def test_without_a_size_one_copy_of_a_column_is_enough():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 10))
    b = 2 * A[:, 0] - A[:, 5] + 0.3 * A[:, 9] + 0.1 * rng.normal(size=100)
    x = Run(np.column_stack([A, A[:, 0]]), b, losses.SquaredLoss()).fit(None).x
    assert sorted(x.nonzero()[0] % 10) == [0, 5, 9]


def test_a_box_and_several_groups():
    class Parts(nn.Module):
        def __init__(self):
            super().__init__()
            self.left, self.right, self.known, self.unused = (nn.Parameter(torch.ones(size)) for size in (20, 19, 1, 3))

        def forward(self, A):
            return (A @ torch.cat([self.left, self.right, self.known]))[:, None]

    def groups(model):
        left = {"params": [model.left, model.unused], "bounds": (0, 1.2)}
        return [left, {"params": [model.right], "bounds": (-torch.ones(19), None)}, {"params": [model.known], "lam": 0}]

    A, x = planted()[0], np.zeros(40)
    x[[3, 8, 25, 39]] = 1, 1.5, -1.3, 0.01
    run = Run(A, A @ x, model=Parts(), groups=groups).fit(3)
    assert support(run.weights()) == support(x)
    bounds = [(0, 1.2), (0, 1.2), (-1, None), (None, None)]
    assert run.exact_loss == pytest.approx(piecewise_minimum(A[:, x != 0], A @ x, bounds=bounds), rel=1e-3)
    assert (run.weights()[8], run.weights()[25]) == (1.2, -1)


def test_a_closure_may_weigh_rows_and_add_a_ridge():
    A, b, x = planted(120)
    weights = torch.arange(120.0, dtype=torch.float64) % 3
    b[weights == 0] = 1e3
    run = Run(A, b, losses.SquaredLoss("none"))
    run.extra = lambda values: values @ weights + 5 * run.model.weight.square().sum() / 2
    ridge = Ridge(5).fit(A[:, x != 0], b, weights)
    np.testing.assert_allclose(run.fit().weights()[np.r_[x != 0, True]], [*ridge.coef_, ridge.intercept_], atol=1e-4)


def test_a_link_after_the_layer_starts_from_zero_too():
    A, b, x = planted(150, 60, noise=0.01)
    run = Run(A, 1 / (1 + np.exp(-b)), model=nn.Sequential(nn.Linear(60, 1), nn.Sigmoid())).fit()
    np.testing.assert_allclose(run.model[0].weight.detach()[0], x, atol=0.02)


def test_the_start_does_not_matter_and_its_random_numbers_are_its_own():
    first, second = Run(), Run()
    assert not torch.equal(first.weights(), second.weights())
    nn.init.constant_(second.model.weight, 1e3)
    before = torch.get_rng_state()
    assert torch.equal(first.fit().weights(), second.fit().weights())
    assert torch.equal(torch.get_rng_state(), before)


def test_the_last_phase_is_the_papers_algorithm():
    run = Run(restart=None).schedule()
    while run.scheduler.state_dict()["phase"] != "finish":
        run.train(1)
    saved, group = run.scheduler.state_dict(), run.optimizer.param_groups[0]
    assert group["lam"] / group["v"] > (run.A.abs().mean(0) / saved["scales"][0]).max()  # The paper's condition.
    mus = [run.train(1).loss.mu.item() for _ in range(9)]
    mu0 = saved["last_phase"]["mu0"]
    assert all(mu in (before, mu0 / k**0.9) for k, (before, mu) in enumerate(zip([mu0, *mus], mus, strict=False), 1))
    assert mus[-1] < mu0
    run.loss.mu = mus[-2]
    assert run.scheduler.state_dict()["last_phase"]["value"] == run.closure().item()


@pytest.mark.parametrize(("activation", "size"), [(nn.Tanh, 5), (nn.ReLU, 10), (nn.Tanh, None)])
def test_a_network_keeps_the_inputs_that_matter(activation, size):
    run = small_net(activation, dtype=torch.float32).fit(size)
    assert sum(int(mask.sum()) for mask in pruning.masks(run.model).values()) == (size or 3)
    assert (run.model[0].weight.abs().sum(0) > 0.1).tolist() == [True] * 2 + [False] * 4
    assert run.exact_loss < 0.07  # The noise alone gives 0.04, and a line 0.3.


@pytest.mark.parametrize("size", [3, None])
def test_a_layer_that_a_network_never_calls_keeps_no_weight(size):
    unused = nn.Linear(3, 3).double()
    run = small_net(groups=lambda model: param_groups(nn.ModuleList([model, unused]))).fit(size, max_steps=4000)
    assert not unused.weight.any()
    assert run.exact_loss < 0.07


def test_a_network_that_is_cut_in_two_warns():
    with pytest.warns(RuntimeWarning, match="all rows one prediction.*n_nonzero=1") as said:
        small_net().fit(1)
    assert said[0].filename.endswith("untuned.py")


@pytest.mark.parametrize("steps", [5, 45, 105])
def test_running_out_of_steps_warns_and_keeps_the_size(steps):
    with pytest.warns(RuntimeWarning, match=f"max_steps={steps}"):
        run = Run(*planted(k=20)[:2]).fit(max_steps=steps)
    assert run.optimizer.param_groups[0]["steps"] == steps
    assert len(support(run.x)) <= 4


@pytest.mark.parametrize(("make", "size", "steps"), [(Run, 4, None), (Run, None, 120), (small_net, 5, 60)])
def test_a_run_that_is_saved_and_loaded_again_and_again_is_the_same(make, size, steps):
    whole, run = make().schedule(size).train(steps), make().schedule(size)
    for turn in range(whole.optimizer.param_groups[0]["steps"]):
        run.optimizer.step(run.closure)
        if turn % 2:
            run.scheduler.step()
        if turn % 9 == 0:
            torch.save(run.state(), file := io.BytesIO())
            state, run = torch.load(io.BytesIO(file.getvalue()), weights_only=True), make()
            for name in ("model", "optimizer"):
                getattr(run, name).load_state_dict(state[name])
            run.schedule(1).scheduler.load_state_dict(state["scheduler"])
        run.scheduler.step()  # It does nothing if it has seen this step.
    assert torch.equal(run.weights(), whole.weights())
    assert run.scheduler.done == whole.scheduler.done


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_copy_and_a_distributed_checkpoint_go_on_alike(tmp_path):
    def state(run):
        model, optimizer = get_state_dict(run.model, run.optimizer)
        return {"model": model, "optimizer": optimizer, "scheduler": run.scheduler.state_dict()}

    first, second = Run().schedule().train(25), Run().schedule()
    checkpoint.save(state(first), checkpoint_id=tmp_path)
    checkpoint.load(saved := state(second), checkpoint_id=tmp_path)
    set_state_dict(second.model, second.optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])
    second.scheduler.load_state_dict(saved["scheduler"])
    runs = first, second, copy.deepcopy(first)
    assert len({tuple(run.train().weights().tolist()) for run in runs}) == 1


def test_a_closure_that_raises_anywhere_loses_nothing():
    whole, run = Run().fit(), Run().schedule()
    closure, failed = run.closure, set()

    def failing():
        if run.calls % 11 == 10 and (steps := run.optimizer.param_groups[0]["steps"]) not in failed:
            failed.add(steps)
            raise KeyboardInterrupt
        return closure()

    run.closure = run.scheduler._observer.closure = failing
    while not run.scheduler.done:
        for call in (lambda: run.optimizer.step(failing), run.scheduler.step):
            before = run.weights()
            try:
                call()
            except KeyboardInterrupt:
                assert torch.equal(run.weights(), before)
                call()
    assert len(failed) > 10
    assert torch.equal(run.weights(), whole.weights())


def test_a_users_own_calls_of_the_loss_are_untouched():
    run = Run().schedule().train(25)
    value = run.loss(torch.full((3,), 1e3, requires_grad=True), torch.zeros(3))
    assert value.item() == 1e3
    assert torch.equal(run.train().weights(), Run().fit().weights())


def test_it_waits_about_once_a_step():
    run = Run()
    with counting() as counts:
        run.fit()
    assert support(run.x) == support(run.truth)
    assert counts.reads < 1.8 * run.optimizer.param_groups[0]["steps"]


def test_it_names_the_device_of_every_tensor(device):
    linear, net = Run(device=device, bounds=(-torch.tensor(9.0), None)), small_net(device=device)
    with torch.device("meta"):
        linear.fit(None)
        net.schedule(5).train(20)
    assert support(linear.x) == support(linear.truth)
    torch.testing.assert_close(net.weights(), small_net().schedule(5).train(20).weights())


def assert_the_cpus_steps(device, dtype, atol):
    here, there = (
        Run(dtype=dtype, device=own, bounds=(-torch.tensor(9.0), None)).schedule() for own in ("cpu", device)
    )
    torch.testing.assert_close(there.train(21).weights(), here.train(21).weights(), atol=atol, rtol=0)
    assert here.x.any()


def test_a_second_device_gives_the_cpus_result(second_device):
    assert_the_cpus_steps(second_device, torch.float64, 1e-6)


def test_a_device_that_rounds_as_the_cpu_does_gives_it_in_float32(lazy):
    # The first stage converges to rounding, which then decides the lengths of the steps. So a GPU takes others.
    assert_the_cpus_steps(lazy, torch.float32, 1e-3)


def twice(run):
    run.extra = lambda value: value + run.loss(run.model(run.A)[:, 0], run.b)


REFUSALS = {
    "needs SPGE's line search, got lr=0.1": lambda: Run(lr=0.1).schedule(),
    "n_nonzero must be an integer": lambda: Run().schedule(0.5),
    "tol must be": lambda: Run().schedule(tol=0),
    "max_steps must be": lambda: Run().schedule(max_steps=0),
    "process_group must be": lambda: Run().schedule(process_group="world"),
    "SquaredLoss for MSELoss": lambda: Run(loss=nn.MSELoss()).schedule(),
    "closure must be a function": lambda: ContinuationScheduler(Run().optimizer, losses.L1Loss(), None),
    "no parameter to make sparse": lambda: Run(
        groups=lambda m: [{"params": m.parameters(), "sparse": False}]
    ).schedule(),
    "one momentum": lambda: Run(
        groups=lambda m: [{"params": [m.weight], "momentum": 0}, {"params": [m.bias]}]
    ).schedule(),
    "two classes, as 0/1.*got 2.0 at row 1": lambda: Run(np.eye(2), [1, 2], losses.LogisticLoss()).schedule(),
    "two classes, as 0/1.*got 0.5 at row 0": lambda: Run(np.eye(2), [0.5, 1], losses.HingeLoss()).schedule(),
    "not be negative with the Poisson": lambda: Run(np.eye(2), [1, -2], losses.PoissonLoss()).schedule(),
    "not be negative with the censored": lambda: Run(np.eye(2), [1, -2], losses.CensoredLoss()).schedule(),
    "must be a tensor, got ndarray": lambda: (setattr(run := Run(), "b", run.b.numpy()), run.schedule()),
    "taken 50 steps.*followed 0": lambda: [
        run.optimizer.step(run.closure) for run in [Run().schedule()] for _ in range(51)
    ],
    "taken 0 steps.*followed 3": lambda: (
        (run := Run().schedule()).scheduler.load_state_dict(Run().schedule().train(3).scheduler.state_dict()),
        run.train(),
    ),
    "calls the loss 2 times": lambda: (twice(run := Run()), run.schedule()),
    "negative or all zero": lambda: Run(extra=torch.neg).fit(),
    "initialise them at random": lambda: (
        pruning.apply_masks(
            (run := small_net()).model, {name: ~mask for name, mask in pruning.masks(run.model).items()}
        ),
        run.schedule(),
    ),
    "after adding or freezing": lambda: ((run := Run().schedule()).model.bias.requires_grad_(False), run.train()),
    "of the model that saved it": lambda: (
        Run().schedule().scheduler.load_state_dict(small_net().schedule().scheduler.state_dict())
    ),
    "no ContinuationScheduler saved it": lambda: (
        (run := Run()).schedule().scheduler.load_state_dict(MuScheduler(run.optimizer, run.loss).state_dict())
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_it_cannot_do_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


def test_autocast_is_refused():
    with torch.autocast("cpu", torch.bfloat16), pytest.raises(ValueError, match="turn autocast off"):
        Run(dtype=torch.float32).schedule()


def on_ddp(size):
    A, b, _ = planted(120)
    b[:12] += 100
    rows = slice(50, None) if dist.get_rank() else slice(50)
    share = 2 * len(b[rows]) / 120  # DDP takes the mean of the ranks' values.
    model = DistributedDataParallel(nn.Linear(40, 1).double(), gradient_as_bucket_view=True)
    run = Run(A[rows] * np.logspace(-2, 2, 40) + 1, b[rows], model=model, extra=lambda value: value * share)
    return run.fit(size, process_group=dist.group.WORLD).weights().tolist()


@pytest.mark.parametrize("size", [4, None])
def test_two_ranks_find_the_fit_of_all_rows(both, size):
    (A, b, x), (first, second) = planted(120), both(on_ddp, size)
    b[:12] += 100
    assert first == second
    assert support(first[:-1]) == support(x)
    found = np.abs(with_ones(A * np.logspace(-2, 2, 40) + 1) @ first - b).mean()
    assert found == pytest.approx(piecewise_minimum(with_ones(A[:, x != 0]), b), rel=1e-4)


def on_refused():
    run = Run(model=DistributedDataParallel(nn.Linear(40, 1).double()))
    for call in (run.schedule, lambda: run.optimizer.step(run.closure)):
        with pytest.raises(ValueError, match=r"under DDP.*process_group=None"):
            call()
    sharded = fully_shard(nn.Linear(4, 2), mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(ValueError, match="cannot step sharded"):
        SPGE(sharded.parameters()).step(run.closure)
    return True


def test_ddp_without_a_group_and_shards_are_refused(both):
    assert both(on_refused) == [True, True]
