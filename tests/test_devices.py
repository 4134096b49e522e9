"""What can be shown of a GPU without one: a second device, a device with no values, and counts of host reads."""

import warnings
from math import inf, nan

import pytest
import torch

from examples.benchmarks.tools.counting import counting
from tests.optim.rig import Rig
from tests.oracles import planted, support
from torch_spge import lipschitz, losses, pruning, solve, solve_cv, solve_path
from torch_spge._core.devices import medians
from torch_spge.regression._families.registry import as_loss
from torch_spge.regression._search.working_set import WorkingSet

SETTINGS = [
    ("SPGE", {}, {"bounds": (torch.tensor(-0.2), 0.3)}),
    ("AdaSPGE", {}, {"bounds": (torch.tensor(-0.2), 0.3)}),
    ("AdaSPGE", {"scope": "layer", "target": 0.75}, {}),
    *(("AdaSPGE", {}, {"pattern": pattern}) for pattern in ("2:4", "rows", "columns")),
]
every_setting = pytest.mark.parametrize(("kind", "schedule", "options"), SETTINGS, ids=str)


@every_setting
def test_a_second_device_gives_the_cpus_result(kind, schedule, options, second_device):
    schedule = schedule | ({"total_steps": 5} if kind == "AdaSPGE" else {})
    there = Rig(kind, second_device, schedule=schedule, **options)
    for _ in range(4):
        there.train(1)
        if second_device.type == "lazy":
            torch._lazy.mark_step()
    here = Rig(kind, schedule=schedule, **options).train(4)
    torch.testing.assert_close(there.weights(), here.weights())
    assert (there.weights() == 0).equal(here.weights() == 0)


@every_setting
def test_steps_run_where_no_value_can_be_read(kind, schedule, options):
    rig = Rig(kind, "meta", schedule=schedule, **options, **({"restart": 3} if kind == "SPGE" else {}))
    for _ in range(10):
        rig.optimizer.step(rig.closure)
        if kind == "AdaSPGE":
            rig.scheduler.step()
    assert {
        value.device.type
        for state in rig.optimizer.state.values()
        for value in state.values()
        if torch.is_tensor(value)
    } == {"meta"}


@every_setting
def test_host_reads(kind, schedule, options):
    rig, allowed = Rig(kind, schedule=schedule, **options), int(kind == "SPGE")
    for step in range(12):
        with counting() as stepping:
            rig.optimizer.step(rig.closure)
        with counting() as scheduling:
            rig.schedule()
        assert (stepping.reads, scheduling.reads) == (
            allowed * (rig.optimizer.param_groups[0].get("beta", 0) > 0),
            allowed,
        ), step
    torch.testing.assert_close(rig.weights(), Rig(kind, schedule=schedule, **options).train(12).weights())


@every_setting
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
def test_cuda_itself_reports_no_more_waits(kind, schedule, options):
    rig = Rig(kind, "cuda", schedule=schedule, **options).train(1)
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            rig.train(11)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    waits = sum("called a synchronizing" in str(own.message) for own in caught)
    assert 11 <= waits <= 22 if kind == "SPGE" else waits == 0


@pytest.mark.parametrize("loss", ["l1", "squared", "censored", "logistic"])
def test_the_solvers_inner_loop_reads_nothing(loss, monkeypatch):
    steps, seen = WorkingSet.steps, []

    def counted(self, state, count, *rest):
        with counting() as counts:
            iterate = steps(self, state, count, *rest)
        seen.append((count, counts.reads))
        return iterate

    monkeypatch.setattr(WorkingSet, "steps", counted)
    A, b, _ = planted()
    solve(A, b > 0 if loss == "logistic" else b.clip(0), loss, n_nonzero=4, bounds=(-3, 3))
    assert set(seen) == {(10, 0)}


@pytest.mark.parametrize(("k", "allowed"), [(10, 150), (None, 400)])
def test_a_solve_in_doubt_seldom_waits_for_the_device(k, allowed):
    A, b, _ = planted(100, 300, 100)
    with counting() as counts:
        solve(A + 2 * A.mean(1, keepdims=True), b, "squared", n_nonzero=k, intercept=True)
    assert counts.reads <= allowed


@pytest.mark.parametrize("loss", ["l1", "squared", "censored", "logistic", "hinge", losses.CensoredLoss(2)], ids=str)
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_csr])
def test_solve_names_the_device_of_every_tensor(loss, layout, device):
    A, b, x = (torch.tensor(array, device=device) for array in planted(200, 60, 2))
    b = {"l1": b, "squared": b, "logistic": b > 0, "hinge": b > 0}.get(loss, b.relu())
    A = A.float() if layout == torch.strided else A.float().to_sparse_csr()
    weights = torch.ones_like(b, dtype=torch.float)
    with torch.device("meta"):
        fit = solve(A, b, loss, intercept=True, sample_weight=weights, bounds=(-20, [20] * 60))
        path = solve_path(A, b, loss, n_nonzero=[2], groups=[j // 2 for j in range(60)], keep=[0], x0=x)
        prediction, constant = fit.predict(A), lipschitz(A, loss, b)
    assert set(fit.support.tolist()) == set(support(x.cpu())) <= set(path[0].support.tolist())
    assert {(t.device, t.dtype) for t in (fit.x, prediction)} == {(A.device, torch.float32)}
    norm = float(torch.linalg.matrix_norm(A.to_dense(), 2))
    assert constant == pytest.approx(as_loss(loss).curvature(b.double()) * norm**2 / len(b), rel=2e-3)


@pytest.mark.parametrize("loss", ["l1", "squared", "logistic"])
@pytest.mark.parametrize(
    "options", [{}, {"ridge": 0.1, "n_nonzero": 3}, {"groups": [j // 2 for j in range(20)], "bounds": (-9, 9)}], ids=str
)
def test_solve_cv_names_the_device_of_every_tensor(loss, options, device):
    A, b, x = (torch.tensor(array, device=device) for array in planted(80, 20, 12, noise=1.0))
    b, A = b > 0 if loss == "logistic" else b, A.float()
    expected = solve_cv(A, b, loss, cv=2, intercept=True, **options)
    with torch.device("meta"):
        fit = solve_cv(A, b, loss, cv=2, intercept=True, **options)
    torch.testing.assert_close((fit.x, fit.cv.losses), (expected.x, expected.cv.losses))
    assert {fit.x.device, fit.cv.shares.device} == {x.device}


@pytest.mark.parametrize("pattern", [None, "2:4"])
def test_pruning_names_the_device_of_every_tensor(pattern, device):
    rig = Rig("AdaSPGE", device, pattern=pattern)
    with torch.device("meta"):
        pruning.prune_model(rig.model, [rig.inputs], 0.5, pattern=pattern)
        rig.train(12)
    assert pruning.report(rig.model).sparsity == 0.5


def test_autocast_and_deterministic_mode_change_nothing(device):
    A, b, _ = (torch.tensor(array, device=device).float() for array in planted())
    gram = A.T @ A
    calls = lambda: solve(A, b, n_nonzero=4).x, lambda: pruning.prune_layer(A, gram, 0.5)
    expected = [call() for call in calls]
    torch.use_deterministic_algorithms(True)
    try:
        with torch.autocast(device.type, torch.bfloat16):
            torch.testing.assert_close([call() for call in calls], expected)
    finally:
        torch.use_deterministic_algorithms(False)


def test_tf32_is_off_during_a_solve_and_back_after_it(device):
    backend, seen = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul, set()

    class Spy(losses.SquaredLoss):
        def smoothed(self, prediction, target, mu):
            seen.add(backend.fp32_precision)
            return super().smoothed(prediction, target, mu)

    A, b, _ = (torch.tensor(array, device=device).float() for array in planted())
    torch.set_float32_matmul_precision("high")
    try:
        solve(A, b, Spy(), n_nonzero=4)
        assert (seen, backend.fp32_precision, torch.get_float32_matmul_precision()) == ({"ieee"}, "tf32", "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("values", [[], [nan], [2, nan, -1, inf, -nan, 0], [3, 1, 2]], ids=str)
def test_medians_are_torchs_without_a_wait(values, device):
    values = torch.tensor(values, dtype=torch.float32, device=device)
    with counting() as counts:
        found = medians(values), medians(values.expand(2, -1))[1]
    torch.testing.assert_close(found, (values.nanmedian(),) * 2, equal_nan=True)
    assert counts.reads == 0


def test_two_devices_are_refused_by_name(lazy):
    with pytest.raises(ValueError, match="A is on cpu but b is on lazy"):
        solve(torch.ones(3, 2), torch.ones(3, device=lazy))
