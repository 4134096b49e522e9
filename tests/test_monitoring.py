import json
import math
import os
import re
from contextlib import contextmanager

import numpy as np
import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.custom_scalar.custom_scalars_plugin import CustomScalarsPlugin
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch import nn
from torch.optim.lr_scheduler import ChainedScheduler, LinearLR, OneCycleLR
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.tensorboard import SummaryWriter

from tests.optim.rig import Rig
from tests.optim.untuned import Run
from tests.oracles import events, planted, series
from torch_spge import SPGE, AdaSPGE, TensorBoardLogger, monitoring, pruning, solve, solve_cv, solve_path, stationarity
from torch_spge._core import sharding


def hparams(log):
    return parse_session_start_info_plugin_data(
        log.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    ).hparams


def test_spge(tmp_path, device):
    rig, expected = Rig("SPGE", device, lam=0.01), []
    with TensorBoardLogger(tmp_path) as logger:
        for _ in range(20):
            logger.log(rig.train(1).optimizer, rig.scheduler)
            expected.append((rig.scheduler.mu, rig.scheduler.merit, float((rig.weights() == 0).float().mean())))
    log = events(tmp_path)
    for tag, values in zip(("spge/mu", "spge/merit", "sparsity/total"), zip(*expected, strict=True), strict=True):
        assert series(log, tag) == pytest.approx(values)
    assert {"loss", "spge/beta", "spge/restarts", "sparsity/0.weight"} <= set(log.Tags()["scalars"])
    assert len(log.Histograms("weights/0.weight")) == 1
    assert hparams(log)["lam"].number_value == 0.01
    assert "custom_scalars__config__" in log.Tags()["tensors"]
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("scope", ["global", "layer"])
def test_ada_spge(tmp_path, scope):
    rig = Rig("AdaSPGE", dtype=torch.bfloat16, schedule={"scope": scope})
    with TensorBoardLogger(tmp_path) as logger:
        for step in range(12):
            logger.log(rig.train(1).optimizer, rig.scheduler, rig.closure(), step=10 * step)
    log = events(tmp_path)
    assert series(log, "sparsity/total") == pytest.approx(series(log, "sparsity/target"), abs=0.01)
    assert sum(series(log, "mask/left")) - sum(series(log, "mask/entered")) == pytest.approx(0.5)
    assert series(log, "spge/threshold")[-1] > 0
    assert log.Scalars("loss")[-1].step == 110
    assert log.Tags()["images"] == ["masks/0.weight", "masks/2.weight"]


@pytest.mark.parametrize("loss", ["l1", "squared"])
def test_solve(tmp_path, loss):
    A, b, _ = planted()
    with TensorBoardLogger(tmp_path) as logger:
        fit = solve(A, 100 * b, loss, n_nonzero=4, logger=logger)
    log = events(tmp_path)
    assert torch.equal(fit.x, solve(A, 100 * b, loss, n_nonzero=4).x)
    assert series(log, "loss")[-1] == pytest.approx(fit.loss)
    assert series(log, "sparsity/total")[-1] == pytest.approx(0.9)
    assert all(merit >= value for merit, value in zip(series(log, "spge/merit"), series(log, "loss"), strict=False))
    assert hparams(log)["n_nonzero"].number_value == 4


@pytest.mark.parametrize("rates", [LinearLR, lambda optimizer: OneCycleLR(optimizer, 0.02, 20)])
def test_a_wrapped_chain_shows_the_ramp_and_the_rate_that_was_set(rates, tmp_path):
    rig = Rig("AdaSPGE")
    rig.scheduler = ChainedScheduler([rates(rig.optimizer), rig.scheduler])
    prepared = Accelerator(cpu=True).prepare(rig.scheduler)
    with TensorBoardLogger(tmp_path) as logger:
        for _ in range(12):
            logger.log(rig.train(1).optimizer, prepared)
    log = events(tmp_path)
    assert series(log, "sparsity/target")[-1] == hparams(log)["target"].number_value == 0.5
    assert series(log, "spge/lr")[0] < hparams(log)["lr"].number_value == 0.02


def test_a_users_writer_stays_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        with TensorBoardLogger(writer) as logger:
            logger.log(Rig("SPGE").optimizer)
        assert writer.all_writers is not None
    with pytest.raises(ValueError, match="closed"):
        logger.log(Rig("SPGE").optimizer)


def test_logging_never_ends_a_run(tmp_path):
    rig = Rig("SPGE")
    rig.model[0].weight.data.fill_(torch.nan)
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(rig.optimizer, rig.scheduler)
        logger._writer.add_scalar = lambda *_: 1 / 0
        with pytest.warns(UserWarning, match="run goes on"):
            logger.log(rig.optimizer)
    assert series(events(tmp_path), "sparsity/0.weight") == [0]


def test_fused_experts_are_pictured_one_below_the_other(tmp_path):
    with TensorBoardLogger(tmp_path) as logger:
        logger.record({}, {"experts": torch.ones(4, 6, 16), "kernel": torch.ones(4, 6, 3)})
    pictures = [events(tmp_path).Images(f"masks/{name}")[0] for name in ("experts", "kernel")]
    assert [(picture.height, picture.width) for picture in pictures] == [(24, 16), (4, 18)]


def hparams_table(folder):
    """The columns and rows of the HParams tab, with every filter at its widest and the rows sorted by each column."""
    runs = EventMultiplexer().AddRunsFromDirectory(str(folder))
    runs.Reload()
    board = backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(runs, str(folder))))
    experiment = get_experiment.Handler(RequestContext(), board, "", api_pb2.GetExperimentRequest()).run()
    request = api_pb2.ListSessionGroupsRequest(allowed_statuses=api_pb2.Status.values(), slice_size=99)
    for info in experiment.hparam_infos:
        column = request.col_params.add(hparam=info.name, order=api_pb2.ORDER_ASC)
        if info.HasField("domain_discrete"):
            column.filter_discrete.CopyFrom(info.domain_discrete)
        else:
            column.filter_interval.CopyFrom(info.domain_interval)
    rows = list_session_groups.Handler(RequestContext(), board, "", request).run().session_groups
    settings = {
        row.name: {name: getattr(value, value.WhichOneof("kind")) for name, value in row.hparams.items()}
        for row in rows
    }
    metrics = {row.name: {metric.name.tag: metric.value for metric in row.metric_values} for row in rows}
    return {info.name for info in experiment.hparam_infos}, settings, metrics


def test_all_kinds_of_run_share_one_table(tmp_path):
    A, b, _ = planted(n=5)
    weights = [nn.Parameter(torch.ones(2, 2))]
    runs = {
        "size": lambda logger: solve(A, b, "squared", n_nonzero=2, logger=logger),
        "price": lambda logger: solve(A, b, "squared", lam=0.1, logger=logger),
        "path": lambda logger: solve_path(A, b, "squared", n_nonzero=[1, 2], logger=logger),
        "cv": lambda logger: solve_cv(A, b, "squared", cv=2, logger=logger),
        "prune": lambda logger: pruning.prune_model(nn.Linear(4, 4), [torch.randn(16, 4)], 0.5, logger=logger),
        "fista": lambda logger: logger.log(SPGE(weights, 0.1, bounds=(-torch.ones(2, 2), None)), loss=3.0),
        "heavy": lambda logger: logger.log(SPGE(weights, 0.1, momentum=0.5, restart=7)),
        "tensor": lambda logger: logger.log(torch.optim.SGD(weights, torch.tensor(0.5))),
    }
    for name, run in runs.items():
        with TensorBoardLogger(tmp_path / name) as logger:
            run(logger)
    with SummaryWriter(tmp_path / "own") as writer, TensorBoardLogger(writer) as logger:
        logger.log(AdaSPGE(weights, lr=0.25))
        writer.add_scalar("accuracy", 0.75)
    columns, settings, metrics = hparams_table(tmp_path)
    assert settings.keys() == {*runs, "own"}
    assert columns == {name for own in settings.values() for name in own}
    assert [settings[run].get("n_nonzero") for run in ("size", "price", "path")] == [2, None, None]
    assert (settings["path"]["sizes"], settings["prune"]["sparsity"]) == ("[1, 2]", 0.5)
    assert [settings[run]["lr"] for run in ("heavy", "tensor", "own")] == [0.1, 0.5, 0.25]
    assert (metrics["fista"]["loss"], metrics["prune"]["prune/sparsity"], metrics["own"]["accuracy"]) == (3, 0.5, 0.75)
    assert "cv/loss" in metrics["cv"]


@contextmanager
def as_rank(rank):
    dist.init_process_group("fake", rank=rank, world_size=2, store=FakeStore())
    try:
        yield
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("launcher", ["torchrun", "spawn"])
def test_a_logger_that_is_older_than_the_group_writes_on_the_first_rank(tmp_path, monkeypatch, launcher, rank):
    optimizer = Rig("SPGE").optimizer
    if launcher == "torchrun":
        monkeypatch.setenv("RANK", str(rank))
        monkeypatch.setenv("WORLD_SIZE", "2")
    with TensorBoardLogger(tmp_path / "run") as logger:
        if launcher == "torchrun":
            logger.log(optimizer)
        with as_rank(rank):
            logger.log(optimizer)
        logger.log(optimizer)
    assert len(list(tmp_path.rglob("*"))) == (0 if rank else 2)


def test_a_logger_made_in_the_group_knows_its_rank_afterwards(tmp_path):
    with as_rank(1):
        logger = TensorBoardLogger(tmp_path / "run")
    logger.log(Rig("SPGE").optimizer)
    assert not list(tmp_path.iterdir())


def test_rank_alone_is_not_a_launchers(monkeypatch):
    monkeypatch.setenv("RANK", "8")
    monkeypatch.delenv("WORLD_SIZE", raising=False)
    assert sharding.is_first_rank()


def test_a_bad_folder_is_refused_at_once(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match=r"directory_or_writer=.*file' is not a folder"):
        TensorBoardLogger(tmp_path / "file" / "run")
    monkeypatch.setattr(os, "access", lambda *_: False)  # Root may write anywhere.
    with pytest.raises(PermissionError, match="not writable"):
        TensorBoardLogger(tmp_path / "run")


def test_a_folder_that_goes_bad_later_warns(tmp_path):
    with TensorBoardLogger(tmp_path / "file" / "run") as logger, pytest.warns(UserWarning, match="run goes on"):
        (tmp_path / "file").touch()
        logger.log(Rig("SPGE").optimizer)


def test_a_relative_folder_is_where_the_logger_was_made(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    with TensorBoardLogger("run") as logger:
        monkeypatch.chdir("elsewhere")
        logger.log(Rig("SPGE").optimizer)
    assert series(events(tmp_path / "run"), "sparsity/total") == [0]


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        assert not (isinstance(result, torch.Tensor) and result.dtype == torch.float64 and not result.is_cpu)
        return result


@pytest.mark.filterwarnings("error:TensorBoardLogger")
def test_log_reads_the_device_once_and_makes_no_float64_there(tmp_path, monkeypatch):
    reads = []
    monkeypatch.setattr(monitoring, "to_floats", lambda values: reads.append(values) or [1.0] * len(values))
    optimizer = AdaSPGE(nn.Linear(4, 4, device="meta").parameters())  # Any other read of a meta tensor fails.
    optimizer.param_groups[0]["threshold"] = torch.ones(2, device="meta")
    with TensorBoardLogger(tmp_path) as logger, NoDoubles():
        logger.record({}, {})  # The first call is the one with pictures.
        for _ in range(2):
            logger.log(optimizer, loss=torch.ones(1, device="meta"))
    assert len(reads) == 2
    assert {"loss", "spge/threshold", "mask/left"} <= set(events(tmp_path).Tags()["scalars"])


def charts(folder):
    """The titles in the Custom Scalars tab, each with the tags that it shows."""
    runs = EventMultiplexer().AddRunsFromDirectory(str(folder))
    runs.Reload()
    plugin = CustomScalarsPlugin(TBContext(data_provider=MultiplexerDataProvider(runs, str(folder))))
    (category,) = json.loads(plugin.layout_impl(RequestContext(), ""))["category"]
    tags = {tag for own in runs.PluginRunToTagToContent("scalars").values() for tag in own}
    return {
        chart["title"]: {tag for tag in tags if re.match(*chart["multiline"]["tag"], tag)}
        for chart in category["chart"]
    }


def test_a_folder_shows_only_the_charts_that_its_runs_fill(tmp_path):
    A, b, _ = planted(n=5)
    runs = {
        "spge": lambda logger: [logger.log(rig.train(1).optimizer, rig.scheduler) for rig in [Rig("SPGE")] * 2],
        "ada": lambda logger: logger.log((rig := Rig("AdaSPGE").train(1)).optimizer, rig.scheduler),
        "solve": lambda logger: solve(A, b, n_nonzero=2, logger=logger),
        "cv": lambda logger: solve_cv(A, b, "squared", cv=2, logger=logger),
        "prune": lambda logger: pruning.prune_model(nn.Linear(4, 4), [torch.randn(16, 4)], 0.5, logger=logger),
    }
    for name, run in runs.items():
        with TensorBoardLogger(tmp_path / name) as logger:
            run(logger)
    shown = {name: charts(tmp_path / name) for name in runs}
    assert all(tags for own in shown.values() for tags in own.values())
    owners = {
        "H test passed": ["spge"],
        "Threshold": ["ada"],
        "Held-out loss by size": ["cv"],
        "Pruning error by layer": ["prune"],
    }
    assert {title: [name for name in runs if title in shown[name]] for title in owners} == owners
    assert shown["spge"]["mu (log10)"] == shown["solve"]["mu (log10)"] == {"log10/mu"}
    assert charts(tmp_path).keys() == {title for own in shown.values() for title in own}


def test_the_scalars_that_explain_a_run(tmp_path):
    rig, expected = Rig("SPGE", dtype=torch.float64, lr=None, lam=0.01), []
    with TensorBoardLogger(tmp_path) as logger:
        for _ in range(20):
            mu, merit, sizes = rig.scheduler.mu, rig.scheduler.merit, rig.train(1).weights().abs()
            length = rig.optimizer.param_groups[0]["last_lr"] * mu
            logger.log(rig.optimizer, rig.scheduler)
            rig.loss.mu = mu
            residual, passed = stationarity(rig.optimizer, rig.closure), rig.scheduler.mu == mu or merit == math.inf
            rig.loss.mu, small = rig.scheduler.mu, int(((sizes > 0) & (sizes < 0.1)).sum())
            expected.append((int(sizes.count_nonzero()), small, 0.1, 0.1, length, passed, residual))
    log, tags = events(tmp_path), ("nonzeros", "below_v", "slope", "v", "step_length", "h_test", "residual")
    for tag, values in zip(tags, np.transpose(expected), strict=True):
        assert series(log, f"spge/{tag}") == pytest.approx(values), tag
    assert set(series(log, "spge/h_test")) == {0, 1}
    assert series(log, "log10/mu") == pytest.approx(np.log10(series(log, "spge/mu")), abs=1e-6)


def test_an_untuned_run_is_logged_and_not_changed_by_it(tmp_path):
    run = Run().schedule()
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(run.optimizer, run.scheduler)
        while not run.scheduler.done:
            logger.log(run.train(1).optimizer, run.scheduler)
    log = events(tmp_path)
    assert torch.equal(run.weights(), Run().fit().weights())
    assert [series(log, tag)[-1] for tag in ("loss", "spge/nonzeros", "spge/below_v")] == [
        pytest.approx(run.exact_loss),
        4,
        0,
    ]
    assert "sparsity/bias" not in log.Tags()["scalars"]
    assert hparams(log)["n_nonzero"].number_value == 4
