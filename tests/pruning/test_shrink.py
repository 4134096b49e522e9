import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from examples.benchmarks.training.shrinking import Block, resnet
from tests.pruning.models import decoder, train
from torch_spge import pruning


def kill(layer, rows, *others):
    for param in (*layer.parameters(), *(param for other in others for param in other.parameters())):
        param.data[rows] = 0


def shrunk(model, example, fresh):
    """Shrinks the model, and checks it on other inputs than the example."""
    expected = model.eval()(fresh)
    assert pruning.shrink(model, example) is model
    torch.testing.assert_close(model(fresh), expected, atol=1e-5, rtol=1e-4)
    return model


@pytest.mark.parametrize("with_example", [False, True])
def test_a_residual_network_trained_by_rows(with_example):
    model, x = resnet(8), torch.randn(16, 784)
    train(model, lambda: (model(x) - x[:, :10]).square().mean(), pattern="rows")
    dead = [~layer.weight.flatten(1).any(1) for layer in (model[1], model[4].conv2)]
    shrunk(model, x if with_example else None, torch.randn(3, 784))
    assert [block.conv1.out_channels for block in model[4:7]] == [4, 8, 16]
    assert model[1].out_channels <= 8 - int((dead[0] & dead[1]).sum())
    assert model.train()(x).shape == (16, 10)


def test_tied_units_go_only_if_dead_on_every_branch(device):
    block = Block(4, 8)
    model = nn.Sequential(block, nn.Conv2d(8, 2, 3, padding=1)).to(device)
    kill(block.conv2, [0, 1], block.bn2)
    kill(block.shortcut, [1, 2])
    shrunk(model, torch.randn(2, 4, 6, 6), torch.randn(3, 4, 9, 7, device=device))
    assert (block.conv2.out_channels, block.shortcut[1].num_features, model[1].in_channels) == (7, 7, 7)


@pytest.mark.parametrize("consumer", [nn.Conv2d(6, 2, 3, padding=1), nn.ConvTranspose2d(6, 2, 3, 2)])
@pytest.mark.parametrize("example", [None, torch.ones(2, 3, 5, 5)], ids=["alone", "with an example"])
def test_one_constant_channel_stays_for_all_under_zero_padding(consumer, example):
    model = nn.Sequential(nn.Conv2d(3, 6, 3), nn.Sigmoid(), copy.deepcopy(consumer))
    model[0].weight.data[:4] = 0
    with pytest.warns(UserWarning, match=r"0\.weight: .*zero-padded"):
        shrunk(model, example, torch.randn(2, 3, 9, 8))
    assert model[0].out_channels == 3


@pytest.mark.parametrize(
    ("kind", "producers", "consumer"),
    [
        ("llama", ["layers.0.mlp.gate_proj", "layers.0.mlp.up_proj"], "layers.0.mlp.down_proj"),
        ("phi3", ["layers.0.mlp.gate_up_proj"], "layers.0.mlp.down_proj"),
        ("bert", ["encoder.layer.0.intermediate.dense"], "encoder.layer.0.output.dense"),
        ("gpt2", ["h.0.mlp.c_fc"], "h.0.mlp.c_proj"),
    ],
)
def test_a_transformers_mlp_trained_by_rows(kind, producers, consumer):
    model, (ids, fresh) = decoder(kind, n_inner=24, use_cache=False), torch.randint(32, (2, 4, 9))
    exclude = [name for name in pruning.masks(model) if name.removesuffix(".weight") not in producers]
    train(model, lambda: model(ids)[0][..., 0].mean(), pattern="rows", exclude=exclude)
    weights = [model.get_submodule(name).weight for name in producers]
    alive = torch.cat([weight.any(0 if kind == "gpt2" else 1) for weight in weights]).view(-1, 24).all(0)
    shrunk(model, {"input_ids": ids}, fresh[:3, :5])
    assert model.get_submodule(consumer).weight.numel() == 16 * max(int(alive.sum()), 1) <= 16 * 12


def test_dead_rows_that_must_stay_are_named():
    model, ids = decoder(), torch.randint(32, (4, 9))
    kill(model.layers[0].self_attn.q_proj, [0])
    kill(model.layers[0].mlp.up_proj, [0])
    with pytest.warns(UserWarning, match=r"dead units of:\n  layers\.0\.self_attn\.q_proj\.weight: .* view$"):
        pruning.shrink(model, ids)
    assert model.layers[0].mlp.gate_proj.out_features == 23


class Branching(nn.Module):
    """A depthwise convolution, squeeze and excitation, a concatenation, and a size that is written out."""

    def __init__(self):
        super().__init__()
        self.stem, self.depthwise, self.act = nn.Conv1d(2, 6, 3), nn.Conv1d(6, 6, 3, padding=1, groups=6), nn.PReLU(6)
        self.squeeze, self.excite = nn.Linear(6, 4), nn.Linear(4, 6)
        self.side, self.merge = nn.Conv1d(6, 4, 1), nn.Conv1d(10, 5, 3, padding=1, padding_mode="reflect")
        self.head = nn.Linear(5, 3, bias=False)

    def forward(self, x):
        x = self.act(self.depthwise(self.stem(x).relu_()))
        x = x * self.excite(self.squeeze(x.mean(2)).relu()).sigmoid().unsqueeze(2)
        x = self.merge(torch.cat([x, nn.functional.avg_pool1d(self.side(x), 3, 1, 1)], dim=1))
        return self.head(x.transpose(1, 2)[:, -1])


@given(st.integers(0, 999), st.booleans())
@pytest.mark.filterwarnings("ignore:shrink keeps")
def test_any_dead_rows_and_columns_leave_the_outputs_the_same(seed, with_biases):
    torch.manual_seed(seed)
    model = Branching()
    for layer in (layer for layer in model.children() if layer is not model.act):
        rows = torch.rand(len(layer.weight)) < 0.4
        layer.weight.data[rows] = 0
        layer.weight.data[:, torch.rand(layer.weight.shape[1]) < 0.2] = 0
        if with_biases:
            kill(layer, rows)
    alive = int(model.merge.weight.flatten(1).any(1).sum())
    shrunk(model, torch.randn(2, 2, 5), torch.randn(3, 2, 12))
    assert model.head.in_features <= max(alive, 1)


def test_a_depthwise_convolution_follows_its_channels():
    model = Branching()
    kill(model.stem, [1, 4], model.depthwise)
    shrunk(model, torch.randn(2, 2, 5), torch.randn(3, 2, 12))
    assert (model.depthwise.groups, model.act.num_parameters, model.excite.out_features) == (4, 4, 4)
    assert model.merge.in_channels == 8


class Fixed(nn.Module):
    def __init__(self, between):
        super().__init__()
        self.first, self.second, self.third, self.between = nn.Linear(4, 6), nn.Linear(6, 6), nn.Linear(6, 2), between
        kill(self.first, [0])
        kill(self.second, [0])

    def forward(self, x):
        return self.third(self.second(self.between(self.first(x))).relu())


def test_a_size_that_is_written_out_keeps_its_layer_alone():
    with pytest.warns(UserWarning, match=r"first\.weight: they go through view"):
        model = shrunk(Fixed(lambda x: x.view(-1, 6)), torch.randn(6, 4), torch.randn(3, 4))
    assert (model.first.out_features, model.second.out_features) == (6, 5)


@pytest.mark.parametrize("between", [lambda x: nn.functional.pad(x, (0, 0, 0, -x.shape[1] % 4)), lambda x: x.sum(1)])
def test_constants_that_depend_on_the_size_stay_with_a_warning(between):
    model = Fixed(between)
    model.first.bias.data[0] = 1
    with pytest.warns(UserWarning, match=r"first\.weight: their constants"):
        shrunk(model, torch.randn(2, 4, 4), torch.randn(2, 7, 4))
    assert (model.first.out_features, model.second.out_features) == (6, 5)


@pytest.mark.parametrize("batches", [torch.utils.data.DataLoader(torch.ones(2, 4)), iter(torch.ones(2, 1, 4))])
def test_many_batches_are_no_example(batches):
    with pytest.raises(ValueError, match="example must be one batch"):
        pruning.shrink(Fixed(torch.relu), batches)


def test_an_example_that_shows_nothing_is_refused():
    with pytest.raises(ValueError, match="no finite value"):
        pruning.shrink(Fixed(torch.relu), torch.full((2, 4), torch.nan))


def test_outputs_that_would_change_leave_the_model_as_it_was():
    model = Fixed(lambda x: x / x.shape[1])
    before, text = list(model.parameters()), str(model)
    with pytest.raises(ValueError, match="outputs on the example change"):
        pruning.shrink(model, torch.randn(5, 4))
    assert all(old is new for old, new in zip(before, model.parameters(), strict=True))
    assert (str(model), model.training) == (text, True)


class Outputs(nn.Module):
    """One output leaves in an object of its own, one counts only in training, and one runs only then."""

    def __init__(self):
        super().__init__()
        self.stem, self.body, self.value = nn.Linear(4, 5), nn.Linear(5, 6), nn.Linear(6, 1)
        self.mean, self.extra, self.early = nn.Linear(6, 3), nn.Linear(6, 2), nn.Linear(5, 2)

    def forward(self, x):
        x = self.stem(x)
        features = self.body(x).relu()
        policy, extra = torch.distributions.Normal(self.mean(features), 1, False), self.extra(features)
        return self.value(features), policy, extra + self.early(x) if self.training else None


def test_units_that_the_outputs_do_not_show_are_kept():
    model, x = Outputs(), torch.randn(5, 4)
    kill(model.stem, [0])
    kill(model.body, [0])
    _, policy, extra = model(x)
    with pytest.warns(UserWarning, match=r"stem\.weight: the example never reaches early"):
        _, new_policy, new_extra = pruning.shrink(model, x)(x)
    torch.testing.assert_close((new_policy.mean, new_extra), (policy.mean, extra))
    assert model.body.out_features == 5


def test_a_part_of_a_chain_that_takes_no_made_up_input_stays_whole():
    class Picky(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Conv1d(2, 4, 3), nn.Linear(20, 4)

        def forward(self, x):
            return self.second(self.first(x).view(len(x), 20))

    model = nn.Sequential(Picky(), nn.Linear(4, 4), nn.Linear(4, 2))
    model[1].weight.data[0] = 0
    shrunk(model, None, torch.randn(3, 2, 7))
    assert (model[0].first.out_channels, model[1].out_features) == (4, 3)


@pytest.mark.filterwarnings("error")
def test_a_norm_without_tensors_holds_no_other_layers_units():
    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.InstanceNorm2d(8), nn.Conv2d(8, 8, 1), nn.ReLU(), nn.Conv2d(8, 2, 1))
    model[2].weight.data[:4] = 0
    assert shrunk(model, torch.randn(2, 3, 5, 5), torch.randn(2, 3, 7, 6))[2].out_channels == 4


def test_a_layer_that_is_called_twice_loses_its_units_once():
    class Siamese(nn.Sequential):
        def forward(self, x):
            return super().forward(x) - super().forward(x.flip(1)).square()

    model = Siamese(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2))
    model[0].weight.data[:2] = 0
    assert shrunk(model, torch.randn(5, 4), torch.randn(3, 4))[0].out_features == 4


def test_a_chain_needs_no_example_after_an_embedding_or_for_oblong_images():
    words = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 2))
    images = nn.Sequential(nn.Conv2d(1, 4, 20, 20), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(4 * 2 * 3, 2))
    words[1].weight.data[0], images[0].weight.data[0] = 0, 0
    assert shrunk(words, None, torch.randint(9, (2, 5)))[1].out_features == 3
    assert shrunk(images, None, torch.randn(2, 1, 80, 120))[3].in_features == 18


def test_shrink_folds_constants_through_a_chain(device):
    model = nn.Sequential(
        nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.Sigmoid(), nn.MaxPool2d(2)),
        *(
            nn.Conv2d(4, 5, 2, bias=False),
            nn.GELU(),
            nn.Flatten(),
            nn.Linear(20, 6),
            nn.Dropout(),
            nn.Tanh(),
            nn.Linear(6, 3),
        ),
    ).to(device)
    inputs = torch.randn(7, 2, 6, 6, device=device)
    model(inputs)
    model[0][0].weight.data[1], model[1].weight.data[:2], model[4].weight.data[5], model[7].weight.data[:, 0] = (
        0,
        0,
        0,
        0,
    )
    model[1].weight.data[2, [0, 2, 3]] = 0  # It reads only a constant channel, so it dies in turn.
    model[7].weight.data[1] = 0  # An output stays.
    expected = model.eval()(inputs)
    assert pruning.shrink(model) is model
    torch.testing.assert_close(model(inputs), expected)
    assert [len(layer.weight) for layer in (model[0][0], model[1], model[4], model[7])] == [3, 2, 4, 3]


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


@pytest.mark.parametrize(
    ("build", "units"),
    [
        (lambda: nn.Sequential(nn.Linear(4, 4), Residual(nn.Linear(4, 4)), nn.Linear(4, 4)), 3),
        (lambda: nn.Sequential(*[nn.Linear(4, 4)] * 2), 4),  # Its units are the model's outputs too.
    ],
)
def test_a_chain_with_ties(build, units):
    model = build()
    for param in model.parameters():
        if param.ndim > 1:
            param.data[0] = 0
    assert shrunk(model, None, torch.randn(5, 4))[0].out_features == units


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4), nn.LayerNorm(4), nn.Linear(4, 4)),
        lambda: nn.Sequential(nn.Linear(4, 4), nn.Softmax(1), nn.Linear(4, 4)),
        lambda: nn.Sequential(nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 3, padding=1)),
        lambda: nn.Sequential(nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 1, groups=2)),
        lambda: nn.Sequential(nn.Conv1d(4, 4, 1), nn.Linear(4, 4)),
        lambda: nn.Sequential(nn.Linear(4, 4), nn.LSTM(4, 4)),
        lambda: Residual(nn.Linear(4, 4), nn.Linear(4, 4)),
    ],
)
def test_shrink_refuses_with_the_model_unchanged(build):
    model = build()
    for param in model.parameters():
        if param.ndim > 1:
            param.data[0] = 0
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="shrink"):
        pruning.shrink(model)
    torch.testing.assert_close(model.state_dict(), before)


class Scaled(nn.Module):
    def __init__(self, between):
        super().__init__()
        self.first, self.last, self.between = nn.Linear(4, 6), nn.Linear(6, 2), between
        self.first.weight.data[:2], self.first.bias.data[:2] = 0, torch.tensor([0, 2.0])

    def forward(self, x):
        return self.last(self.between(self.first(x)))


class Gain(nn.Module):
    def forward(self, x, gain=1.0):
        return x * gain


class Length(nn.Module):
    def forward(self, x):
        return x.shape[1]


@pytest.mark.parametrize(
    "between",
    [
        lambda x: x * (1 / x.shape[1]),
        lambda x: x / x.size(1) ** 0.5,
        lambda x: x + len(x),
        lambda x: x.shape[1] - x,
        lambda x: x.abs() ** (1 / x.shape[1]),
        lambda x: x.clamp(max=x.shape[1] / 4),
        lambda x: nn.functional.leaky_relu(-x, 1 / x.shape[1]),
        lambda x: torch.add(x, x, alpha=len(x)),
        lambda x, length=Length(): x * length(x),  # noqa: B008
    ],
)
def test_a_number_from_the_example_is_not_baked_in(between):
    model = Scaled(between)
    model.helpers = nn.ModuleList(between.__defaults__)
    with pytest.warns(UserWarning, match=r"first\.weight: their constants .* a number that may vary"):
        shrunk(model, torch.randn(2, 5, 4), torch.randn(3, 9, 4))
    assert model.first.out_features in (5, 6)


def test_nor_is_an_argument_or_its_default():
    model, x = Scaled(Gain()), torch.randn(3, 4)
    dense = copy.deepcopy(model)
    with pytest.warns(UserWarning, match="a number that may vary"):
        pruning.shrink(model, x)
    small, whole = (each.last(each.between(each.first(x), 3.0)) for each in (model, dense))
    torch.testing.assert_close(small, whole)
    assert model.first.out_features == 5  # Zero stays zero under any gain.


@pytest.mark.filterwarnings("error")
def test_the_numbers_in_an_activation_function_are_fixed():
    model = decoder("gpt2", n_inner=24, use_cache=False)
    model.h[0].mlp.c_fc.weight.data[:, :6], model.h[0].mlp.c_fc.bias.data[:6] = 0, 1
    shrunk(model, torch.randint(32, (2, 4)), torch.randint(32, (3, 9)))
    assert model.config.n_inner == 18


class FrozenNorm(nn.Module):
    def __init__(self, channels, way="arithmetic"):
        super().__init__()
        self.num_features, self.way, self.gain = channels, way, nn.Parameter(torch.rand(1, channels, 1, 1) + 0.5)
        for name in ("shift", "mean", "variance"):
            self.register_buffer(name, torch.rand(channels) + 0.5)
        self.register_buffer("unsaved", torch.rand(channels, 1, 1), persistent=False)

    def forward(self, x):
        if self.way == "arithmetic":
            scale = self.gain * (self.variance.reshape(1, -1, 1, 1) + 1e-5).rsqrt()
            return x * scale + (self.shift[:, None, None] - self.mean.view(-1, 1, 1) * scale)
        if self.way == "function":
            return nn.functional.batch_norm(x, self.mean, self.variance, self.gain.flatten(), self.shift)
        if self.way == "unsaved":
            return x * self.unsaved
        return (x - x.mean(1, keepdim=True)) * self.gain


@pytest.mark.parametrize("way", ["arithmetic", "function", "unsaved", "across channels"])
def test_a_norm_that_is_written_by_hand_is_resized_or_named(way, recwarn):
    model = nn.Sequential(nn.Conv2d(3, 8, 3, bias=False), FrozenNorm(8, way), nn.ReLU(), nn.Conv2d(8, 3, 1))
    model[0].weight.data[:3] = 0
    shrunk(model, torch.randn(2, 3, 5, 5), torch.randn(3, 3, 8, 6))
    is_resized = way in ("arithmetic", "function")
    assert (model[0].out_channels, model[1].num_features) == ((5, 5) if is_resized else (8, 8))
    assert ["0.weight: they go through" in str(warning.message) for warning in recwarn] == [True] * (not is_resized)


@pytest.mark.filterwarnings("ignore:the config of")
@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("how", ["unread", "constant values"])
def test_a_dead_head_goes(how, attention):
    model = decoder("bert", num_attention_heads=4, attn_implementation=attention)
    block = model.encoder.layer[0].attention
    block.self.value.bias.data.normal_()
    if how == "unread":
        block.output.dense.weight.data[:, 4:8] = 0
    else:
        block.self.value.weight.data[4:8] = 0
    shrunk(model, torch.randint(32, (2, 4)), torch.randint(32, (3, 9)))
    assert (block.self.num_attention_heads, block.self.key.out_features, block.output.dense.in_features) == (3, 12, 12)


@given(st.lists(st.booleans(), min_size=6, max_size=6), st.sampled_from([1, 2, 3, 6]))
@pytest.mark.filterwarnings("ignore:the config of")
def test_any_dead_heads_leave_even_groups_and_the_same_outputs(dead, groups):
    model = decoder(hidden_size=12, num_attention_heads=6, num_key_value_heads=groups, head_dim=4, use_cache=False)
    attention, alive = model.layers[0].self_attn, (~torch.tensor(dead)).view(groups, -1).sum(1)
    attention.o_proj.weight.data.view(12, 6, 4)[:, dead] = 0
    shrunk(model, torch.randint(32, (2, 4)), torch.randint(32, (3, 9)))
    keys = max(int(alive.count_nonzero()), 1)
    assert (attention.k_proj.out_features, attention.q_proj.out_features) == (4 * keys, 4 * keys * max(alive.max(), 1))
