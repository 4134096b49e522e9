"""Two real processes. Each `on_*` function runs in both, and the test compares what they return."""

import os
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from examples.benchmarks.problems.planted import PLANTED
from examples.benchmarks.tools.ranks import local_ranks, obstacle
from tests.optim.rig import Rig, network
from tests.oracles import events, planted, series
from tests.regression.problems import houses
from torch_spge import TensorBoardLogger, losses, pruning, solve, solve_path
from torch_spge.regression._data import design
from torch_spge.regression._data.ranks import GroupRanks, Ranks


def own(values, cut):
    return values[cut:] if dist.get_rank() else values[:cut]


def on_solve(A, b, cut, loss, options):
    options = {key: own(value, cut) if key in ("offset", "sample_weight") else value for key, value in options.items()}
    fit = solve(own(A, cut), own(b, cut), loss, process_group=dist.group.WORLD, **options)
    return fit.x.tolist(), fit.intercept, fit.loss, fit.n_iter, fit.residual


def check_solve(both, A, b, cut, loss, **options):
    first, second = both(on_solve, A, b, cut, loss, options)
    single = solve(A, b, loss, **options)
    assert first == second
    assert np.flatnonzero(first[0]).tolist() == single.support.tolist()
    assert [*first[0], *first[1:3]] == pytest.approx([*single.x.tolist(), single.intercept, single.loss], abs=1e-3)


@pytest.mark.parametrize(("name", "cut"), [("outliers", 70), ("cauchy", 0), ("scarce", 200), ("correlated", 299)])
def test_planted_problems(both, name, cut):
    problem = PLANTED[name]
    check_solve(both, *problem.draw(0)[:2], cut, problem.loss, n_nonzero=problem.k, intercept=True)


@pytest.mark.parametrize(("cut", "noise"), [(0, 0.3), (50, 1), (120, 0.3)])
@pytest.mark.parametrize("loss", ["censored", "logistic", "hinge", losses.CensoredLoss(1.5)], ids=str)
def test_other_losses(both, loss, cut, noise):
    A, b, _ = planted(120, 50, 3, noise=noise)
    check_solve(both, A, b > 0 if loss in ("logistic", "hinge") else b.clip(0), cut, loss, n_nonzero=3, intercept=True)


@pytest.mark.parametrize("cut", [0, 30])
@pytest.mark.parametrize(
    "options",
    [
        {"intercept": True},
        {"intercept": True, "sample_weight": np.arange(80) % 4},
        {"lam": 0.1, "offset": np.linspace(0, 0.1, 80), "intercept": True},
        {"n_nonzero": 4, "sample_weight": np.arange(80) // 30, "intercept": True},
        {"n_nonzero": 4, "bounds": (-1.2, 1.2), "keep": [0], "x0": np.ones(40), "intercept": True},
        {"n_nonzero": 2, "groups": np.arange(40) // 2},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(both, options, cut):
    A, b, _ = planted()
    A[:, 1], A[:, 2] = 5.0, A[:, 2] + 1e8
    check_solve(both, A, b, cut, "l1", **options)


def on_sparse(A, b, dense_rank):
    rows = own(A, 50) if dist.get_rank() == dense_rank else scipy.sparse.csr_array(own(A, 50))
    with patch.object(
        design.Design, "stays_sparse", lambda self, size: self.is_sparse
    ):  # Gathered columns stay sparse, as on a large table.
        return solve(rows, own(b, 50), n_nonzero=4, intercept=True, process_group=dist.group.WORLD).loss


@pytest.mark.parametrize("dense_rank", [None, 1])
def test_sparse_rows_on_all_ranks_or_on_some(both, dense_rank):
    A, _, x = planted(200, 80)
    A *= A > 0
    b = A @ x + 0.1 * np.random.default_rng(0).normal(size=200)
    assert both(on_sparse, A, b, dense_rank) == pytest.approx([solve(A, b, n_nonzero=4, intercept=True).loss] * 2)


def on_path(A, b):
    fits = solve_path(own(A, 9), own(b, 9), "squared", n_nonzero=range(5), process_group=dist.group.WORLD)
    return [fit.loss for fit in fits]


def test_a_path(both):
    A, b, _ = planted()
    first, second = both(on_path, A, b)
    assert first == second == pytest.approx([fit.loss for fit in solve_path(A, b, "squared", n_nonzero=range(5))])


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_categories_on_two_ranks(both, ridge):
    frame, b = houses()
    check_solve(both, frame, b, 50, "squared", intercept=True, ridge=ridge, sample_weight=1 + np.arange(120) % 2)


def on_unlike_levels(frame, b):
    with pytest.raises(ValueError) as error:
        solve(own(frame, 60), own(b, 60), process_group=dist.group.WORLD)
    return str(error.value)


def test_ranks_with_other_levels_are_refused(both):
    frame, b = houses()
    first, second = both(on_unlike_levels, frame.sort_values("town"), b)
    assert first == second
    assert "levels" in first


def on_median(values, shares, cut, level=0.5):
    return float(GroupRanks(dist.group.WORLD).quantile(own(values, cut), own(shares, cut), level, False))


@pytest.mark.parametrize(("size", "cut"), [(1, 0), (7, 3), (5001, 17), (200_001, 150_000)])
def test_the_median_is_exact(both, size, cut):
    values, shares = torch.randn(size, dtype=torch.float64), torch.full((size,), 1 / size, dtype=torch.float64)
    assert both(on_median, values, shares, cut) == [np.median(values)] * 2
    values, shares = values.round(decimals=1).masked_fill(values > 2, torch.nan), torch.rand(size).double() / size
    for level in (0.05, 0.5):
        assert (
            both(on_median, values, shares, cut, level) == [float(Ranks().quantile(values, shares, level, False))] * 2
        )


def on_fault(fault):
    A, b, _ = planted()
    given = {"A": A, "b": b, "n_nonzero": 2}
    if dist.get_rank():
        hole = np.where(np.arange(A.size).reshape(A.shape) == 43, np.nan, A)
        faults = {"nan": {"A": hole}, "length": {"b": b[1:]}, "width": {"A": A[:, 1:]}, "size": {"n_nonzero": 3}}
        given |= faults[fault]
    with pytest.raises(ValueError) as error:
        solve(**given, process_group=dist.group.WORLD)
    return str(error.value)


@pytest.mark.parametrize(
    ("fault", "message"), [("nan", "row 1, column 3"), ("length", "79"), ("width", "columns"), ("size", "n_nonzero")]
)
def test_bad_input_on_one_rank_raises_on_all(both, fault, message):
    first, second = both(on_fault, fault)
    assert first == second
    assert message in first
    assert "rank 1" in first


class Fatal(losses.SquaredLoss):
    def smoothed(self, prediction, target, mu):
        return os._exit(1) if dist.get_rank() else super().smoothed(prediction, target, mu)


def on_death():
    solve(*planted()[:2], Fatal(), n_nonzero=2, process_group=dist.group.WORLD)


def test_a_rank_that_dies_makes_the_other_raise():
    with local_ranks(2) as submit, pytest.raises(RuntimeError, match=r"(?i)connection|timed out"):
        submit(on_death)[0].result(timeout=100)


def parallel_rig(kind, wrapper, schedule=(), **options):
    model, group = network(), {"process_group": dist.group.WORLD} if kind == "SPGE" else {}
    if wrapper == "ddp":
        model = DistributedDataParallel(model)
    else:
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)), reshard_after_forward=True)
    rows = slice(dist.get_rank(), None, 2)
    return Rig(kind, model=model, schedule=dict(schedule) | group, rows=rows, **options)


def on_training(kind, wrapper, schedule, options):
    rig = parallel_rig(kind, wrapper, schedule, **options).train(12)
    return rig.weights().tolist(), pruning.report(rig.model).sparsity


@pytest.mark.parametrize("wrapper", ["ddp", "fsdp"])
@pytest.mark.parametrize(
    ("kind", "schedule", "options"),
    [
        ("SPGE", {}, {"lam": 0.01, "bounds": (torch.tensor(-0.25), 0.3)}),
        ("AdaSPGE", {"target": 0.75}, {}),
        ("AdaSPGE", {"target": 0.75}, {"bounds": (-0.1, 0.1)}),  # The box makes ties.
        ("AdaSPGE", {"scope": "layer"}, {}),
        *(("AdaSPGE", {}, {"pattern": pattern}) for pattern in ("2:4", "rows", "columns")),
    ],
    ids=str,
)
def test_ranks_train_as_one_process_does(both, wrapper, kind, schedule, options):
    first, second = both(on_training, kind, wrapper, schedule, options)
    single = Rig(kind, schedule=schedule, **options).train(12)
    assert first == second
    assert first[0] == pytest.approx(single.weights().tolist(), abs=1e-4)
    assert first[1] == pruning.report(single.model).sparsity > 0


def on_checkpoint(kind, schedule, folder):
    def state(rig):
        model, optimizer = get_state_dict(rig.model, rig.optimizer)
        return {"model": model, "optimizer": optimizer, "scheduler": rig.scheduler.state_dict()}

    first, second = parallel_rig(kind, "fsdp", schedule).train(5), parallel_rig(kind, "fsdp", schedule)
    checkpoint.save(state(first), checkpoint_id=folder)
    checkpoint.load(loaded := state(second), checkpoint_id=folder)
    set_state_dict(
        second.model, second.optimizer, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"]
    )
    second.scheduler.load_state_dict(loaded["scheduler"])
    return first.train(7).weights().equal(second.train(7).weights())


@pytest.mark.parametrize(
    ("kind", "schedule"), [("SPGE", {}), ("AdaSPGE", {}), ("AdaSPGE", {"scope": "layer"})], ids=str
)
def test_a_distributed_checkpoint_resumes(both, kind, schedule, tmp_path):
    assert both(on_checkpoint, kind, schedule, tmp_path) == [True, True]


def on_logging(folder):
    rig, (A, b, _) = parallel_rig("AdaSPGE", "fsdp").train(12), planted()
    with TensorBoardLogger(folder / "net") as logger:
        logger.log(rig.optimizer, rig.scheduler)
    with TensorBoardLogger(folder / "solve") as logger:
        solve(own(A, 9), own(b, 9), n_nonzero=4, logger=logger, process_group=dist.group.WORLD)


def test_only_the_first_rank_logs(both, tmp_path):
    both(on_logging, tmp_path)
    assert [len(list((tmp_path / name).iterdir())) for name in ("net", "solve")] == [1, 1]
    assert series(events(tmp_path / "net"), "sparsity/total") == [0.5]
    assert series(events(tmp_path / "solve"), "solve/nonzeros")[-1] == 4


def on_two_devices(kind):
    A, b, _ = (torch.tensor(array, device=kind) for array in planted())
    found = [solve(own(A, 30), own(b, 30), intercept=True, process_group=dist.group.WORLD).selected]
    for optimizer, pattern in (("SPGE", {}), *(("AdaSPGE", {"pattern": pattern}) for pattern in (None, "2:4", "rows"))):
        model = fully_shard(network().to(kind), mesh=init_device_mesh(kind, (2,)), reshard_after_forward=True)
        schedule = {"process_group": dist.group.WORLD} if optimizer == "SPGE" else {"total_steps": 4}
        rig = Rig(optimizer, kind, model=model, schedule=schedule, rows=slice(dist.get_rank(), None, 2), **pattern)
        found.append((pruning.report(rig.train(4).model).sparsity, rig.weights().tolist()))
    return found


def test_a_solve_and_fsdp_on_two_devices(device, request):
    if device.type == "cpu":
        first, second = request.getfixturevalue("both")(on_two_devices, "cpu")
    elif reason := obstacle(2, "cuda"):
        pytest.skip(reason)
    else:
        with local_ranks(2, device="cuda") as submit:
            first, second = (future.result(timeout=100) for future in submit(on_two_devices, "cuda"))
    assert first == second
    assert first[0] == solve(*planted()[:2], intercept=True).selected
    assert [sparsity for sparsity, _ in first[2:]] == pytest.approx(
        [1 / 2, 1 / 2, 1 / 3]
    )  # The last layer keeps its rows.
