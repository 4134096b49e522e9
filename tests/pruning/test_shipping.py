"""A shrunk model leaves the process: through its config, `load_shrunk`, `torch.export` and ONNX."""

import copy
import subprocess
import sys

import onnxruntime
import pytest
import torch
import transformers
from safetensors.torch import load_file
from torch import nn

from examples.benchmarks.problems.architectures import ARCHITECTURES
from examples.benchmarks.training.shrinking import resnet
from tests.pruning.models import SIZES, decoder, perceptron
from tests.pruning.test_shrink import Branching, FrozenNorm
from torch_spge import pruning

IDS = torch.randint(1, 32, (8, 12), generator=torch.Generator().manual_seed(0))
HEADS = {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 4, "num_hidden_layers": 2}


def pruned(model, example=IDS, share=0.5, patterns=("rows",)):
    for pattern in patterns:
        pruning.prune_model(model, [example], share, pattern=pattern, sensitivity=False)
    return model.eval()


def reloaded(model, folder):
    model.save_pretrained(folder)
    return type(model).from_pretrained(folder)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("kind", "settings", "patterns"),
    [
        ("bert", {}, ["rows"]),
        ("gpt2", {}, ["rows"]),
        ("distilbert", {"hidden_dim": 24}, ["rows"]),
        ("opt", {"ffn_dim": 24}, ["rows"]),
        ("llama", {}, ["rows", "heads"]),
        ("llama", {"num_key_value_heads": 4}, ["heads"]),
    ],
)
def test_from_pretrained_loads_what_the_config_can_hold(kind, settings, patterns, tmp_path):
    model = pruned(decoder(kind, **HEADS | settings), patterns=patterns)
    expected, size = model(IDS)[0], model.num_parameters()
    loaded = reloaded(pruning.shrink(model, IDS[:2]), tmp_path)
    torch.testing.assert_close(loaded(IDS)[0], expected)
    assert loaded.num_parameters() < size


def test_a_config_gets_the_size_of_a_head_if_it_had_none(tmp_path):
    config = transformers.Qwen2Config(**SIZES, num_attention_heads=4, num_key_value_heads=2)
    model = pruned(transformers.Qwen2ForCausalLM(config), patterns=["heads"])
    expected = model.generate(IDS[:2], max_new_tokens=4, do_sample=False)
    pruning.shrink(model.model, IDS)  # The whole model shares its config.
    for each in (model, reloaded(model, tmp_path)):
        assert torch.equal(each.generate(IDS[:2], max_new_tokens=4, do_sample=False), expected)
    assert (config.num_attention_heads, config.head_dim) == (2, 4)


def test_a_config_inside_another_and_a_width_given_as_a_ratio(tmp_path):
    backbone = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, image_size=28)
    images, holder = torch.randn(8, 3, 28, 28), nn.Sequential(transformers.Dinov2Model(backbone))
    pruning.shrink(pruned(holder, images, 0.25), images)
    assert reloaded(holder[0], tmp_path).config.mlp_ratio == 3
    tower = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
    clip = transformers.CLIPModel(transformers.CLIPConfig(text_config=tower, vision_config=tower | {"image_size": 32}))
    batch = {"input_ids": IDS, "pixel_values": torch.randn(8, 3, 32, 32)}
    pruning.shrink(pruned(clip, batch, {"text_model": 0.5, "vision_model": 0.25}), batch)
    config = reloaded(clip, tmp_path).config
    assert (config.text_config.intermediate_size, config.vision_config.intermediate_size) == (12, 18)


def test_the_folder_loads_without_this_package(tmp_path):
    model = pruning.shrink(pruned(decoder(**HEADS), patterns=["rows", "heads"]), IDS)
    model.save_pretrained(tmp_path)
    code = (
        "import sys, torch, transformers; sys.modules['torch_spge'] = None; "
        "print(float(transformers.LlamaModel.from_pretrained('.')(torch.tensor([[3, 1, 4]]))[0].detach().sum()))"
    )
    total = float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    assert total == pytest.approx(model(torch.tensor([[3, 1, 4]]))[0].sum().item(), abs=1e-4)


def with_a_new_bias(model):
    """The constant of a dead unit needs a bias, which the config has no field for."""
    for layer in model.layers:
        layer.mlp.c_fc.weight.data[:12] = 0
    return model


@pytest.mark.parametrize(
    ("build", "prune"),
    [
        (lambda: decoder("bert", **HEADS), lambda model: pruned(model, patterns=["rows", "heads"])),
        (lambda: decoder("gpt2", **HEADS), lambda model: pruned(model, patterns=["heads"])),
        (lambda: decoder(**HEADS), lambda model: pruned(model, share={"layers.0": 0.5, "layers.1": 0.25})),
        (lambda: decoder(**HEADS | {"num_key_value_heads": 4}), lambda m: pruned(m, share=0.25, patterns=["heads"])),
        (lambda: decoder("starcoder2", use_bias=False, hidden_act="sigmoid", **HEADS), with_a_new_bias),
    ],
    ids=["bert's heads", "gpt2's heads", "uneven", "heads that do not divide the width", "a new bias"],
)
def test_what_the_config_cannot_hold_is_said_and_load_shrunk_takes_it(build, prune, tmp_path):
    model = prune(build())
    expected, config = model(IDS)[0], model.config.to_dict()
    with pytest.warns(UserWarning, match=r"the config of \w+ cannot hold .*load_shrunk") as said:
        pruning.shrink(model, IDS)
    assert [warning.filename for warning in said] == [__file__]
    assert model.config.to_dict() == config
    with pytest.raises(RuntimeError, match="mismatch"):
        reloaded(model, tmp_path)
    fresh = pruning.load_shrunk(type(model)(model.config).eval(), load_file(tmp_path / "model.safetensors"))
    torch.testing.assert_close(fresh(IDS)[0], expected)
    assert str(fresh) == str(model)


def test_a_config_with_two_names_for_a_field_is_left_as_it_was():
    architecture = ARCHITECTURES["whisper"]
    model, batch = architecture.build(), architecture.batch()
    config, expected = model.config.to_dict(), pruned(model, batch, patterns=["heads"])(**batch)[0]
    with pytest.warns(UserWarning, match="cannot hold"):
        pruning.shrink(model, batch)
    assert model.config.to_dict() == config
    torch.testing.assert_close(
        pruning.load_shrunk(type(model)(model.config).eval(), model.state_dict())(**batch)[0], expected
    )


def test_a_second_shrink_does_not_hide_what_the_first_could_not_write(tmp_path):
    model = with_a_new_bias(decoder("starcoder2", use_bias=False, hidden_act="sigmoid", **HEADS))
    for _ in range(2):
        with pytest.warns(UserWarning, match="cannot hold"):
            pruning.shrink(model, IDS)
        with pytest.raises(RuntimeError, match="mismatch"):
            reloaded(model, tmp_path)
        pruned(model, patterns=["heads"])


def test_a_part_without_a_config_of_its_own_says_so():
    encoder, x = decoder("bert").encoder, torch.randn(8, 6, 16)
    with pytest.warns(UserWarning, match="only the config of a whole model.*load_shrunk"):
        pruning.shrink(pruned(encoder, x), x)


def test_load_shrunk_fills_in_a_tied_weight(tmp_path):
    model = transformers.GPT2LMHeadModel(decoder("gpt2").config)
    fresh = copy.deepcopy(model).eval()
    pruning.shrink(pruned(model), IDS).save_pretrained(tmp_path)
    pruning.load_shrunk(fresh, load_file(tmp_path / "model.safetensors"))
    torch.testing.assert_close(fresh(IDS).logits, model(IDS).logits)
    assert fresh.lm_head.weight is fresh.transformer.wte.weight


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: resnet(8), (784,)),
        (Branching, (2, 9)),
        (lambda: nn.Sequential(nn.Conv2d(3, 8, 1), FrozenNorm(8), nn.ConvTranspose2d(8, 2, 2)), (3, 4, 4)),
    ],
)
def test_load_shrunk_resizes_convolutions_and_norms(build, shape, device):
    x = torch.randn(32, *shape)
    model = pruning.shrink(pruned(build(), x), x)
    fresh = pruning.load_shrunk(build().to(device, torch.float64).eval(), model.state_dict())
    torch.testing.assert_close(fresh(x.to(device, torch.float64)).cpu().float(), model(x))
    assert str(fresh) == str(model)
    assert all(param.requires_grad for param in fresh.parameters())


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda state: state.pop("2.bias"), r"lacks 2\.bias"),
        (lambda state: state.update(extra=torch.ones(1)), "has no extra"),
        (lambda state: state.update({"2.weight": torch.ones(4, 99)}), r"2\.weight has shape \(4, 99\)"),
        (lambda state: state.update({"2.weight": torch.ones(4, 8).to_sparse()}), "not a dense tensor"),
        (lambda state: state.update({"2.bias": [0, 0, 0, 0]}), "not a dense tensor"),
        (lambda state: state.update({"0.bias": torch.ones(1)}), r"0\.bias has shape \(1,\)"),
    ],
)
def test_load_shrunk_refuses_with_the_model_unchanged(edit, message):
    x, fresh = torch.randn(32, 8), perceptron()
    state, before = pruning.shrink(pruned(perceptron(), x)).state_dict(), copy.deepcopy(fresh)
    edit(state)
    with pytest.raises(ValueError, match=message):
        pruning.load_shrunk(fresh, state)
    torch.testing.assert_close(fresh.state_dict(), before.state_dict())
    assert str(fresh) == str(before)
    with pytest.raises(TypeError, match="state_dict must be a mapping"):
        pruning.load_shrunk(fresh, "model.pt")


class FirstOutput(nn.Sequential):
    def forward(self, x):
        return self[0](x)[0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["bert", "llama", "resnet"])
def test_torch_export_and_onnx_runtime_give_the_same_outputs(kind):
    if kind == "resnet":
        x = torch.randn(8, 784)
        model = pruned(resnet(4), x)
    else:
        settings = HEADS | {"num_hidden_layers": 1, "use_cache": False}
        x, model = IDS, pruned(FirstOutput(decoder(kind, **settings)), patterns=["rows", "heads"])
    expected, size = model(x[3:]).detach(), sum(map(torch.numel, model.parameters()))
    program = torch.export.export(pruning.shrink(model, x), (x[:2],), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    assert sum(map(torch.numel, program.parameters())) < size
    torch.testing.assert_close(program.module()(x[3:]), expected)
    session = onnxruntime.InferenceSession(torch.onnx.export(program, verbose=False).model_proto.SerializeToString())
    (outputs,) = session.run(None, {session.get_inputs()[0].name: x[3:].numpy()})
    torch.testing.assert_close(torch.tensor(outputs), expected, atol=1e-5, rtol=1e-4)


def test_an_exported_module_is_refused():
    x = torch.randn(4, 8)
    module = torch.export.export(perceptron(), (x,)).module()
    for call in (lambda: pruning.shrink(module, x), lambda: pruning.prune_model(module, [x], 0.5)):
        with pytest.raises(ValueError, match=r"comes from torch\.export.*export afterwards"):
            call()
