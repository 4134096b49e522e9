"""AdaSPGE, SparsityScheduler and param_groups."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from transformers.pytorch_utils import Conv1D

from tests.optim.rig import Rig, network, outranked
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning


def zeros(*weights):
    return sum(int((weight == 0).sum()) for weight in weights)


def cut(model, target, scope="global", **options):
    optimizer = AdaSPGE(param_groups(model), **options)
    SparsityScheduler(optimizer, target, 1, start=0, end=0, scope=scope).step()
    return optimizer


@pytest.mark.parametrize("pattern", [None, "2:4", "rows"])
def test_at_threshold_zero_it_is_adamw(pattern, device):
    ours, theirs = (Rig("AdaSPGE", device, torch.float64, pattern=pattern) for _ in range(2))
    theirs.optimizer = torch.optim.AdamW(param_groups(theirs.model), 0.02)
    for rig in (ours, theirs):
        rig.model[0].weight.data[0] = 0
        for step in range(20):
            rig.closure()
            if step % 3 == 0:  # So that the parameters' step counts differ.
                rig.model[0].bias.grad = None
            rig.optimizer.step()
    torch.testing.assert_close(ours.weights(), theirs.weights(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_dense_group_takes_adamws_step_with_its_decay_and_outdates_a_graph(layout, device):
    start = torch.randn(3, 4, 2, 2, dtype=torch.float64).to(device, memory_format=layout)
    ours, theirs = (nn.Parameter(start.clone()) for _ in range(2))
    options = {"lr": 0.1, "betas": (0.8, 0.9), "eps": 0.01, "weight_decay": 0.3}
    optimizers = AdaSPGE([{"params": [ours], "sparse": False}], **options), torch.optim.AdamW([theirs], **options)
    for x, optimizer in zip((ours, theirs), optimizers, strict=True):
        for _ in range(5):
            outdated, x.grad = x.square().sum(), x.detach().cos()
            optimizer.step()
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            outdated.backward()
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-12)


def test_the_update_rule():
    x = nn.Parameter(torch.tensor([0.5, 1.35, -3.0], dtype=torch.float64))
    optimizer = AdaSPGE([x], 0.25, threshold=1.0, weight_decay=0, eps=0)
    x.grad = torch.ones_like(x)
    optimizer.step()
    assert x.tolist() == pytest.approx([0, 0.6, -3.25])
    optimizer.step()
    assert optimizer.state[x]["latent"].tolist() == pytest.approx([0.125, 0.85, -3.5])


@given(
    st.floats(0, 0.98),
    st.sampled_from(["global", "layer"]),
    st.sampled_from([torch.float32, torch.bfloat16, torch.half]),
)
def test_the_count_is_exact_from_the_ramps_end(target, scope, dtype):
    rig = Rig("AdaSPGE", dtype=dtype, schedule={"target": target, "total_steps": 10, "scope": scope}).train(6)
    first, second = rig.model[0].weight, rig.model[2].weight
    for _ in range(6):
        rig.train(1)
        for weights in [[first, second]] if scope == "global" else [[first], [second]]:
            assert abs(zeros(*weights) - target * sum(weight.numel() for weight in weights)) <= 1
    assert rig.optimizer.state[first]["latent"].dtype == torch.float32
    assert zeros(rig.model[0].bias) == 0


def test_the_ramp_is_cubic():
    rig = Rig("AdaSPGE", schedule={"target": 0.8, "total_steps": 20, "start": 0.2, "end": 0.6})
    reached = [pruning.report(rig.train(4).model).sparsity for _ in range(4)]
    assert reached == pytest.approx([0, 0.8 * (1 - 0.5**3), 0.8, 0.8], abs=1 / 144)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [(None, [[0, 0, 0, 0], [1, 1, 1, 1]]), ("2:4", [[0, 0, 1, 1]] * 2), ("columns", [[0, 0, 1, 1]] * 2)],
)
def test_ties_break_by_position(pattern, expected, device):
    layer = nn.Linear(4, 2, device=device)
    nn.init.ones_(layer.weight)
    cut(layer, 0.5, pattern=pattern)
    torch.testing.assert_close(layer.weight.cpu(), torch.tensor(expected, dtype=torch.float32), atol=1e-4, rtol=0)
    assert zeros(layer.weight) == 4


@pytest.mark.parametrize(("n", "m"), [(2, 4), (1, 4), (3, 8), (4, 16)])
def test_n_of_m_runs_along_the_inputs(n, m):
    model = nn.ModuleList([nn.Linear(16, 3), nn.Conv2d(16, 3, 3), Conv1D(3, 16)])
    dense = copy.deepcopy(model)
    cut(model, 1 - n / m, pattern=f"{n}:{m}")
    for sparse, before, axis in zip(model, dense, (1, 1, 0), strict=True):
        blocks, sizes = (layer.weight.movedim(axis, -1).reshape(-1, m).abs() for layer in (sparse, before))
        assert torch.equal(blocks > 0, sizes >= sizes.topk(n).values[:, -1:])


@pytest.mark.parametrize("pattern", ["rows", "columns", "2:4"])
def test_training_ends_in_the_pattern(pattern):
    rig = Rig("AdaSPGE", pattern=pattern).train(12)
    first, second = rig.model[0].weight != 0, rig.model[2].weight != 0
    if pattern == "rows":
        assert sorted(first.sum(1).tolist()) == [0] * 6 + [8] * 6
        assert second.all()
    elif pattern == "columns":
        assert all(torch.equal(mask.any(0), mask.all(0)) for mask in (first, second))
        assert abs(zeros(first, second) - 72) <= 6
    else:
        assert all((mask.view(-1, 4).sum(1) == 2).all() for mask in (first, second))


@pytest.mark.parametrize("pattern", [None, "columns"])
def test_no_layer_is_emptied(pattern):
    model = network()
    optimizer = outranked(AdaSPGE(param_groups(model), pattern=pattern), model[2].weight)
    SparsityScheduler(optimizer, 0.8, 1, start=0, end=0).step()
    assert model[2].weight.count_nonzero() == (4 if pattern else 1)
    assert abs(zeros(model[0].weight, model[2].weight) - 0.8 * 144) <= (6 if pattern else 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("first", ["optimizer", "scheduler"])
def test_edited_weights_are_kept(dtype, first):
    rig = Rig("AdaSPGE", dtype=dtype).train(12)
    rig.model[0].weight.data[:2], rig.model[0].bias.data[0] = 5, 5
    rig.schedule() if first == "scheduler" else None
    rig.train(1)
    assert (rig.model[0].weight[:2] > 4.9).all()
    assert rig.model[0].bias[0] > 4.9


def test_param_groups():
    model = nn.ModuleDict(
        {
            "table": nn.Embedding(5, 4),
            "attention": nn.MultiheadAttention(4, 2),
            "cross": nn.MultiheadAttention(4, 2, kdim=3),
        }
        | {"norm": nn.LayerNorm(4), "conv": nn.Conv1d(2, 2, 1), "gpt": Conv1D(3, 4), "head": nn.Linear(4, 5)}
    )
    model.head.weight = model.table.weight
    groups = param_groups(model, exclude=["cross.out_proj", "*.v_proj_weight"])
    sparse = {name for group in groups if group["sparse"] for name in group["layer_names"]}
    expected = {"attention.in_proj_weight", "attention.out_proj.weight", "cross.q_proj_weight", "cross.k_proj_weight"}
    assert sparse == expected | {"conv.weight", "gpt.weight"}
    assert sorted(id(param) for group in groups for param in group["params"]) == sorted(map(id, model.parameters()))
    assert groups[-1]["weight_decay"] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cut(network(), 90), "write 0.9"),
        (lambda: cut(network(), 0.5, pattern="4:2"), "did you mean '2:4'"),
        (lambda: cut(network(), 0.5, pattern="row"), "'rows'"),
        (lambda: cut(network(), 0.9, pattern="2:4"), "pass 0.5"),
        (lambda: cut(network(), 0.5, pattern="4:8"), r"2\.weight has shape \(4, 12\)"),
        (lambda: cut(network(), 0.5, scope="local"), "scope"),
        (lambda: cut(nn.Linear(2, 2), 0.5, pattern="rows"), "no trainable weight"),
        (lambda: param_groups(network(), ["head"]), "'head', which matches no"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
