"""Sparse training of the models that people have: recurrent, partly frozen, or pruned by rows."""

import copy
import warnings

import pytest
import torch
from torch import nn

from tests.optim.rig import Rig
from tests.pruning.models import perceptron, train, zeros
from torch_spge import SPGE, AdaSPGE, SparsityScheduler, param_groups, pruning


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
@pytest.mark.parametrize(("target", "pattern"), [(0.875, None), (0.5, "2:4")])
def test_recurrent_layers_reach_the_target(kind, target, pattern, device):
    model, x = kind(8, 4, 2, bidirectional=True).to(device), torch.randn(5, 3, 8, device=device)
    train(model, lambda: model(x)[0].square().mean(), target, scope="global", pattern=pattern)
    assert zeros(*(param for param in model.parameters() if param.ndim == 2)) == pruning.report(model).overall == target


@pytest.mark.parametrize("scope", ["global", "layer"])
@pytest.mark.parametrize("thaw", [3, 10], ids=["on the ramp", "after it"])
def test_a_frozen_layer_is_left_alone_and_joins_once_it_is_unfrozen(scope, thaw):
    rig = Rig("AdaSPGE", model=perceptron(), schedule={"scope": scope})
    frozen = rig.model[0].requires_grad_(False).weight.clone()
    rig = Rig("AdaSPGE", model=rig.model, schedule={"scope": scope}).train(thaw)
    assert torch.equal(rig.model[0].weight, frozen)
    rig.model.requires_grad_()
    assert pruning.report(rig.train(12 - thaw).model).overall == 0.5


def test_an_unfrozen_layer_that_cannot_take_the_pattern_is_refused_by_name():
    rig = Rig("AdaSPGE", model=nn.Sequential(nn.Linear(8, 6), nn.Linear(6, 4).requires_grad_(False)), pattern="2:4")
    before = rig.train(2).weights()
    rig.model.requires_grad_()
    with pytest.raises(ValueError, match=r"1\.weight has shape"):
        rig.train(1)
    assert torch.equal(rig.weights(), before)


def test_nan_in_a_layer_that_has_been_frozen_since_it_trained_is_refused():
    rig = Rig("AdaSPGE").train(2)
    rig.model[0].requires_grad_(False).weight[0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"diverged: 0\.weight"):
        rig.schedule()


def test_a_model_that_is_all_frozen_is_refused():
    with pytest.raises(ValueError, match="no trainable weight"):
        SparsityScheduler(AdaSPGE(param_groups(perceptron().requires_grad_(False))), 0.5, 10)


def test_a_nearly_emptied_layer_gets_one_warning():
    model, x = perceptron(), torch.randn(9, 8)
    model[2].weight.register_hook(lambda grad: 1e-6 * grad)
    with pytest.warns(UserWarning, match=r"nearly emptied 2\.weight \(keeps 1\.56%\), since.*scope='layer'") as said:
        train(model, lambda: model(x).mean(), scope="global", lr=1e-5)
    assert len(said) == 1
    model = perceptron()
    model[2].weight.register_hook(lambda grad: 1e-6 * grad)
    with warnings.catch_warnings(action="error"):
        train(model, lambda: model(x).mean(), lr=1e-5)


def normed():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 12), nn.BatchNorm1d(12), nn.GELU(), nn.Linear(12, 4))


class OutOfOrder(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(8, 12), nn.Linear(12, 12)
        self.norms = nn.ModuleList([nn.BatchNorm1d(12), nn.BatchNorm1d(12)])
        self.head = nn.Linear(12, 4)

    def forward(self, x):
        return self.head(self.norms[1](self.second(self.norms[0](self.first(x)).tanh())))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_dead_rows_bias_and_norm_are_zero_and_no_others(dtype):
    model = Rig("AdaSPGE", dtype=dtype, model=OutOfOrder().to(dtype), pattern="rows").train(12).model
    for layer, norm in zip((model.first, model.second), model.norms, strict=True):
        alive = layer.weight.any(1)
        assert not alive.all()
        assert [torch.equal(param != 0, alive) for param in (layer.bias, norm.weight, norm.bias)] == [True] * 3


def test_a_unit_that_returns_comes_back_whole():
    rig, dense = Rig("AdaSPGE", model=normed(), pattern="rows", lr=1e-9), normed()
    assert zeros(rig.train(12).model[1].weight) == 0.5
    rig.optimizer.param_groups[0]["threshold"] = 0.0
    rig.optimizer.step(rig.closure)
    torch.testing.assert_close(list(rig.model.parameters()), list(dense.parameters()))


def test_a_tied_parameters_edit_stands():
    rig = Rig("AdaSPGE", model=normed(), pattern="rows", lr=1e-9).train(12)
    unit = rig.model[0].weight.norm(dim=1).argmax()
    rig.model[1].weight.data[unit] = 7
    assert float(rig.train(1).model[1].weight.detach()[unit]) == pytest.approx(7)


def test_a_run_by_rows_resumes_exactly():
    rig = Rig("AdaSPGE", model=normed(), pattern="rows").train(5)
    resumed = Rig("AdaSPGE", model=normed()).load(copy.deepcopy(rig.state()))
    assert torch.equal(resumed.train(5).weights(), rig.train(5).weights())


def test_spge_loads_state_from_other_groups_by_name():
    def run(model, exclude):
        optimizer = SPGE(param_groups(model, exclude), 0.1, lam=1e-3, v=0.1)
        optimizer.step(lambda: model(torch.ones(2, 8)).sum().backward())
        return optimizer

    model = perceptron()
    old, new = run(model, ["0"]), run(model, [])
    with pytest.warns(UserWarning, match=r"0\.weight are pruned from now on") as said:
        new.load_state_dict(old.state_dict())
    assert said[0].filename == __file__
    for param in model.parameters():
        torch.testing.assert_close(new.state[param], old.state[param])
    with pytest.raises(ValueError, match="no AdaSPGE saved it"):
        AdaSPGE(param_groups(model)).load_state_dict(old.state_dict())
