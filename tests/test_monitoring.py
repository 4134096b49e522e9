import pytest
import torch
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch.utils.tensorboard import SummaryWriter

from tests.optim.rig import Rig
from tests.oracles import events, planted, series
from torch_spge import TensorBoardLogger, solve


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
