"""Zeros that last: through fine-tuning, in a moving average, and under a second pruning."""

import copy
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn, optim

from tests.pruning.models import perceptron, train
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning

X = torch.randn(64, 8, generator=torch.Generator().manual_seed(0))


def step(model, optimizer):
    def closure():
        optimizer.zero_grad()
        x = X.to(next(model.parameters()).device)
        loss = (model(x) - x[:, :4]).square().mean()
        loss.backward()
        return loss

    return float(optimizer.step(closure).detach())


@pytest.mark.parametrize(
    "make",
    [
        partial(optim.SGD, lr=0.1, momentum=0.9),
        optim.AdamW,
        optim.Adafactor,
        partial(optim.LBFGS, lr=0.1, max_iter=1),
        optim.Rprop,
        AdaSPGE,
    ],
)
def test_zeros_stay_under_any_optimizer_until_the_handle_is_removed(make, device):
    model = perceptron().to(device)
    optimizer = make(model.parameters())
    step(model, optimizer)  # It has momentum by now.
    masks = pruning.masks(pruning.prune_model(model, [X], 0.75))
    handle = pruning.keep_zeros(model, optimizer)
    losses = [step(model, optimizer) for _ in range(5)]
    assert losses[-1] < losses[0]
    torch.testing.assert_close(pruning.masks(model), masks)
    handle.remove()
    step(model, optimizer)
    assert pruning.report(model).sparsity < 0.75


def test_lbfgs_reaches_the_optimum_on_the_mask():
    layer = nn.Linear(8, 4, bias=False)
    layer.weight.data[:, :2] = 0
    optimizer = optim.LBFGS(layer.parameters(), max_iter=50)
    pruning.keep_zeros(layer, optimizer)
    step(layer, optimizer)
    expected = torch.linalg.lstsq(X[:, 2:], X[:, :4]).solution.T
    torch.testing.assert_close(layer.weight.detach()[:, 2:], expected, atol=1e-3, rtol=0)


def test_a_scheduler_brings_no_kept_zero_back():
    model = perceptron()
    optimizer = train(model, lambda: model(X).square().mean(), 0.75)
    masks, scheduler = pruning.masks(model), SparsityScheduler(optimizer, 0.5, 3, start=0, end=0)
    pruning.keep_zeros(model, optimizer)
    step(model, optimizer)
    scheduler.step()
    torch.testing.assert_close(pruning.masks(model), masks)


def test_a_dead_units_bias_stays_zero_and_no_other_does():
    model = nn.Sequential(nn.Linear(8, 3), nn.Tanh(), nn.Linear(3, 4))
    model[0].weight.data[1], model[0].bias.data[:] = 0, 0
    optimizer = optim.SGD(model.parameters(), 0.1)
    pruning.keep_zeros(model, optimizer)
    step(model, optimizer)
    assert (model[0].bias != 0).tolist() == [True, False, True]


def test_keep_zeros_refuses_what_would_do_nothing():
    with pytest.raises(ValueError, match="none of this model's"):
        pruning.keep_zeros(perceptron(), AdaSPGE(param_groups(perceptron())))
    with pytest.raises(TypeError, match="optimizer must be"):
        pruning.keep_zeros(perceptron(), None)


def test_a_moving_average_gets_the_models_zeros():
    model = perceptron()
    average = optim.swa_utils.AveragedModel(model)
    average.update_parameters(model)
    masks = pruning.masks(pruning.prune_model(model, [X], 0.75))
    average.update_parameters(model)
    expected = average.module[0].weight * masks["0.weight"]
    assert pruning.apply_masks(average, masks) is average
    assert torch.equal(average.module[0].weight, expected)
    assert pruning.report(average).overall == 0.75


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"3.weight": torch.ones(4, 16)}, r"nearest are \['2\.weight'"),
        ({"2.weight": torch.ones(16)}, r"shape \(4, 16\), got shape \(16,\)"),
        ({"2.weight": torch.full((4, 16), 0.5)}, "other than 0 and 1"),
    ],
)
def test_a_bad_mask_changes_nothing(bad, message):
    model = perceptron()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        pruning.apply_masks(model, {"0.weight": torch.zeros(16, 8)} | bad)
    torch.testing.assert_close(model.state_dict(), before)


SETTINGS = st.sampled_from([(0.25, None), (0.5, None), (0.75, None), (0.5, "2:4"), (0.75, "1:4"), (0.5, "4:8")])


@given(SETTINGS, SETTINGS, st.integers(0, 99))
def test_pruning_twice_keeps_the_first_zeros(first, second, seed):
    torch.manual_seed(seed)
    weight, x, other = torch.randn(6, 16), torch.randn(40, 16) @ torch.randn(16, 16), torch.randn(40, 16)
    once = pruning.prune_layer(weight, x.T @ x, first[0], pattern=first[1])
    twice = pruning.prune_layer(once, other.T @ other, second[0], pattern=second[1])
    assert not twice[once == 0].any()
    if second[1] is None:
        assert int((twice == 0).sum()) == 96 * max(first[0], second[0])
    else:
        n, m = map(int, second[1].split(":"))
        assert torch.equal((twice != 0).view(-1, m).sum(1), (once != 0).view(-1, m).sum(1).clamp(max=n))
