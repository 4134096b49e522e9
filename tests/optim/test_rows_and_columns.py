"""Training away whole units, and choosing a network's inputs."""

import re
import warnings

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from tests.optim.rig import Rig, network
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning


def train(model, x, y, pattern, target, steps=300, exclude=(), batch=64, **schedule):
    optimizer = AdaSPGE(param_groups(model, exclude), 0.01, pattern=pattern)
    scheduler = SparsityScheduler(optimizer, target, steps, **schedule)
    for rows in torch.randint(len(x), (steps, batch)) if batch else [...] * steps:
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
        scheduler.step()
    return optimizer


def chosen(units=1.0, hidden=True, steps=1000, **options):
    """Return the 3 of 12 inputs that training keeps, and its error. The target is made of the first three."""
    torch.manual_seed(0)
    x = torch.randn(1000, 12)
    y = (x[:, 0] - x[:, 1] + (x[:, 2].abs() if hidden else x[:, 2]))[:, None]
    model = nn.Sequential(nn.Linear(12, 24), nn.ReLU(), nn.Linear(24, 1)) if hidden else nn.Sequential(nn.Linear(12, 1))
    train(model, x * units, y, "columns", 0.75, steps, ["2"] * hidden, **options)
    return pruning.report(model).inputs["0.weight"], nn.functional.mse_loss(model(x * units), y).item()


@pytest.mark.filterwarnings("error:some inputs")
@pytest.mark.parametrize("scaled", [[], [0], [2], [0, 1, 2], [3, 4, 5]], ids=str)
@pytest.mark.parametrize("factor", [0.05, 1e-4])
def test_the_right_inputs_are_chosen_in_any_small_units(scaled, factor):
    inputs, error = chosen(torch.ones(12).index_fill(0, torch.tensor(scaled, dtype=torch.long), factor))
    assert inputs == [0, 1, 2]
    assert error < 0.05


@pytest.mark.filterwarnings("error:some inputs")
@pytest.mark.parametrize("options", [{"batch": None}, {"hidden": False}, {"hidden": False, "batch": None}], ids=str)
def test_so_they_are_with_full_batches_and_in_a_linear_model(options):
    inputs, error = chosen(**options)
    assert inputs == [0, 1, 2]
    assert error < 0.05


@pytest.mark.parametrize("units", [[1] * 10 + [100] * 2, [2] * 3 + [30] * 9], ids=["a few", "most"])
def test_inputs_in_large_units_get_one_warning(units):
    with pytest.warns(UserWarning, match=r"some inputs of 0\.weight are in large units.*standardise") as said:
        chosen(torch.tensor(units))
    assert [warning.filename for warning in said] == [__file__]


@pytest.mark.parametrize("factor", [0.05, 1e-4])
@pytest.mark.parametrize("steps", [100, 200, 500])
def test_a_short_run_finds_an_input_in_small_units_or_warns(factor, steps):
    with warnings.catch_warnings(record=True, action="always") as said:
        inputs, _ = chosen(torch.ones(12).index_fill(0, torch.tensor(2), factor), steps=steps)
    wanted = rf"some inputs of 0\.weight \(at 2\) are in small units.*standardise.*after 100 steps, not {steps // 10}"
    assert [bool(re.fullmatch(wanted, str(own.message))) for own in said] == [True] * (inputs != [0, 1, 2])
    assert steps > 100 or said


@pytest.mark.filterwarnings("error:some inputs")
@pytest.mark.parametrize("exclude", [[], ["2"]], ids=str)
def test_pixels_and_units_that_are_seldom_active_are_not_taken_for_small_units(exclude):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = train(model, images.float() / 16, torch.eye(10)[labels], "columns", 0.75, 300, exclude, scope="layer")
    scales = optimizer.state[model[0].weight]["input_scale"]
    assert ((scales > 0) & (scales < 0.1 * scales.median())).any()


@pytest.mark.filterwarnings("error:some inputs")
def test_a_batch_norm_is_not_taken_for_large_units():
    model, x = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Linear(8, 1)), torch.randn(200, 6)
    train(model, x, x[:, :3].sum(1, keepdim=True), "columns", 0.5, exclude=["2"])
    assert pruning.report(model).inputs["0.weight"] == [0, 1, 2]


@pytest.mark.parametrize("pattern", ["rows", "columns"])
def test_an_edit_brings_a_pruned_line_back_in_anothers_place(pattern):
    rig = Rig("AdaSPGE", pattern=pattern, schedule={"scope": "layer"}).train(10)
    x = rig.model[0].weight.data
    x[place := tuple((x == 0).nonzero()[0])] = 5
    rig.train(1)
    assert (float(x[place]), int(x.count_nonzero())) == (pytest.approx(5, abs=0.1), 48)


def test_with_no_ramp_a_column_that_was_pruned_by_mistake_returns():
    torch.manual_seed(0)
    model, x = nn.Linear(4, 3), torch.randn(500, 4)
    model.weight.data[:, 0] *= 0.001
    train(model, x, x[:, :1].expand(-1, 3), "columns", 0.5, 1, start=0, end=0)
    assert 0 not in pruning.report(model).inputs["weight"]
    train(model, x, x[:, :1].expand(-1, 3), "columns", 0.5, start=0, end=0)
    assert 0 in pruning.report(model).inputs["weight"]


@pytest.mark.parametrize("pattern", ["rows", "columns"])
@pytest.mark.parametrize("scope", ["global", "layer"])
def test_after_the_ramp_the_kept_lines_stay_the_same_and_whole(pattern, scope):
    rig = Rig("AdaSPGE", pattern=pattern, schedule={"scope": scope}).train(8)
    masks = pruning.masks(rig.model)
    torch.testing.assert_close(pruning.masks(rig.train(120).model), masks)
    x = rig.model[0].weight
    assert 0 < x.count_nonzero() < x.numel()
    assert x.equal(rig.optimizer.state[x]["latent"] * (x != 0))


@pytest.mark.parametrize("pattern", ["rows", "columns", "2:4"])
def test_a_threshold_of_ones_own_keeps_whole_what_is_above_it(pattern):
    model = network()
    dense = model[0].weight.detach().clone()
    optimizer = AdaSPGE(param_groups(model), 1e-12, threshold=0.6 if pattern != "2:4" else 0.1, pattern=pattern)
    optimizer.step(model(torch.ones(1, 8)).sum().backward)
    sizes = dense.abs().view(12, 2, 4)
    kept = {
        "rows": dense.norm(dim=1, keepdim=True) > 0.6,
        "columns": dense.norm(dim=0) > 0.6,
        "2:4": ((sizes > 0.1) | (sizes >= sizes.topk(2).values[..., 1:])).view(12, 8),
    }[pattern]
    assert kept.any() and not kept.all()
    torch.testing.assert_close(model[0].weight, dense * kept)
    assert (model[0].bias != 0).equal(kept[:, 0] if pattern == "rows" else torch.ones(12, dtype=torch.bool))


class Registered(nn.Module):
    """Two heads on two normed layers, registered in any order."""

    def __init__(self, order):
        super().__init__()
        torch.manual_seed(0)
        parts = {name: nn.Linear(8, 8) for name in ("first", "second", "left", "right")}
        parts |= {name: nn.BatchNorm1d(8) for name in ("p", "q")}
        for name in order.split():
            self.add_module(name, parts[name])

    def forward(self, x):
        hidden = self.q(self.second(self.p(self.first(x)).relu())).relu()
        return torch.cat([self.left(hidden), self.right(hidden)], 1)


@pytest.mark.parametrize("order", ["first p second q left right", "right left q p second first"])
def test_heads_stay_whole_and_norms_follow_their_layers_in_any_order_of_registration(order):
    model, x = Registered(order), torch.randn(64, 8)
    with warnings.catch_warnings(action="error"):
        train(model, x, x.repeat(1, 2), "rows", 0.5, 20, scope="layer")
    assert model.left.weight.all() and model.right.weight.all()
    for layer, norm in ((model.first, model.p), (model.second, model.q)):
        assert layer.weight.any(1).sum() == 4
        assert (norm.weight != 0).equal(layer.weight.any(1))


def test_what_cannot_be_traced_gets_a_warning_by_name_and_only_for_rows():
    model = nn.ModuleDict({"body": nn.Linear(8, 16), "kinds": nn.Linear(16, 3), "boxes": nn.Linear(16, 4)})
    with pytest.warns(UserWarning, match=r"kinds\.weight may be an output layer.*exclude") as said:
        AdaSPGE(param_groups(model), pattern="rows")
    assert [warning.filename for warning in said] == [__file__]
    with warnings.catch_warnings(action="error"):
        AdaSPGE(param_groups(model, exclude=["kinds"]), pattern="rows")
        AdaSPGE(param_groups(model))
