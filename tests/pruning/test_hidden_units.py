"""`prune_model` under the patterns "rows" and "heads"."""

import copy
import itertools
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.nn import functional

from examples.benchmarks.training.shrinking import resnet
from tests.pruning.models import decoder, distance, perceptron
from tests.pruning.test_shrink import Branching, Fixed, shrunk
from torch_spge import pruning
from torch_spge._core.recorder import Recorder
from torch_spge.pruning._structured import pruner
from torch_spge.pruning._structured.solver import Consumer, remove_units

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.filterwarnings("ignore:the config of")]
IDS = torch.randint(1, 32, (16, 12), generator=torch.Generator().manual_seed(0))
X = torch.randn(512, 8, generator=torch.Generator().manual_seed(0))


def chain(*widths):
    layers = [(nn.Linear(*pair), nn.GELU()) for pair in itertools.pairwise(widths)]
    return nn.Sequential(*itertools.chain(*layers))[:-1]


def widths(model):
    """The hidden widths of a chain, once it is shrunk."""
    return [layer.in_features for layer in shrunk(model, X, X[:9]) if isinstance(layer, nn.Linear)][1:]


def pruned(dense, batches, *args, pattern="rows", **options):
    return pruning.prune_model(copy.deepcopy(dense), batches, *args, pattern=pattern, **options)


def squared_error(x, y, kept):
    return float(np.square(x[:, kept] @ np.linalg.lstsq(x[:, kept], y)[0] - y).sum())


@given(st.integers(0, 999), st.sampled_from([(10, 1, 4), (5, 3, 2), (80, 1, 70)]))
def test_the_units_are_those_that_backward_elimination_takes(seed, sizes):
    (units, size, count), rng = sizes, np.random.default_rng(seed)
    x = rng.normal(size=(160, units * size)) + rng.normal(size=(160, 3)) @ rng.normal(size=(3, units * size))
    weight, columns = rng.normal(size=(4, units * size)), np.arange(units * size).reshape(size, units).T
    x = np.vstack([x, np.diag(np.sqrt(0.005 * np.square(x).sum(0)))])  # The least ridge, as rows.
    gram = x[:160].T @ x[:160]
    consumer = Consumer(torch.tensor(weight), torch.tensor(gram), torch.tensor(columns), torch.zeros(units * size))
    gone, (fitted,) = remove_units([consumer], 1, (1, units - count))
    y, kept = x @ weight.T, columns[~gone.numpy()].ravel()
    assert int(gone.sum()) == count
    np.testing.assert_allclose(fitted[:, kept], np.linalg.lstsq(x[:, kept], y)[0].T, atol=1e-8)
    if units <= 32:  # Each goes alone.
        left = list(range(units))
        for _ in range(count):
            left.remove(min(left, key=lambda unit: squared_error(x, y, columns[[*{*left} - {unit}]].ravel())))
        assert left == (~gone).nonzero()[:, 0].tolist()
    else:
        assert squared_error(x, y, kept) < min(squared_error(x, y, rng.permutation(units)[:10]) for _ in range(20))


def test_of_two_alike_units_only_one_goes():
    model = chain(64, 256, 4)
    model[0].weight.data[1::2], model[0].bias.data[1::2] = model[0].weight.data[::2], model[0].bias.data[::2]
    x = torch.randn(8192, 64)
    model[2].weight.data = 1 + 0.1 * torch.randn(4, 256)
    assert pruned(model, [x], 0.5)[0].weight.any(1).view(-1, 2).sum(1).tolist() == [1] * 128


@pytest.mark.parametrize("sensitivity", [False, True])
def test_a_constant_unit_goes_first_and_moves_into_the_bias(sensitivity):
    model = chain(8, 16, 4)
    model[0].weight.data[:4], model[0].bias.data[:4] = 0, 30
    torch.testing.assert_close(pruned(model, [X], 0.25, sensitivity=sensitivity)(X), model(X), atol=1e-4, rtol=0)


def test_an_excluded_bias_stays():
    model = chain(8, 16, 4)
    small = pruned(model, [X], 0.5, exclude=["*.bias"], recover=1)
    assert all(torch.equal(small[place].bias, model[place].bias) for place in (0, 2))
    assert widths(small) == [8]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_it_beats_keeping_the_largest_units(device, dtype):
    dense, x = chain(8, 64, 4).to(device, dtype), X.to(device, dtype)
    ours, theirs = pruned(dense, [x[:384]], 0.75), copy.deepcopy(dense)
    sizes = dense[:2](x).std(0) * dense[2].weight.norm(dim=0)
    theirs[2].weight.data[:, sizes.argsort()[:48]] = 0
    assert distance(ours, dense, x[384:]) < distance(theirs, dense, x[384:]) / 5
    assert pruning.shrink(ours, x)[0].out_features == 16


@pytest.mark.parametrize(
    ("kind", "producer"),
    [("llama", "*.mlp.up_proj"), ("phi3", "*.mlp"), ("bert", "*.intermediate"), ("gpt2", "*.mlp.c_fc")],
)
def test_a_transformer_loses_mlp_units_and_nothing_else(kind, producer):
    dense = decoder(kind, n_inner=24, num_hidden_layers=2)
    model = pruned(dense, [IDS], 0.25)
    changed = [name for name, value in model.state_dict().items() if not torch.equal(value, dense.state_dict()[name])]
    assert not [name for name in changed if "att" in name or "orm" in name or "pooler" in name]
    torch.testing.assert_close(pruned(dense, [IDS], {producer: 0.25}).state_dict(), model.state_dict())
    expected = model(IDS[:3, :5])[0]
    torch.testing.assert_close(pruning.shrink(model, IDS)(IDS[:3, :5])[0], expected)
    assert getattr(model.config, "n_inner" if kind == "gpt2" else "intermediate_size") == 18


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize(
    ("kind", "keys", "share", "left"),
    [
        ("bert", 8, 0.25, (6, 6)),
        ("gpt2", 8, 0.5, (4, 4)),
        ("gpt_neox", 8, 0.5, (4, 4)),
        ("llama", 8, 0.25, (6, 6)),
        ("llama", 2, 0.25, (6, 2)),
        ("llama", 4, 0.25, (6, 3)),
        ("llama", 1, 0.5, (4, 1)),
        ("qwen3", 2, 0.875, (1, 1)),
    ],
)
def test_heads_go_and_their_groups_stay_even(kind, keys, share, left, attention):
    sizes = {"hidden_size": 32, "num_attention_heads": 8, "num_key_value_heads": keys, "head_dim": 4}
    dense = decoder(kind, attn_implementation=attention, **sizes)
    model, padded = pruned(dense, [IDS], share, pattern="heads"), {"input_ids": IDS[:3], "attention_mask": IDS[:3] > 4}
    expected = model(**padded)[0]
    torch.testing.assert_close(pruning.shrink(model, IDS)(**padded)[0], expected)
    lost = sum(p.numel() for p in dense.parameters() if p.ndim > 1) - sum(
        p.numel() for p in model.parameters() if p.ndim > 1
    )
    assert lost == 2 * 32 * 4 * (8 - left[0] + keys - left[1])


def test_the_head_that_matters_least_goes():
    dense = decoder(num_attention_heads=4, num_key_value_heads=4, head_dim=4)
    dense.layers[0].self_attn.v_proj.weight.data[8:12] *= 0.01
    used = pruning.report(pruned(dense, [IDS], 0.25, pattern="heads")).outputs
    assert [used[f"layers.0.self_attn.{name}_proj.weight"] for name in "qkv"] == [[*range(8), *range(12, 16)]] * 3


def test_a_share_that_cannot_be_met_is_reported():
    with pytest.warns(UserWarning, match="2 of 4 go, since the groups of queries must stay even"):
        pruned(decoder(num_attention_heads=4), [IDS], 0.25, pattern="heads")
    with pytest.warns(UserWarning, match=r"0\.weight: 0\.1 of 4 rounds to none"):
        assert widths(pruned(chain(8, 4, 20, 2), [X], 0.1)) == [4, 18]
    with pytest.warns(UserWarning, match="3 of 4 go, since one must stay"):
        assert widths(pruned(chain(8, 4, 2), [X], 0.9)) == [1]


def test_a_residual_network_loses_the_channels_inside_its_blocks(device):
    model, x = resnet(8).to(device).eval(), torch.randn(16, 784, device=device)
    model = shrunk(pruned(model, [x], 0.5), x, torch.randn(3, 784, device=device))
    assert [(block.conv1.out_channels, block.conv2.out_channels) for block in model[4:7]] == [(4, 8), (8, 16), (16, 32)]


def test_units_with_several_producers_and_consumers():
    dense, x = Branching(), torch.randn(256, 2, 9)
    model = shrunk(pruned(dense, [x], 0.5), x, torch.randn(3, 2, 12))
    assert [len(layer.weight) for layer in model.children()] == [3, 3, 3, 2, 3, 2, 3, 3]


def test_channels_that_are_flattened_or_read_by_a_transposed_convolution():
    layers = nn.Conv2d(1, 6, 3), nn.ReLU(), nn.ConvTranspose2d(6, 4, 2, 2), nn.Tanh(), nn.Flatten(), nn.Linear(144, 2)
    x = torch.randn(64, 1, 5, 5)
    model = shrunk(pruned(nn.Sequential(*layers), [x], 0.5), x, torch.randn(3, 1, 5, 5))
    assert (model[0].out_channels, model[2].out_channels, model[5].in_features) == (3, 2, 72)


def test_a_graph_network_loses_the_units_that_its_edges_mix():
    class Graph(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = nn.Linear(8, 16), nn.Linear(16, 2)

        def forward(self, x, edges):
            return self.last((edges @ self.first(x)).relu())

    batch = X[:64], torch.rand(64, 64)
    assert pruning.shrink(pruned(Graph(), [batch], 0.5), batch).first.out_features == 8


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"sparsity": 0.5, "exclude": ["0"]}, [16, 8]),
        ({"sparsity": 0.5, "exclude": iter(["4"])}, [8, 16]),
        ({"sparsity": {"0": 0.25}}, [12, 16]),
        ({"sparsity": {"4": 0.25}}, [16, 12]),
        ({"sparsity": {"2": 0.25}}, [12, 12]),
        ({"sparsity": {"0": 0.5, "2": 0.25}}, [8, 12]),
        ({"sparsity": {"*": 0.5, "4": 0}}, [8, 16]),
        ({"sparsity": {"*": 0, "0": 0.5}}, [8, 16]),
        ({"sparsity": {"*": 0.5, "4": 0.75}}, [8, 4]),
        ({"sparsity": {"2": 0.5}, "exclude": "4"}, [8, 16]),
        ({"sparsity": 0}, [16, 16]),
    ],
)
def test_either_name_counts_and_exclusion_wins(options, expected):
    assert widths(pruned(chain(8, 16, 16, 2), [X], **options)) == expected


class Attention(nn.Module):
    """It has the model's width written in, as many do."""

    def __init__(self):
        super().__init__()
        self.qkv, self.out, self.mlp, self.num_heads = nn.Linear(8, 24), nn.Linear(8, 8), chain(8, 16, 8), 4

    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(-1, (3, self.num_heads, -1)).permute(2, 0, 3, 1, 4)
        x = x + self.out(self.merged(functional.scaled_dot_product_attention(q, k, v).transpose(1, 2)))
        return x + self.mlp(x)

    def merged(self, heads):
        return heads.reshape(*heads.shape[:2], 8)


def test_attention_that_is_written_by_hand():
    class Flexible(Attention):
        def merged(self, heads):
            return heads.flatten(2)

    x = X.view(32, 16, 8)
    model = shrunk(pruned(Flexible(), [x], 0.5, pattern="heads"), x, x[:2, :5])
    assert (model.num_heads, model.qkv.out_features) == (2, 12)
    model = shrunk(pruned(Attention(), [x], 0.5), x, x[:2, :5])
    assert (model.num_heads, model.mlp[0].out_features) == (4, 8)


def behind(between):
    return nn.Sequential(nn.Linear(8, 16), between, nn.Linear(16, 2))


@pytest.mark.parametrize(
    ("build", "x", "options", "message"),
    [
        (lambda: nn.Linear(8, 2), X, {}, "no hidden units that can go in this Linear"),
        (perceptron, X, {"pattern": "heads"}, "no heads that can go"),
        (lambda: behind(nn.GroupNorm(2, 16)), X, {}, r"0\.weight: they go through group_norm"),
        (lambda: behind(nn.LayerNorm(16)), X, {}, r"0\.weight: they go through layer_norm"),
        (Attention, X[None], {"pattern": "heads"}, r"qkv\.weight: shrink could not drop them"),
        (lambda: nn.TransformerEncoderLayer(8, 2, 8), X[None], {"pattern": "heads"}, "in_proj_weight: .* be resized"),
        (perceptron, X, {"exclude": ["2"]}, r"exclude=\('2',\) leave none"),
        (perceptron, X, {"sparsity": {"0": 0.5, "2": 0.25}}, "several shares"),
        (perceptron, X, {"sparsity": {"0": 0.5, "2": 0}}, "leave none"),
        (perceptron, X, {"sparsity": 0.01}, "rounds to none"),
        (decoder, IDS, {"sparsity": {"*.mlp": 0.5, "*.self_attn": 0.5}}, r"'\*\.self_attn', which names no layer"),
        (perceptron, X * torch.nan, {}, "not finite"),
        (perceptron, X, {"pattern": "head"}, "'rows', 'heads'"),
        (lambda: get_peft_model(perceptron(), LoraConfig(target_modules=["0"])), X, {}, "merge them first"),
    ],
)
def test_refusals_change_nothing(build, x, options, message):
    model = build()
    before, params = copy.deepcopy(model.state_dict()), list(model.parameters())
    with pytest.raises(ValueError, match=message):
        pruning.prune_model(model, [x], **{"sparsity": 0.5, "pattern": "rows"} | options)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert all(old is new for old, new in zip(params, model.parameters(), strict=True))


@pytest.mark.parametrize(
    ("between", "reason"),
    [
        (lambda x: functional.group_norm(x, 2), "go through group_norm"),
        (lambda x: x.view(-1, 6), "could not drop them"),
        (lambda x: x / x.shape[1], "could not drop them"),
        (lambda x: x * torch.arange(6), "a tensor that cannot be resized"),
    ],
)
def test_units_that_cannot_go_are_named_unless_excluded(between, reason):
    dense, x = Fixed(between), X[:, :4]
    dense.first.reset_parameters()
    with pytest.warns(UserWarning, match=rf"keeps the hidden units of:\n  first\.weight: .*{reason}") as said:
        model = pruned(dense, [x], 0.5)
    assert [warning.filename for warning in said] == [__file__]
    assert torch.equal(model.first.weight, dense.first.weight)
    assert shrunk(model, x, x[:5]).second.out_features == 3
    assert pruned(dense, [x], 0.5, exclude=["first"]).third.weight.count_nonzero() == 6


def test_a_written_size_is_seen_though_the_producer_loses_inputs():
    class LeNet(nn.Sequential):
        def forward(self, x):
            return self[2](self[1](self[0](x).relu()).relu().view(-1, 24))

    x = torch.randn(64, 1, 6)
    with pytest.warns(UserWarning, match=r"of:\n  1\.weight: shrink could not drop them.*flatten"):
        model = pruned(LeNet(nn.Conv1d(1, 4, 2), nn.Conv1d(4, 6, 2), nn.Linear(24, 2)), [x], 0.5)
    assert shrunk(model, x, x[:3])[1].weight.count_nonzero() == 6 * 2 * 2


def test_a_layer_under_weight_norm_is_named():
    model = chain(8, 16, 16, 2)
    nn.utils.parametrizations.weight_norm(model[0])
    with pytest.warns(UserWarning, match=r"0\.weight: it is under weight norm"):
        pruning.prune_model(model, [X], 0.5, pattern="rows")
    assert widths(model) == [16, 8]


@pytest.mark.parametrize("recover", [0, 1])
def test_zeros_stay_zero(recover):
    sparse = pruned(chain(8, 32, 16, 4), [X], 0.5, pattern="2:4")
    once = pruned(sparse, [X], 0.25, recover=recover)
    twice = pruned(once, [X], 0.5, recover=recover)
    for before, after in ((sparse, once), (once, twice)):
        assert not any(after[place].weight[before[place].weight == 0].any() for place in (0, 2, 4))
    torch.testing.assert_close(pruned(twice, [X], 0.5).state_dict(), twice.state_dict(), atol=0, rtol=0)
    assert widths(twice) == [16, 8]


def test_sensitivity_keeps_the_units_whose_direction_the_model_reads():
    dense = nn.Sequential(*chain(8, 32, 8), nn.Linear(8, 1))
    plain, weighed = (pruned(dense, [X], {"0": 0.9}, sensitivity=choice) for choice in (False, True))
    assert distance(weighed, dense, X) < 0.7 * distance(plain, dense, X)


def test_sensitivity_counts_large_samples_less_before_a_norm():
    dense = nn.Sequential(nn.Linear(8, 32, bias=False), nn.ReLU(), nn.Linear(32, 8, bias=False), nn.LayerNorm(8))
    x = torch.randn(2048, 8)
    x[:16] *= 20
    plain, weighed = (pruned(dense, [x], 0.5, sensitivity=choice) for choice in (False, True))
    assert distance(weighed, dense, X) < 0.7 * distance(plain, dense, X)


@pytest.mark.parametrize("pattern", ["rows", "heads"])
def test_recovery_lowers_the_error_and_leaves_the_units_dead(pattern):
    dense = decoder("bert", initializer_range=0.3)
    dense.pooler = None
    plain, recovered = (pruned(dense, [IDS], 0.5, pattern=pattern, recover=passes) for passes in (0, 2))
    assert distance(recovered, dense, IDS) < 0.95 * distance(plain, dense, IDS)
    assert pruning.report(recovered) == pruning.report(plain)


@pytest.mark.parametrize("pattern", ["rows", "heads"])
def test_what_is_under_the_padding_does_not_count(pattern):
    dense, mask = decoder("bert"), (torch.arange(12) < torch.arange(16)[:, None] % 8 + 4).long()
    batches = ({"input_ids": IDS.where(mask == 1, filler), "attention_mask": mask} for filler in (0, 7))
    first, second = (pruned(dense, [batch], 0.5, pattern=pattern).state_dict() for batch in batches)
    torch.testing.assert_close(first, second)


def test_the_logger_gets_each_layers_figures():
    logger, dense = Mock(Recorder), chain(8, 16, 4)
    model = pruned(dense, [X], 0.5, logger=logger, sensitivity=False)
    ((scalars, weights),) = (call.args for call in logger.record.call_args_list)
    error = (model(X) - dense(X)).square().mean() / dense(X).var(0).mean()
    assert scalars["error/2.weight"] == scalars["prune/error"] == pytest.approx(error.item(), rel=0.05)
    assert [scalars[f"sparsity/{name}"] for name in weights] == [0.5, 0.5]


def test_an_interrupt_leaves_each_group_whole_or_pruned(monkeypatch):
    model, solves = chain(8, 16, 16, 2), iter([remove_units, Mock(side_effect=KeyboardInterrupt)])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pruner, "remove_units", lambda *args: next(solves)(*args))
        pruning.prune_model(model, [X], 0.5, pattern="rows")
    assert widths(copy.deepcopy(model)) == [8, 16]
    assert widths(pruned(model, [X], 0.5)) == [8, 8]


def test_experts_in_a_list_lose_units_and_say_when_they_saw_too_little():
    class Mixture(nn.Module):
        def __init__(self):
            super().__init__()
            self.router, self.experts = nn.Linear(8, 2), nn.ModuleList(chain(8, 16, 8) for _ in range(2))

        def forward(self, x):
            output, choices = torch.zeros_like(x), self.router(x).argmax(1)
            for place, expert in enumerate(self.experts):
                output[choices == place] = expert(x[choices == place])
            return output

    assert [expert[0].out_features for expert in shrunk(pruned(Mixture(), [X], 0.5), X, X[:9]).experts] == [8, 8]
    with pytest.warns(UserWarning, match="fewer tokens than they have hidden units"):
        pruned(Mixture(), [X[:20]], 0.5)
