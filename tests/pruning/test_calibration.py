"""Each layer is fitted on the rows that it really multiplies, at a cost in proportion to the model's depth."""

import collections
import copy
import warnings
from types import SimpleNamespace

import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from tests.pruning.models import decoder, gram_of, inputs_of, perceptron, zeros
from torch_spge import param_groups, pruning
from torch_spge.pruning._calibration import grams as gram_module
from torch_spge.pruning._calibration.windows import Kernel


def energy(matrices, gram):
    return float((matrices @ gram * matrices).sum())


class Causal(nn.Conv1d):
    def forward(self, x):
        return super().forward(functional.pad(x, (self.dilation[0] * (self.kernel_size[0] - 1), 0)))


class OwnStride(nn.Conv2d):
    def forward(self, x):
        return functional.conv2d(x, weight=self.weight, stride=2, padding=(2, 0), groups=self.groups)


class Normalising(nn.Linear):
    def forward(self, x):
        return functional.layer_norm(x, x.shape[-1:]).double() @ self.weight.double().T


class Parent(nn.Module):
    """It never calls its layer."""

    def __init__(self, product):
        super().__init__()
        self.layer, self.product = nn.Linear(4, 6, bias=False), product

    def forward(self, x):
        return self.product(x, self.layer.weight)


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: Causal(4, 6, 3, dilation=8, bias=False), (3, 4, 10)),
        (lambda: OwnStride(4, 6, 3, groups=2, bias=False), (2, 4, 7, 6)),
        (lambda: Normalising(4, 6, bias=False), (20, 4)),
        (lambda: Parent(functional.linear), (20, 4)),
        (lambda: Parent(lambda x, weight: weight @ x.mT), (3, 5, 4)),
        (lambda: Parent(lambda x, weight: torch.einsum("...i,oi->...o", x, weight)), (3, 5, 4)),
        (lambda: Parent(lambda x, weight: torch.bmm(x, weight.t().expand(3, -1, -1))), (3, 5, 4)),
        (lambda: Parent(lambda x, weight: functional.conv1d(x, weight[..., None])), (3, 4, 5)),
    ],
)
def test_the_gram_gives_the_outputs_however_the_product_is_written(build, shape, grams):
    model, x = build(), torch.randn(shape)
    expected = float(model(x).detach().square().sum())
    pruning.prune_model(model, [x], 0.5)
    assert [energy(*pair) for pair in grams.values()] == [pytest.approx(expected, rel=1e-4)]
    assert pruning.report(model).overall == 0.5


@given(st.integers(1, 4), st.integers(1, 3), st.sampled_from([0, 2, "same", "valid"]), st.integers(1, 2), st.booleans())
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_windows_times_the_kernel_is_torchs_convolution(size, stride, padding, dilation, transposed):
    x, weight = torch.randn(2, 3, 9, 8), torch.randn(3, 3, size, 2)
    stride, padding = (stride, len(str(padding)) % 2) if transposed else (1 if padding == "same" else stride, padding)
    kernel = Kernel((size, 2), stride, padding, dilation, 1)
    if transposed:
        expected = functional.conv_transpose2d(
            x, weight.transpose(0, 1), None, stride, padding, stride - 1, 1, dilation
        )
        (rows,) = kernel.transposed_rows(x, stride - 1)
    else:
        expected, (rows,) = functional.conv2d(x, weight, None, stride, padding, dilation), kernel.rows(x)
    actual = rows[0] @ weight.movedim(1, -1).flatten(1).T
    torch.testing.assert_close(actual, expected.movedim(1, -1).flatten(0, 2), atol=1e-4, rtol=1e-4)


def test_a_weight_in_no_product_is_left_with_its_true_cause():
    model = Parent(lambda x, weight: (x[:, None] * weight).sum(2))
    with pytest.warns(UserWarning, match=r"layer\.weight: the model reads it directly, in mul"):
        pruning.prune_model(model, [torch.randn(9, 4)], 0.5)
    assert zeros(model.layer.weight) == 0


def test_each_of_several_weights_that_are_joined_gets_the_true_cause():
    class Joined(nn.ModuleList):
        def forward(self, x):
            return x @ torch.cat([layer.weight for layer in self]).T

    with pytest.warns(UserWarning, match=r"0\.weight, 1\.weight: the model reads it directly, in cat"):
        pruning.prune_model(Joined([nn.Linear(4, 2), nn.Linear(4, 2)]), [torch.randn(9, 4)], 0.5)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_compiled_model_that_has_run(in_place):
    torch.compiler.reset()
    model, x = perceptron().eval(), torch.randn(40, 8)
    plain = pruning.prune_model(copy.deepcopy(model), [x], 0.5)
    compiled = model.compile(backend="eager") or model if in_place else torch.compile(model, backend="eager")
    with torch.no_grad():
        compiled(x)
        pruning.prune_model(compiled, [(x, torch.zeros(40))], 0.5)
        torch.testing.assert_close(compiled(x), plain(x))
    assert param_groups(compiled, exclude=["0"])[0]["params"] == [model[2].weight]


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
@pytest.mark.parametrize("packed", [False, True])
def test_recurrent_layers_are_fitted_on_their_inputs_and_states(kind, packed, grams):
    model, x = kind(6, 4, 2, bidirectional=True), torch.randn(7, 3, 6)
    batch = nn.utils.rnn.pack_padded_sequence(x, [7, 5, 2]) if packed else x
    first = kind(6, 4, bidirectional=True)
    first.load_state_dict(model.state_dict(), strict=False)
    pruning.prune_model(model, [{"input": batch}], 0.5)
    assert [zeros(param) for param in model.parameters() if param.ndim == 2] == [0.5] * 8
    torch.testing.assert_close(grams["weight_ih_l0_reverse"][1][0], gram_of(batch.data))
    first.weight_ih_l0_reverse.data = model.weight_ih_l0_reverse.data  # It is pruned before the next is fitted.
    torch.testing.assert_close(grams["weight_hh_l0_reverse"][1][0], gram_of(first(batch)[0].data[..., 4:]))
    first.load_state_dict(model.state_dict(), strict=False)
    torch.testing.assert_close(grams["weight_ih_l1"][1][0], gram_of(first(batch)[0].data))


@pytest.mark.filterwarnings("ignore:LSTM with projections")
def test_an_lstms_projection_is_fitted_on_what_it_projects(grams):
    model, x = nn.LSTM(6, 8, proj_size=4, batch_first=True), torch.randn(3, 7, 6)
    pruning.prune_model(model, [x], 0.5)
    model.weight_hr_l0.data = grams["weight_hr_l0"][0][0]
    assert energy(*grams["weight_hr_l0"]) == pytest.approx(float(model(x)[0].detach().square().sum()), rel=1e-4)


def test_a_cell_that_is_called_for_each_step(grams):
    class Loop(nn.GRUCell):
        def forward(self, x, state=None):
            for step in x:
                state = super().forward(step, state)
            return state

    x = torch.randn(5, 3, 6)
    assert pruning.report(pruning.prune_model(Loop(6, 4), [x], 0.5)).overall == 0.5
    torch.testing.assert_close(grams["weight_ih"][1][0], gram_of(x))


SOURCE, TARGET = torch.arange(8) < torch.tensor([[3], [8], [5]]), torch.arange(8) < torch.tensor([[8], [4], [6]])


@pytest.mark.parametrize("given", ["decoder_attention_mask", "labels", "neither"])
def test_each_side_of_an_encoder_decoder_has_its_own_mask(given, grams):
    sizes = {"vocab_size": 32, "d_model": 8, "d_kv": 4, "d_ff": 16, "num_layers": 2, "num_heads": 2}
    model = transformers.T5ForConditionalGeneration(transformers.T5Config(**sizes, decoder_start_token_id=0))
    source, target = torch.randint(1, 32, (2, 3, 8))
    batch = {"input_ids": source, "attention_mask": SOURCE.long()} | {
        "decoder_attention_mask": {"decoder_input_ids": target, "decoder_attention_mask": TARGET.long()},
        "labels": {"labels": target.masked_fill(~TARGET, -100)},
        "neither": {"decoder_input_ids": target},
    }[given]
    pruning.prune_model(model, [batch], 0.5)
    names = [name.removesuffix(".weight") for name in grams]
    assert len(names) == 32
    for name, x in inputs_of(model, names, **batch).items():
        is_source = name.startswith("encoder") or name.endswith(("EncDecAttention.k", "EncDecAttention.v"))
        real = x[SOURCE] if is_source else x if given == "neither" else x[TARGET]
        torch.testing.assert_close(grams[f"{name}.weight"][1][0], gram_of(real), atol=1e-3, rtol=1e-4)


def test_a_decoder_alone_takes_the_encoders_mask_for_its_memory(grams):
    model, memory = decoder("bert", is_decoder=True, add_cross_attention=True), torch.randn(3, 8, 16)
    batch = {"input_ids": torch.randint(32, (3, 8)), "attention_mask": TARGET.long()}
    batch |= {"encoder_hidden_states": memory, "encoder_attention_mask": SOURCE.long()}
    pruning.prune_model(model, [batch], 0.5)
    name = "encoder.layer.0.crossattention.self"
    (queries,) = inputs_of(model, [f"{name}.query"], **batch).values()
    torch.testing.assert_close(grams[f"{name}.key.weight"][1][0], gram_of(memory[SOURCE]))
    torch.testing.assert_close(grams[f"{name}.query.weight"][1][0], gram_of(queries[TARGET]))


@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
def test_torchs_transformer_with_as_many_tokens_as_sequences(grams):
    model, (source, target) = nn.Transformer(8, 2, 1, 1, 8), torch.randn(2, 3, 3, 8)
    real = {"src": SOURCE[:, 2:5], "tgt": TARGET[:, 3:6]}
    masks = {f"{side}_key_padding_mask": ~mask for side, mask in real.items()}
    batch = {"src": source, "tgt": target, "memory_key_padding_mask": ~real["src"], **masks}
    pruning.prune_model(model, [batch], 0.5)
    seen = inputs_of(model, ["encoder.layers.0.linear1", "decoder.layers.0.linear2"], **batch)
    for (name, x), mask in zip(seen.items(), real.values(), strict=True):
        torch.testing.assert_close(grams[f"{name}.weight"][1][0], gram_of(x[mask.T]))
    memory = model.encoder(source, src_key_padding_mask=~real["src"])
    keys = grams["decoder.layers.0.multihead_attn.in_proj_weight"][1][1]
    torch.testing.assert_close(keys, gram_of(memory[real["src"].T]))


@pytest.mark.parametrize("turned", [False, True])
def test_a_square_batch_of_unknown_layout_gives_no_padding(turned, grams):
    class Tagger(nn.Module):
        def __init__(self):
            super().__init__()
            self.unused, self.head = nn.GRU(4, 4), nn.Linear(4, 2)

        def forward(self, x, attention_mask):
            return self.head(x.transpose(0, 1) if turned else x)

    mask = torch.arange(4) < torch.tensor([[4], [1], [4], [3]])
    x = torch.randn(4, 4, 4).masked_fill(~mask[..., None], torch.inf)
    pruning.prune_model(Tagger(), [{"x": x, "attention_mask": mask}], 0.5, exclude=["unused"])
    torch.testing.assert_close(grams["head.weight"][1][0], gram_of(x[mask & mask.T]))


@pytest.mark.parametrize("targets", [torch.arange(64).view(4, 16) % 5, torch.tensor([0, 1, 1, 0]), torch.eye(4)])
def test_targets_are_left_out_with_a_warning(targets):
    ids = torch.randint(32, (4, 16))
    with pytest.warns(UserWarning, match="no attention_mask") as said:
        model = pruning.prune_model(decoder(), [(ids, targets)] * 2, 0.5)
    assert len(said) == 1
    torch.testing.assert_close(model.state_dict(), pruning.prune_model(decoder(), [ids] * 2, 0.5).state_dict())


def test_a_tuple_that_may_hold_targets_gets_a_warning_and_a_true_mask_none():
    ids, mask = torch.randint(32, (3, 8)), SOURCE.long()
    with pytest.warns(UserWarning, match="goes in as attention_mask"):
        pruning.prune_model(decoder(), [(ids, 1 - torch.eye(3, 8).long().roll(2, 1))], 0.5)
    with pytest.warns(UserWarning, match="item 2 of a batch goes in as position_ids"):
        pruning.prune_model(decoder(), [(ids, mask, ids)], 0.5)
    with warnings.catch_warnings(action="error"):
        model = pruning.prune_model(decoder(), [(ids, mask)], 0.5)
    named = pruning.prune_model(decoder(), [{"input_ids": ids, "attention_mask": mask}], 0.5)
    torch.testing.assert_close(model.state_dict(), named.state_dict())


class Block(nn.Module):
    context = 0

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(8, 8)

    def forward(self, x, extra=0, notes=None):
        if notes is not None:
            x, notes.last = x + notes.last, x.sin()
        return (self.layer(x + self.context) + extra).tanh()


class Earlier(list):
    """The activations so far, and an object for the blocks to write to."""

    def __init__(self, activations):
        super().__init__(activations)
        self.notes = SimpleNamespace(last=0)


class Deep(nn.Module):
    def __init__(self, depth, wiring):
        super().__init__()
        self.blocks, self.sides = (nn.ModuleList(Block() for _ in range(depth)) for _ in range(2))
        self.extras, self.wiring = nn.Embedding(depth, 8), wiring

    def forward(self, x):
        earlier = Earlier([x])
        for place, (block, side) in enumerate(zip(self.blocks, self.sides, strict=True)):
            earlier.append(self.wiring(block, side, earlier, self.extras.weight[place]))
        return earlier[-1]


def in_place(block, side, earlier, extra):
    x = block(earlier[-1])
    x += extra
    return side(x)


def through_a_view(block, side, earlier, extra):
    x = torch.zeros_like(earlier[0])
    x[:, :4].copy_(block(earlier[-1])[:, :4])
    return side(x)


def with_notes_changed_between(block, side, earlier, extra):
    x = block(earlier[-1], notes=earlier.notes)
    earlier.notes.last = x.cos()
    return side(x, notes=earlier.notes)


def through_attributes(block, side, earlier, extra):
    block.context = earlier[0]
    side.context = block(earlier[-1])
    return side(earlier[-1])


LINEAR = {
    "a shared object": lambda block, side, past, extra: side(block(past[-1], 0, past.notes), 0, past.notes),
    "an extra input": lambda block, side, earlier, extra: side(block(earlier[-1], extra * 2), extra),
    "an extra input from a layer": lambda block, side, earlier, extra: block(earlier[-1], side(earlier[0])),
    "sums between": lambda block, side, earlier, extra: earlier[-1] + side(block(earlier[-1]) * extra),
    "long skips": lambda block, side, earlier, extra: side(block(earlier[-1]), earlier[len(earlier) // 2]),
    "in place": in_place,
}
COSTLY = {
    "a decision": lambda block, side, earlier, extra: side(y := block(earlier[-1]), float(y.mean())),
    "a mask": lambda block, side, earlier, extra: side((y := block(earlier[-1])) * (y > 0)),
    "a shared object that changes between": with_notes_changed_between,
    "attributes": through_attributes,
    "a write through a view": through_a_view,
}


@pytest.mark.parametrize("wiring", LINEAR | COSTLY)
def test_any_wiring_gives_each_layer_the_pruned_models_inputs(wiring, grams):
    model, x = Deep(4, (LINEAR | COSTLY)[wiring]), torch.randn(30, 8)
    pruning.prune_model(model, x.split(15), 0.5)
    names = [name.removesuffix(".weight") for name in grams]
    assert len(names) == 8
    with torch.no_grad():
        passes = [inputs_of(copy.deepcopy(model), names, part) for part in x.split(15)]
    for name in names:
        torch.testing.assert_close(grams[f"{name}.weight"][1][0], sum(gram_of(seen[name]) for seen in passes))


def test_blocks_that_reuse_earlier_keys_and_values(grams):
    sharing = {"num_hidden_layers": 4, "num_kv_shared_layers": 2, "layer_types": ["full_attention"] * 4}
    model = decoder(
        "gemma4_text", vocab_size_per_layer_input=32, hidden_size_per_layer_input=8, global_head_dim=8, **sharing
    )
    ids, name = torch.randint(32, (2, 12)), "layers.3.mlp.up_proj"
    pruning.prune_model(model, ids.split(1), 0.5)
    expected = gram_of(inputs_of(model, [name], ids)[name])
    torch.testing.assert_close(grams[f"{name}.weight"][1][0], expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("wiring", LINEAR)
def test_calls_of_each_block_do_not_grow_with_depth(wiring):
    def most_calls(depth):
        model, calls = Deep(depth, LINEAR[wiring]), []
        for block in model.blocks:
            block.register_forward_pre_hook(lambda module, _: calls.append(module))
        pruning.prune_model(model, [torch.randn(20, 8)], 0.5)
        return max(map(calls.count, model.blocks))

    assert most_calls(3) == most_calls(9)


Views = collections.namedtuple("Views", "left right")


class OneArgument(nn.Module):
    def __init__(self, keys):
        super().__init__()
        self.left, self.right, self.keys = nn.Linear(8, 4), nn.Linear(8, 4), keys

    def forward(self, left, scale=1.0, **_):
        return (self.left(left[self.keys[0]]) + self.right(left[self.keys[1]])) * scale


@pytest.mark.filterwarnings("ignore:the model runs on a")
@pytest.mark.parametrize(
    ("pack", "keys"),
    [
        (list, (0, 1)),
        (tuple, (0, 1)),
        (Views._make, (0, 1)),
        (lambda views: (views,), (0, 1)),
        (lambda views: {"a": views[0], "b": views[1]}, "ab"),
        (lambda views: {"left": views[0], "right": views[1]}, ("left", "right")),
    ],
)
def test_a_batch_that_the_model_takes_as_one_argument(pack, keys, grams):
    views = list(torch.randn(2, 8, 8))
    pruning.prune_model(OneArgument(keys), [pack(views)], 0.5)
    for name, rows in zip(("left.weight", "right.weight"), views, strict=True):
        torch.testing.assert_close(grams[name][1][0], gram_of(rows))


def test_a_batch_that_runs_either_way_gets_a_warning():
    class TwoViews(nn.Linear):
        def forward(self, views):
            return super().forward(views[0]) + super().forward(views[1])

    with pytest.warns(UserWarning, match="on a list and on its items alike, and gets each batch whole"):
        pruning.prune_model(TwoViews(8, 4), [[torch.randn(8, 8), torch.randn(8, 8)]], 0.5)


@pytest.mark.filterwarnings("error")
def test_one_that_gives_the_same_outputs_either_way_gets_none():
    class Lenient(nn.Linear):
        def forward(self, x):
            return super().forward(x[0] if isinstance(x, list) else x)

    assert zeros(pruning.prune_model(Lenient(8, 4), [[torch.randn(8, 8), torch.ones(8)]], 0.5).weight) == 0.5


def test_a_mask_inside_the_one_argument_marks_padding(grams):
    class Features(nn.Linear):
        def forward(self, features):
            return super().forward(features.x)

    x, mask = torch.randn(4, 6, 8), (torch.arange(6) < torch.tensor([[2], [3], [6], [5]]))
    pruning.prune_model(Features(8, 4), [collections.namedtuple("Batch", "x attention_mask")(x, mask)], 0.5)
    torch.testing.assert_close(grams["weight"][1][0], gram_of(x[mask]))


@pytest.mark.parametrize("pattern", [None, "2:4", "rows"])
def test_a_layer_too_wide_for_its_gram_is_refused_before_any_work(pattern, monkeypatch):
    monkeypatch.setattr(gram_module, "free_memory", lambda device: 1e6)
    layers = nn.Conv1d(4, 8, 1), nn.Conv1d(8, 64, 1), nn.Conv1d(64, 2, 8)  # The kernel makes 512 inputs of the last 64.
    model, x = nn.Sequential(*layers), torch.randn(64, 4, 8)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=r"of:\n  2\.weight: its 512 inputs need .*\nPass these in exclude"):
        pruning.prune_model(model, [x], 0.5, pattern=pattern)
    torch.testing.assert_close(model.state_dict(), before)
    assert zeros(pruning.prune_model(model, [x], 0.5, pattern=pattern, exclude=["2"])[0].weight) == 0.5
