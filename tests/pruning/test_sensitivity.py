"""Each output of a layer weighs as much as the model's outputs respond to it."""

import copy
from dataclasses import dataclass

import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from tests.pruning.models import SIZES, decoder, distance, perceptron
from torch_spge import pruning
from torch_spge.pruning import _unstructured
from torch_spge.pruning._gradients import micro_batches

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:these experts")
GAINS = torch.tensor([1.0, 2, 0.5, 3, 0, 1.5])


def responses(model, *batches, **options):
    """Each layer's sums of squared gradients over their mean, by its name. The model stays dense."""
    seen, accumulate_gradients = {}, _unstructured.accumulate_gradients

    def spy(*args):
        statistics = accumulate_gradients(*args)
        seen.update({layer.name: each.sums / each.sums.mean() for layer, each in statistics.items()})
        raise StopIteration

    with pytest.MonkeyPatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(_unstructured, "accumulate_gradients", spy)
        pruning.prune_model(model, batches, 0.5, **options)
    return seen


class Summed(nn.Module):
    """It adds up six outputs of a layer, each times its gain."""

    def __init__(self, layer, product):
        super().__init__()
        self.layer, self.product = layer, product

    def forward(self, x):
        return self.product(x, self.layer).mul_(GAINS.to(x.device)).sum(-1, keepdim=True)


def linear():
    return nn.Linear(4, 6)


def channels_last(x, layer):
    return layer(x).movedim(1, -1)


PRODUCTS = {
    "called": (linear, lambda x, layer: layer(x), (3, 5, 4)),
    "in halves": (linear, lambda x, layer: torch.cat([x @ w.T for w in layer.weight.chunk(2)], -1), (9, 4)),
    "from the left": (linear, lambda x, layer: (layer.weight @ x.mT).mT, (3, 6, 4)),
    "a vector": (linear, lambda x, layer: layer.weight @ x, (4,)),
    "batched": (linear, lambda x, layer: torch.bmm(x, layer.weight.t().expand(len(x), -1, -1)), (3, 5, 4)),
    "einsum": (linear, lambda x, layer: torch.einsum("...i,oi->o...", x, layer.weight).movedim(0, -1), (6, 5, 4)),
    "transposed": (lambda: transformers.Conv1D(6, 4), lambda x, layer: layer(x), (3, 5, 4)),
    "weight norm": (lambda: nn.utils.parametrizations.weight_norm(linear()), lambda x, layer: layer(x), (9, 4)),
    "groups": (lambda: nn.Conv2d(4, 6, 2, groups=2), channels_last, (2, 4, 7, 7)),
    "unbatched": (lambda: nn.Conv1d(4, 6, 2), lambda x, layer: layer(x).T, (4, 7)),
    "upsampling": (lambda: nn.ConvTranspose1d(4, 6, 2, 2, groups=2), channels_last, (2, 4, 3)),
}


@pytest.mark.parametrize("kind", PRODUCTS)
def test_it_is_the_squared_gain_however_the_product_is_written(kind, device):
    build, product, shape = PRODUCTS[kind]
    (found,) = responses(Summed(build(), product).to(device), torch.randn(shape), torch.randn(shape)).values()
    torch.testing.assert_close(found.flatten().cpu(), GAINS**2 / (GAINS**2).mean(), atol=1e-3, rtol=1e-3)


def test_it_is_the_jacobians_column_norms_with_each_feature_over_its_deviation():
    model, x = perceptron(), torch.randn(20_000, 8)
    model[2].weight.data *= torch.tensor([[1], [2], [0.5], [100]])
    with torch.no_grad():
        expected = (model[2].weight / model(x).std(0)[:, None]).square().sum(0) * (model[0](x) > 0).float().mean(0)
    torch.testing.assert_close(responses(model, x)["0.weight"][0], expected / expected.mean(), rtol=0.1, atol=0)


def test_torchs_attention_agrees_with_one_that_is_spelt_out():
    class SpeltOut(nn.Module):
        def __init__(self, fused):
            super().__init__()
            self.packed, self.out_proj = nn.Linear(8, 24), fused.out_proj
            self.packed.weight, self.packed.bias = fused.in_proj_weight, fused.in_proj_bias

        def forward(self, x):
            heads = self.packed(x).unflatten(2, (3, 2, 4)).permute(2, 0, 3, 1, 4)
            return self.out_proj(functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2))

    class Fused(nn.MultiheadAttention):
        def forward(self, x):
            return super().forward(x, x, x)[0]

    fused, x = Fused(8, 2, batch_first=True), torch.randn(3, 5, 8)
    nn.init.normal_(fused.in_proj_bias)
    found, expected = responses(fused, x), responses(SpeltOut(fused), x)
    torch.testing.assert_close(found["in_proj_weight"].view(1, 24), expected["packed.weight"])
    torch.testing.assert_close(found["out_proj.weight"], expected["out_proj.weight"])


@pytest.mark.parametrize("implementation", ["grouped_mm", "batched_mm"])
def test_fused_experts_agree_with_a_loop_over_them(implementation):
    model, ids = decoder("mixtral", num_local_experts=4, num_experts_per_tok=2), torch.randint(32, (4, 12))
    model.config._experts_implementation = "eager"
    expected = responses(model, ids)
    model.config._experts_implementation = implementation
    torch.testing.assert_close(responses(model, ids), expected, atol=1e-3, rtol=1e-3)
    assert expected["layers.0.mlp.experts.gate_up_proj"].shape == (4, 48)


def test_the_outputs_that_matter_keep_their_weights():
    dense, x = perceptron(), torch.randn(1000, 8)
    dense[2].weight.data[:, 4:] *= 0.05
    weighed, plain = (
        pruning.prune_model(copy.deepcopy(dense), [x[:500]], 0.6, exclude=["2"], sensitivity=flag)
        for flag in (True, False)
    )
    assert distance(weighed, dense, x[500:]) < 0.3 * distance(plain, dense, x[500:])


@settings(max_examples=8)
@given(st.integers(3, 8), st.sampled_from([lambda x: x, lambda x: x.mT, lambda x: x[..., 0]]), st.booleans())
def test_padding_stays_out(length, layout, is_cut):
    class Tagger(nn.Sequential):
        def forward(self, x, attention_mask):
            return layout(super().forward(x))

    model, x = Tagger(*perceptron()), torch.randn(2, 13, 8)
    mask = torch.arange(13) < torch.tensor([[2], [length]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(micro_batches, "_MIN_ACTIVATIONS", 1 if is_cut else 2**23)
        short = responses(model, {"x": x[:, :9], "attention_mask": mask[:, :9]})
        long = responses(model, {"x": x.masked_fill(~mask[..., None], 99), "attention_mask": mask})
    torch.testing.assert_close(short, long)


@dataclass(slots=True)
class Slotted:
    scores: torch.Tensor


class Wrapped(nn.Module):
    def __init__(self, inner, wrap):
        super().__init__()
        self.inner, self.wrap = inner, wrap

    def forward(self, x):
        return self.wrap(self.inner(x))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: (y.sum(), y, None, y.argmax(1), "text"),
        lambda y: {"loss": y.square().sum(1), "scores": [y, y]},
        lambda y: Slotted(y),
        lambda y: y * 1e6,
    ],
)
def test_whatever_holds_the_outputs(wrap):
    inner, x = perceptron(), torch.randn(40, 8)
    torch.testing.assert_close(responses(Wrapped(inner, wrap), x), responses(Wrapped(inner, lambda y: y), x))


def test_a_dense_vocabulary_projection_is_seen_through():
    config = transformers.LlamaConfig(**SIZES | {"vocab_size": 40}, num_attention_heads=2, tie_word_embeddings=True)
    model, ids = transformers.LlamaForCausalLM(config), torch.randint(40, (2, 9))
    whole = responses(model, {"input_ids": ids, "labels": ids, "use_cache": True})
    torch.testing.assert_close(whole, {f"model.{name}": sums for name, sums in responses(model.model, ids).items()})


@pytest.mark.parametrize(
    "wrap",
    [torch.Tensor.detach, lambda y: y.argmax(1), lambda y: None, lambda y: y.numpy(), lambda y: y.exp().add_(1)],
)
def test_without_gradients_it_warns_and_counts_all_outputs_alike(wrap):
    dense, x = Wrapped(perceptron(), wrap), torch.randn(40, 8)
    with pytest.warns(UserWarning, match="sensitivity has no finite gradients for this model") as said:
        model = pruning.prune_model(copy.deepcopy(dense), [x], 0.5)
    assert [warning.filename for warning in said] == [__file__]
    plain = pruning.prune_model(dense, [x], 0.5, sensitivity=False)
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_layers_behind_a_stopped_gradient_are_named():
    model = nn.Sequential(Wrapped(nn.Linear(8, 8), torch.Tensor.detach), nn.Linear(8, 4))
    with pytest.warns(UserWarning, match=r"for 0\.inner\.weight, so"):
        assert list(responses(model, torch.randn(20, 8))) == ["1.weight"]


def test_a_cell_and_a_recurrent_layer_count_their_gates_alike():
    class Reader(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.lstm, self.cell = nn.Linear(4, 4), nn.LSTM(4, 4), nn.GRUCell(4, 4)

        def forward(self, x):
            return self.cell(self.lstm(self.first(x))[0][-1])

    assert list(responses(Reader(), torch.randn(5, 3, 4))) == ["first.weight"]
