"""How layers compete under the global scope."""

import copy
from contextlib import nullcontext

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from examples.benchmarks.tools.counting import counting
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning

pytestmark = pytest.mark.filterwarnings("ignore:at a target")


def chain(device="cpu"):
    torch.manual_seed(0)
    layers = [nn.Linear(*shape, bias=False) for shape in ((8, 16), (16, 16), (16, 4))]
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2]).to(device)


def stepped(params, grads, **options):
    """Return an optimizer that has seen these gradients, and moved nothing."""
    optimizer = AdaSPGE(params, lr=0, **options)
    for param, grad in zip(params, grads, strict=True):
        param.grad = None if grad is None else torch.full_like(param, grad)
    optimizer.step()
    return optimizer


def cut(optimizer, target):
    SparsityScheduler(optimizer, target, 1, start=0, end=0).step()
    return optimizer


def kept(params):
    return [int(param.count_nonzero()) for param in params]


@pytest.mark.parametrize("pattern", [None, "2:4", "rows", "columns"])
@pytest.mark.parametrize("factor", [0.001, 30])
def test_scaling_one_layer_up_and_the_next_down_changes_no_mask(pattern, factor, device):
    """Each layer's rate goes with its scale, so both runs compute the same function at each step."""
    x, histories = torch.randn(32, 8, device=device), []
    for scales in ((1, 1, 1), (factor, 1 / factor, 1)):
        model = chain(device)
        groups = [{"params": [layer.weight], "lr": 0.01 * s} for layer, s in zip(model[::2], scales, strict=True)]
        for layer, scale in zip(model[::2], scales, strict=True):
            layer.weight.data *= scale
        optimizer = AdaSPGE(groups, eps=1e-30, weight_decay=0, pattern=pattern)
        scheduler = SparsityScheduler(optimizer, 0.5, 8)
        histories.append(masks := [])
        for _ in range(8):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x), x[:, :4]).backward()
            optimizer.step()
            scheduler.step()
            masks.append(pruning.masks(model))
    torch.testing.assert_close(*histories)
    assert pruning.report(model).sparsity == pytest.approx(0.5, abs=0.02)


@given(st.integers(0, 1000), st.floats(0.1, 0.8))
def test_the_lowest_scores_go(seed, target):
    torch.manual_seed(seed)
    sizes, grads = 10 ** torch.randn(3), 1 + torch.rand(3)
    params = [nn.Parameter(torch.randn(rows, 8) * size) for rows, size in zip((4, 8, 16), sizes, strict=True)]
    grads = (grads / sizes).tolist()
    scores = [p.data.abs() * (g / p.data.square().mean().sqrt()).sqrt() for p, g in zip(params, grads, strict=True)]
    edge = torch.cat(scores).flatten().kthvalue(round(target * 224)).values
    cut(stepped(params, grads), target)
    assert all(torch.equal(param != 0, score > edge) for param, score in zip(params, scores, strict=True))


@given(st.integers(0, 1000), st.floats(0.05, 0.9), st.sampled_from([1, 1.2]), st.sampled_from([nullcontext, counting]))
def test_the_count_is_exact_among_scores_that_are_a_rounding_apart(seed, target, cap, way):
    """The layers are multiples of one, whose weights are neighbouring floats."""
    torch.manual_seed(seed)
    weights, sizes = 1.3 + torch.randint(6, (10, 10)) * 2.0**-23, (0.1 + 3 * torch.rand(4)).tolist()
    params = [nn.Parameter(weights * size) for size in sizes]
    optimizer = stepped(params, [1 / size for size in sizes], cap=cap)
    with way():
        cut(optimizer, target)
    assert sum(kept(params)) == 400 - round(400 * target)


@pytest.mark.parametrize("grads", [(None, None, None), (1.0, None, 1e-3), (1.0, 0.0, 1e-3)], ids=str)
def test_a_layer_without_gradients_counts_as_typical(grads, device):
    weights = torch.randn(10, 10, device=device)
    params = [nn.Parameter(weights * size) for size in (1, 1e-4, 1e3)]
    cut(stepped(params, grads), 0.4)
    assert kept(params) == [60] * 3


def test_a_layer_that_joins_late_is_not_taken_for_one_with_small_gradients():
    weights = torch.randn(10, 10)
    params = [nn.Parameter(weights.clone()) for _ in range(2)]
    optimizer = stepped(params, [1.0, None])
    for _ in range(30):
        optimizer.step()
    params[1].grad = params[0].grad
    optimizer.step()
    assert kept(cut(optimizer, 0.5).param_groups[0]["params"]) == [50, 50]


def test_zeros_go_first_and_a_layer_of_them_upsets_no_other():
    weights = torch.randn(10, 10)
    params = [nn.Parameter(weights * size) for size in (1, 0, 100)]
    cut(stepped(params, [1.0, 1.0, 0.01]), 199 / 300)
    assert kept(params) == [50, 1, 50]  # No layer is emptied.


def test_a_sparse_model_is_left_as_it_is(device):
    model = chain(device)
    for layer, share in zip(model[::2], (4, 2, 2), strict=True):
        layer.weight.data.view(-1)[::share] = 0
    before, target = copy.deepcopy(model.state_dict()), pruning.report(model).sparsity
    cut(stepped(list(model.parameters()), [1.0, 1e-3, 50.0]), target)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_layer_that_starts_at_zero_and_the_one_that_it_starves_both_recover():
    model, x = chain(), torch.randn(64, 8)
    nn.init.zeros_(model[4].weight)
    optimizer = AdaSPGE(param_groups(model), lr=0.01)
    scheduler = SparsityScheduler(optimizer, 0.7, 80, start=0, end=0)
    for _ in range(80):
        optimizer.zero_grad()
        (loss := nn.functional.mse_loss(model(x), x[:, :4])).backward()
        optimizer.step()
        scheduler.step()
    assert loss < 0.2  # Without those layers it is 1.


def test_a_groups_threshold_stays_one_number_that_moves_all_its_layers():
    weights = torch.randn(10, 10)
    params = [nn.Parameter(weights * size) for size in (0.1, 10)]
    optimizer = cut(stepped(params, [10.0, 0.1]), 0.5)
    group, sizes = optimizer.param_groups[0], weights.abs().flatten().sort().values
    assert isinstance(group["threshold"], float)
    assert group["threshold"] == pytest.approx(float(sizes[49]))  # The geometric mean of the layers' own.
    group["lr"] = 1e-12
    for threshold, counts in ((float(sizes[79:81].mean()), [20, 20]), ([100.0, 0.0], [0, 100]), (0, [100, 100])):
        group["threshold"] = threshold
        optimizer.step()
        assert kept(params) == counts


def test_launches_do_not_grow_with_the_layers_also_after_a_load():
    def launches(layers):
        optimizer = cut(stepped([nn.Parameter(torch.randn(4, 4)) for _ in range(layers)], [1.0] * layers), 0.5)
        optimizer.load_state_dict(optimizer.state_dict())  # It holds numbers, where a device's own steps leave tensors.
        optimizer.param_groups[0]["lr"] = 0.01
        with counting() as counts:
            for _ in range(2):
                optimizer.step()
                cut(optimizer, 0.5)
        return counts.launches, counts.reads

    assert launches(3) == launches(9)


def test_the_scales_follow_the_layers_after_the_ramp():
    weights = torch.randn(10, 10)
    params = [nn.Parameter(weights.clone()) for _ in range(2)]
    optimizer = stepped(params, [1.0, 1.0])
    scheduler = SparsityScheduler(optimizer, 0.5, 100, start=0, end=0)
    scheduler.step()
    optimizer.state[params[0]]["exp_avg_sq"] *= 16
    for _ in range(8):
        scheduler.step()
    edge = torch.cat([2 * weights, weights]).abs().median()
    assert kept(params) == [int((size * weights.abs() > edge).sum()) for size in (2, 1)]
