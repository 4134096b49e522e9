"""Each kind of model, pruned and exported where it lies. On a GPU the result is held against the CPU's."""

import copy

import accelerate
import peft
import pytest
import torch
import transformers
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.pruning.models import decoder, perceptron, train
from torch_spge import plot, pruning
from torch_spge.pruning import _unstructured


def tokens():
    ids = torch.randint(1, 32, (8, 12))
    return {"input_ids": ids, "attention_mask": (torch.arange(12) < torch.randint(6, 13, (8, 1))).long()}


def t5():
    config = transformers.T5Config(vocab_size=32, d_model=16, d_kv=8, d_ff=24, num_layers=1, num_heads=2)
    return transformers.T5Model(config), tokens() | {"decoder_input_ids": torch.randint(32, (8, 6))}


def convolutions():
    middle = nn.BatchNorm2d(8), nn.ReLU(), nn.ConvTranspose2d(8, 4, 2, 2), nn.ReLU()
    model = nn.Sequential(nn.Conv2d(4, 8, 3, padding=1), *middle, nn.Conv2d(4, 4, 3, padding=1))
    return model.to(memory_format=torch.channels_last), {"input": torch.randn(8, 4, 6, 6)}


MODELS = {
    "llama": lambda: (decoder(), tokens()),
    "experts": lambda: (decoder("mixtral", num_local_experts=2, num_experts_per_tok=1), tokens()),
    "lora": lambda: (peft.get_peft_model(decoder(), peft.LoraConfig(target_modules=["q_proj"])), tokens()),
    "t5": t5,
    "encoder": lambda: (nn.TransformerEncoderLayer(8, 2, 16), {"src": torch.randn(6, 8, 8)}),
    "lstm": lambda: (nn.LSTM(8, 8, 2, bidirectional=True), {"input": torch.randn(6, 8, 8)}),
    "gru": lambda: (nn.GRU(8, 8, batch_first=True), {"input": torch.randn(6, 8, 8)}),
    "convolutions": convolutions,
    "weight norm": lambda: (nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)), {"input": torch.randn(32, 8)}),
}


def output(model, batch):
    device = next(model.parameters()).device
    result = model.eval()(**tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), batch))
    return tree_leaves(result)[0].detach().cpu()


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.filterwarnings("ignore:these experts", "ignore:prune_model leaves", "ignore:to_sparse converted")
def test_one_shot_pruning_and_export(kind, device):
    dense, batch = MODELS[kind]()
    expected = output(dense, batch)
    here, there = copy.deepcopy(dense), copy.deepcopy(dense).to(device)
    for model in (here, there):
        pruning.prune_model(model, [batch], 0.75)  # The batch stays on the host.
    assert pruning.report(there).sparsity == 0.75
    assert {tensor.device.type for tensor in (*there.parameters(), *pruning.masks(there).values())} == {device.type}
    errors = [float((output(model, batch) - expected).norm()) for model in (here, there)]
    assert errors[1] == pytest.approx(errors[0], rel=0.25)  # Rounding gives another mask of the same quality.
    masked = pruning.apply_masks(copy.deepcopy(dense).to(device), pruning.masks(here))
    assert pruning.report(masked).sparsity == 0.75
    before = output(there, batch)
    torch.testing.assert_close(output(pruning.to_sparse(there), batch), before, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["experts", "t5", "convolutions"])
def test_training_to_a_pattern(kind, device):
    model, batch = MODELS[kind]()
    model, batch = model.to(device), tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), batch)
    train(model, lambda: tree_leaves(model(**batch))[0].square().mean(), steps=3, pattern="2:4")
    assert pruning.report(model).sparsity == 0.5


def test_training_by_rows_and_shrinking_keep_channels_last(device):
    model, batch = convolutions()
    model, images = model.to(device), batch["input"].to(device)
    train(model, lambda: model(images).square().mean(), steps=3, exclude=["3"], pattern="rows")
    assert plot.sparsity(model).patches
    before = output(model, batch)
    pruning.shrink(model, batch)
    assert model[0].out_channels == 4
    assert all(model[place].weight.is_contiguous(memory_format=torch.channels_last) for place in (0, 3))
    torch.testing.assert_close(output(model, batch), before, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("pattern", ["rows", "heads"])
def test_whole_units_go_and_the_model_stays_on_its_device(pattern, device):
    dense, batch = decoder(num_attention_heads=4), tokens()
    model = pruning.prune_model(copy.deepcopy(dense).to(device), [batch], 0.5, pattern=pattern, recover=1)
    before = output(model, batch)
    torch.testing.assert_close(output(pruning.shrink(model, batch), batch), before, atol=1e-4, rtol=1e-4)
    assert model.num_parameters() < dense.num_parameters()
    assert {param.device.type for param in model.parameters()} == {device.type}


def test_a_spread_model_is_pruned_where_it_lies(second_device, monkeypatch):
    here, x = perceptron(), torch.randn(64, 8)
    spread, seen = copy.deepcopy(here), []
    add_hook_to_module(spread[2].to(second_device), AlignDevicesHook(execution_device=second_device))

    def by_magnitude(weight, gram, *_):
        seen.append((weight.device.type, gram.device.type, gram.cpu()))
        return weight * (weight > 0)

    monkeypatch.setattr(_unstructured, "solve_layer", by_magnitude)  # The lazy device lacks some of its operations.
    for model in (here, spread):
        pruning.prune_model(model, [x], 0.5)
    assert [entry[:2] for entry in seen[2:]] == [("cpu", "cpu"), (second_device.type,) * 2]
    torch.testing.assert_close(seen[3][2], seen[1][2])
    assert spread[2].weight.device == second_device
    torch.testing.assert_close(spread[2].weight.cpu(), here[2].weight)


def test_a_model_under_a_device_map(device):
    model, batch = decoder(num_hidden_layers=2), tokens()
    places = {name: "cpu" for name, _ in model.named_children() if name != "layers"}
    places |= {"layers.0": 0 if device.type == "cuda" else "cpu", "layers.1": "cpu"}
    accelerate.dispatch_model(model, places, force_hooks=True)  # Beside a GPU, what is on the CPU is offloaded.
    assert pruning.report(pruning.prune_model(model, [batch], 0.5)).sparsity == 0.5
