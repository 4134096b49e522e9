"""Output layers and norms are found whatever the order of registration, or else a warning names them."""

import copy
import gc
import random
import threading
import warnings
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn import functional

from tests.pruning.models import SIZES
from torch_spge import AdaSPGE, param_groups, pruning
from torch_spge._core.row_structure import row_structure


def net(forward, order=None, /, **parts):
    """A model of these parts, registered in this order. Without a forward it cannot be traced."""
    model = type("Net", (nn.Module,), {"forward": forward} if forward else {})()
    for name in order.split() if order else parts:
        model.add_module(name, parts[name])
    return model


def found(model, exclude=()):
    """The output layers, each layer's norms, and the warnings, by the names of modules."""
    structure = row_structure(param_groups(model, exclude)[0]["params"][0])
    norms = {
        name.removesuffix(".weight"): own
        for name, tied in structure.tied_parameters.items()
        if (own := " ".join(each.removesuffix(".weight") for each in tied if each.endswith(".weight")))
    }
    messages = {name.removesuffix(".weight"): message for name, message in structure.warnings.items()}
    return {name.removesuffix(".weight") for name in structure.output_layers}, norms, messages


def square(*names):
    return {name: nn.BatchNorm1d(8) if name.startswith(("n", "bn")) else nn.Linear(8, 8) for name in names}


def chain(self, x):
    return self.c(self.n1(self.b(self.n2(self.a(x)).relu())).relu())


@pytest.mark.parametrize("order", ["a n2 b n1 c", "a b c n1 n2", "n1 n2 c b a", "c a n1 b n2"])
def test_a_traced_model_is_right_in_any_order(order):
    model = net(chain, order, **square(*order.split()))
    assert found(model) == ({"c"}, {"a": "n2", "b": "n1"}, {})
    assert row_structure(model.a.weight).tied_parameters["a.weight"] == ["a.bias", "n2.weight", "n2.bias"]


@dataclass
class Outputs:
    first: torch.Tensor
    second: torch.Tensor


def written_in_place(self, x):
    hidden = self.a(x)
    hidden.add_(self.b(x))
    return self.c(hidden)


def variational(self, x):
    mean, deviation = self.b(hidden := self.a(x)), functional.softplus(self.c(hidden)) + 1e-6
    return self.d(mean + deviation * torch.randn_like(mean)), mean, deviation


def attending(self, x):
    weights = (self.a(x) @ self.b(x).mT).softmax(-1)
    return self.c(weights @ x), weights


OUTPUT_LAYERS = {
    "joined": (lambda m, x: torch.cat([m.b(h := m.a(x)), m.c(h)], 1), "b c"),
    "added": (lambda m, x: m.b(h := m.a(x)) + m.c(h), "b c"),
    "in an object": (lambda m, x: {"all": Outputs(m.b(h := m.a(x)), m.c(h))}, "b c"),
    "returned and read": (lambda m, x: (h := m.b(m.a(x)).relu(), m.c(h)), "b c"),
    "only its shape is read": (lambda m, x: m.c(m.b(h := m.a(x))).view(h.size(0), h.shape[1]).type_as(h), "c"),
    "residual": (lambda m, x: (h := x + m.b(m.a(x)), m.c(h)), "c"),
    "only in training": (lambda m, x: (m.b(h := m.a(x)), m.c(h) if m.training else None), "b c"),
    "optional": (lambda m, x, features=False: m.a(x) if features else m.c(m.b(m.a(x))), "c"),
    "read by a tied weight": (lambda m, x: functional.linear(m.c(m.b(m.a(x))), m.a.weight.T), ""),
    "in place": (written_in_place, "c"),
    "variational": (variational, "b c d"),
    "attention weights": (attending, "c"),
}


@pytest.mark.parametrize("case", OUTPUT_LAYERS)
def test_output_layers_are_the_layers_that_make_the_outputs(case):
    forward, output_layers = OUTPUT_LAYERS[case]
    model = net(forward, **square("c", "b", "a", *"d" * (case == "variational"))).eval()
    assert found(model) == (set(output_layers.split()), {}, {})


def test_lists_and_dicts_of_output_layers():
    def forward(self, x):
        hidden = self.body(x)
        return [head(hidden) for head in self.tasks], {name: head(hidden) for name, head in self.named.items()}

    tasks = nn.ModuleList(nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 8)) for _ in range(2))
    model = net(forward, tasks=tasks, named=nn.ModuleDict(square("x", "y")), body=nn.Linear(8, 8))
    assert found(model) == ({"tasks.0.2", "tasks.1.2", "named.x", "named.y"}, {}, {})


def test_an_excluded_output_layer_makes_no_other_layer_one():
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 2))
    assert found(model, ["1"]) == (set(), {}, {})


def test_only_the_last_weights_of_attention_and_of_a_recurrent_layer_are_output_layers():
    model = net(lambda m, x: (m.a(x, x, x)[0], m.b(x)[0]), a=nn.MultiheadAttention(8, 2), b=nn.GRU(8, 8, 2))
    assert found(model) == ({"a.out_proj", "b.weight_ih_l1", "b.weight_hh_l1"}, {}, {})


def shuffled(x):
    return x.view(-1, 2, 4).transpose(1, 2).reshape(-1, 8)


NORMS = {
    "pre-activation": (lambda m, x: m.c(x + m.b(m.n2(m.a(m.n1(x).relu())).relu())), {"a": "n2"}),
    "after an activation": (
        lambda m, x: m.c(m.n1(m.b(m.n2(functional.dropout(m.a(x).relu()))))),
        {"a": "n2", "b": "n1"},
    ),
    "of a sum": (lambda m, x: m.c(m.n1(m.a(x) + m.n2(m.b(x)))), {"b": "n2"}),
    "shared": (lambda m, x: m.c(m.n1(m.b(m.n1(m.a(m.n2(x)))))), {}),
    "two of one layer": (lambda m, x: m.c(m.b(m.n1(h := m.a(x)) * m.n2(h))), {"a": "n1 n2"}),
    "gated by itself": (lambda m, x: m.c(m.b(m.n1((h := m.a(m.n2(x))) * h.sigmoid()))), {"a": "n1"}),
    "transposed": (lambda m, x: m.c(m.b(m.n1(m.a(m.n2(x)).transpose(1, 2)))), {"a": "n1"}),
}


@pytest.mark.parametrize("case", NORMS)
def test_a_norm_belongs_to_the_one_layer_that_feeds_it(case):
    forward, norms = NORMS[case]
    assert found(net(forward, **square("a", "n1", "b", "n2", "c"))) == ({"c"}, norms, {})


@pytest.mark.parametrize("between", [shuffled, lambda x: x.flip(1)])
def test_a_norm_behind_a_reordering_is_uncertain(between):
    _, norms, messages = found(net(lambda m, x: m.b(m.n(between(m.a(x)))), **square("a", "n", "b")))
    assert (norms, list(messages)) == ({}, ["a"])


def block(forward):
    parts = {f"conv{i}": nn.Conv2d(4, 4, 3, padding=1) for i in (1, 2)} | {f"bn{i}": nn.BatchNorm2d(4) for i in (1, 2)}
    return net(forward, "conv1 bn1 conv2 bn2", **parts)


def residual(self, x):
    out = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
    out += x
    return out.relu()


def untraceable(self, x):
    return torch.stack([row for row in x if row.sum() > 0])


@pytest.mark.parametrize("outer", [lambda m, x: m.fc(m.blocks(m.bn(m.conv(x))).flatten(1)), untraceable])
@pytest.mark.parametrize("inner", [residual, lambda m, x: residual(m, x) if x.ndim == 4 else x])
def test_a_resnet_has_no_warnings_if_its_blocks_can_be_traced(outer, inner):
    blocks = nn.Sequential(block(inner), block(inner))
    model = net(outer, conv=nn.Conv2d(3, 4, 3), bn=nn.BatchNorm2d(4), blocks=blocks, fc=nn.Linear(36, 2))
    norms = {f"blocks.{i}.conv{j}": f"blocks.{i}.bn{j}" for i in (0, 1) for j in (1, 2)}
    assert found(model) == ({"fc"}, norms | {"conv": "bn"}, {})


def test_without_a_trace_a_block_of_one_width_is_uncertain():
    """Its norms may come before its layers."""
    _, norms, messages = found(nn.Sequential(block(untraceable), nn.Linear(4, 2)))
    assert (norms, list(messages)) == ({}, ["0.conv1", "0.conv2"])


def checked(self, x):
    assert x.shape[-1] == 8
    if x.ndim > 3:
        raise ValueError("too many axes")
    if x.ndim == 1:
        x = x[None]
    hidden = self.n(self.a(x))
    return (self.b(hidden) if x.sum() > 0 else self.c(hidden)), self.d(hidden)


@pytest.mark.parametrize("order", ["a n b c d", "d c b n a", "a b c n d"])
@pytest.mark.parametrize("prefix", ["", "0.", "0.0."])
def test_each_way_through_a_models_branches_is_traced(order, prefix):
    model = net(checked, order, **square(*order.split()))
    for _ in range(prefix.count(".")):
        model = nn.Sequential(model)
    assert found(model) == ({prefix + name for name in "bcd"}, {f"{prefix}a": f"{prefix}n"}, {})


def test_a_part_that_branches_has_no_output_layers_if_a_layer_reads_it():
    model = net(lambda m, x: m.out(m.part(x)[0]), out=nn.Linear(8, 2), part=net(checked, **square(*"anbcd")))
    assert found(model) == ({"out"}, {"part.a": "part.n"}, {})


def test_a_loop_on_a_tensors_values_ends_the_trace():
    def forward(self, x):
        while not x.sum() > 1:
            x = self.a(x)
        return self.b(x)

    assert found(net(forward, a=nn.Linear(8, 8), b=nn.Linear(8, 2))) == ({"b"}, {}, {})


def test_a_block_is_traced_though_its_model_cannot_be():
    inner = block(lambda m, x: x + m.conv2(m.bn2(m.conv1(m.bn1(x)))))
    model = net(untraceable, block=inner, fc=nn.Linear(4, 2))
    assert found(model) == ({"fc"}, {"block.conv1": "block.bn2"}, {})


def perceptron_parts():
    layers = {"a": nn.Linear(4, 8), "b": nn.Linear(8, 8), "c": nn.Linear(8, 2)}
    return layers | square("norm_a", "norm_b", "n1", "n2")


@pytest.mark.parametrize("order", ["a norm_a b norm_b c", "a b c norm_b norm_a", "norm_a norm_b a b c"])
def test_names_and_widths_pair_norms_without_a_trace(order):
    parts = perceptron_parts()
    model = nn.ModuleDict({name: parts[name] for name in order.split()})
    assert found(model) == ({"c"}, {"a": "norm_a", "b": "norm_b"}, {})


@pytest.mark.parametrize("order", ["a n1 b n2 c", "a b c n1 n2"])
def test_order_alone_ties_no_norm(order):
    _, norms, messages = found(net(None, order, **perceptron_parts()))
    assert (norms, list(messages)) == ({}, ["a", "b"])
    assert messages["a"].startswith("a.weight may feed a norm (n1, n2)")


def test_names_do_not_tie_a_norm_that_may_come_before_its_layer():
    _, norms, messages = found(net(None, **square("bn1", "fc1", "bn2", "fc2"), out=nn.Linear(8, 2)))
    assert (norms, list(messages)) == ({}, ["fc1", "fc2"])


@pytest.mark.parametrize(
    ("widths", "possible"),
    [
        ({"body": (4, 8), "kinds": (8, 3), "boxes": (8, 2)}, ["kinds"]),
        ({"out": (8, 2), "a": (4, 8), "b": (8, 8)}, ["out"]),
        ({"body": (4, 8), "mean": (8, 8), "spread": (8, 8)}, ["mean"]),
        ({"body": (4, 8), "mu": (8, 2), "logvar": (8, 2), "decoder": (2, 4)}, ["mu", "logvar"]),
    ],
)
def test_a_possible_output_layer_is_named(widths, possible):
    *_, messages = found(nn.ModuleDict({name: nn.Linear(*sizes) for name, sizes in widths.items()}))
    assert list(messages) == possible
    assert all(
        message.startswith(f"{name}.weight may be an output layer") and "exclude" in message
        for name, message in messages.items()
    )


@pytest.mark.parametrize("order", ["first side second out", "side first second out", "second side first out"])
def test_without_a_trace_an_output_layer_of_a_hidden_layers_width_is_named_with_the_line_that_stopped_it(order):
    parts = {"first": nn.Linear(4, 8), "out": nn.Linear(8, 2)} | square("side", "second")
    model = net(untraceable, order, **parts)
    assert found(model)[2].keys() == {"side", "second"}
    line = untraceable.__code__.co_firstlineno + 1
    with pytest.warns(UserWarning, match=rf"it stops at test_structure\.py, line {line}\)"):
        AdaSPGE(param_groups(model), pattern="rows")


def test_code_in_a_package_whose_name_begins_with_torch_is_the_models_own():
    file = Path(torch.__file__).parent.with_name("torchvision") / "model.py"
    forward = eval(compile("lambda self, x: len(x)", str(file), "eval"))
    model = net(forward, **square("a", "b"))
    assert row_structure(param_groups(model)[0]["params"][0]).failure == "model.py, line 1"


def test_a_layer_that_only_an_optional_argument_reaches_may_be_an_output_layer():
    model = net(lambda m, x, embed=False: (m.b if embed else m.c)(m.a(x)), **square("b", "a"), c=nn.Linear(8, 2))
    output_layers, _, messages = found(model)
    assert (output_layers, list(messages)) == ({"c"}, ["b"])


class Task(nn.Sequential):
    def forward(self, x):
        return self[1](self[0](x))


@pytest.mark.parametrize("kind", [nn.Sequential, Task])
def test_like_parts_that_end_as_wide_as_they_begin_may_all_be_output_layers(kind):
    tasks = nn.ModuleList(kind(nn.Linear(8, 8), nn.Linear(8, 8)) for _ in range(2))
    output_layers, _, messages = found(net(untraceable, body=nn.Sequential(nn.Linear(4, 8)), tasks=tasks))
    assert (output_layers, list(messages)) == ({"tasks.1.1"}, ["tasks.0.1"])


@pytest.mark.parametrize(
    ("kind", "first"), [("llama", "up_proj"), ("llama", "gate_proj"), ("bert", "intermediate"), ("gpt2", "c_fc")]
)
@pytest.mark.parametrize("auto", ["AutoModel", "AutoModelForCausalLM"])
def test_a_transformers_mlp_is_hidden(kind, first, auto, capfd):
    config = transformers.AutoConfig.for_model(kind, **SIZES | {"num_hidden_layers": 2, "num_attention_heads": 2})
    model = getattr(transformers, auto).from_config(config)
    capfd.readouterr()
    others = [name for name in pruning.masks(model) if first not in name]
    assert found(model, others) == (set(), {}, {})
    assert capfd.readouterr() == ("", "")


def test_a_hugging_face_resnet_has_no_warnings():
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[2, 1], layer_type="basic")
    model = transformers.ResNetForImageClassification(config)
    names = [name for name, module in model.named_modules() if isinstance(module, nn.Conv2d)]
    assert found(model) == (
        {"classifier.1"},
        {name: name.replace("convolution", "normalization") for name in names},
        {},
    )


def backwards():
    return net(chain, **square("c", "a", "n1", "b", "n2"))


def expected(prefix=""):
    return {f"{prefix}c"}, {f"{prefix}a": f"{prefix}n2", f"{prefix}b": f"{prefix}n1"}, {}


def test_wrappers_are_seen_through_even_once_they_are_gone():
    model = backwards()
    assert found(nn.Sequential(torch.compile(model))) == expected("0._orig_mod.")
    param_groups(nn.DataParallel(torch.compile(model)))
    gc.collect()
    assert row_structure(model.a.weight).output_layers == {"module._orig_mod.c.weight"}
    model.compile()
    assert found(model) == expected()


def distributed():
    sharded = backwards()
    for module in (sharded.a, sharded):
        fully_shard(module, mesh=torch.distributed.init_device_mesh("cpu", (2,)))
    return found(nn.parallel.DistributedDataParallel(backwards())), found(sharded)


def test_distributed_models_are_traced(both):
    assert both(distributed) == [(expected("module."), expected())] * 2


def test_tracing_is_lazy_happens_once_and_changes_nothing():
    calls = []

    def forward(self, x):
        calls.append(None)
        warnings.warn("from the model", stacklevel=1)
        self.seen.append(x)
        self.latest = x
        self.a.weight.data.mul_(2)
        self.n1.running_mean += 1
        return chain(self, x + torch.randn(8, device="cpu") * random.random() * np.random.rand())

    def state():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    model = net(forward, **square("c", "a", "n1", "b", "n2")).eval()
    model.seen, model.lock = [], threading.Lock()
    for module in (model, model.a):
        module.register_forward_hook(lambda *_: calls.append("hook"))
    values, generators = copy.deepcopy(model.state_dict()), state()
    param_groups(model)
    assert calls == []
    with warnings.catch_warnings(action="error"):
        assert row_structure(model.a.weight) is row_structure(model.b.weight)
    assert row_structure(model.a.weight).output_layers == {"c.weight"}
    assert (calls, model.seen, hasattr(model, "latest"), model.training) == ([None], [], False, False)
    torch.testing.assert_close(model.state_dict(), values, atol=0, rtol=0)
    assert state() == generators


def test_nothing_is_kept_alive_and_a_sequential_that_is_gone_is_still_right():
    model = nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.BatchNorm1d(8), nn.Linear(8, 8), nn.Linear(8, 8))
    weight, references = model[0].weight, [weakref.ref(model), weakref.ref(model[3].weight)]
    param_groups(model)
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    tied = {"0.weight": ["0.bias", "2.weight", "2.bias"], "3.weight": ["3.bias"], "4.weight": ["4.bias"]}
    assert row_structure(weight) == ({"4.weight"}, tied, {}, "")


def test_keep_zeros_holds_the_dead_units_own_norm_and_no_other():
    model = backwards()
    model.a.weight.data[3] = model.a.bias.data[3] = model.n2.weight.data[3] = 0
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    pruning.keep_zeros(model, optimizer)
    for param in model.parameters():
        param.grad = torch.ones_like(param)
    optimizer.step()
    assert (model.n2.bias == 0).nonzero().tolist() == [[3]]
    assert model.n1.bias.all()


def test_keep_zeros_warns_of_a_silenced_norm_that_it_cannot_place():
    model = net(None, "a n1 b n2 c", **perceptron_parts())
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    model.a.weight.data[3] = 0
    with warnings.catch_warnings(action="error"):
        pruning.keep_zeros(model, optimizer)
    model.n2.weight.data[3] = 0
    with pytest.warns(UserWarning, match=r"a\.weight may feed a norm \(n2\)") as said:
        pruning.keep_zeros(model, optimizer)
    assert said[0].filename == __file__
