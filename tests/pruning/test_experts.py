"""Mixtures of experts: fused or in a list, in training and in one shot."""

import copy
import warnings

import pytest
import torch
from torch import nn

from tests.pruning.models import decoder, gram_of, inputs_of, train, zeros
from torch_spge import param_groups, pruning

pytestmark = pytest.mark.filterwarnings("ignore:these experts")
ROUTING = {"num_local_experts": 4, "num_experts_per_tok": 2}
FUSED = {
    "mixtral": {},
    "gpt_oss": {},
    "llama4_text": {"intermediate_size_mlp": 24},
    "jetmoe": {"kv_channels": 8},
    "dbrx": {
        "d_model": 16,
        "ffn_config": {"ffn_hidden_size": 24, "moe_num_experts": 4, "moe_top_k": 2},
        "attn_config": {"kv_n_heads": 2, "clip_qkv": 8.0, "rope_theta": 1e4},
    },
}


def each_expert(model):
    """The experts' matrices as (out, in), by the layouts that these models' sources show."""
    for name, weight in model.named_parameters():
        if name.endswith((".w1", ".v1", ".w2")):
            yield from (matrix.T if name.endswith("w2") else matrix for matrix in weight.chunk(4))
        elif weight.ndim == 3:
            yield from weight.mT if model.config.model_type in ("gpt_oss", "llama4_text") else weight


@pytest.mark.parametrize("kind", FUSED)
@pytest.mark.parametrize("how", ["trained", "in one shot"])
def test_fused_experts_take_the_pattern_and_routers_stay_dense(kind, how):
    model, ids = decoder(kind, **ROUTING, **FUSED[kind]), torch.randint(32, (4, 24))
    if how == "trained":
        train(model, lambda: model(ids)[0].mean(), pattern="2:4")
    else:
        pruning.prune_model(model, [ids], 0.5, pattern="2:4")
    experts = list(each_expert(model))
    assert len(experts) >= 8
    assert all(((matrix != 0).reshape(-1, 4).sum(1) == 2).all() for matrix in experts)
    routers = [name for name, reason in pruning.report(model).skipped.items() if "router" in reason]
    assert routers == [name for name, p in model.named_parameters() if p.shape == (4, 16) and "bias" not in name]
    assert zeros(*map(model.get_parameter, routers)) == 0


@pytest.mark.parametrize("implementation", ["eager", "grouped_mm", "batched_mm"])
def test_each_fused_expert_is_fitted_on_its_own_real_tokens(implementation, grams):
    model, ids = decoder("mixtral", **ROUTING), torch.randint(32, (4, 24))
    model.config._experts_implementation = implementation
    mask = torch.arange(24) < torch.tensor([[24], [10], [15], [20]])
    pruning.prune_model(model, [{"input_ids": ids, "attention_mask": mask.long()}], 0.5)
    mixture = model.layers[0].mlp
    x = inputs_of(model, ["layers.0.mlp"], ids, mask.long())["layers.0.mlp"][mask]
    chosen = (x @ mixture.gate.weight.T).topk(2).indices
    for expert in range(4):
        routed = x[(chosen == expert).any(1)]
        gate, up = (routed @ mixture.experts.gate_up_proj[expert].T).chunk(2, 1)
        for name, rows in (("gate_up_proj", routed), ("down_proj", nn.functional.silu(gate) * up)):
            expected = gram_of(rows)
            actual = grams[f"layers.0.mlp.experts.{name}"][1][expert]
            torch.testing.assert_close(actual, expected, rtol=0, atol=1e-4 * float(expected.max()))


class Listed(nn.Module):
    """Each token goes to its two best experts, one rank at a time. An expert without tokens is not called."""

    def __init__(self, count=4):
        super().__init__()
        self.chooser = nn.Linear(8, count)
        self.experts = nn.ModuleList(nn.Sequential(nn.Linear(8, 12), nn.ReLU(), nn.Linear(12, 8)) for _ in range(count))

    def forward(self, x):
        output = torch.zeros_like(x)
        for choices in self.chooser(x).topk(2).indices.T:
            for expert in choices.unique().tolist():
                output[choices == expert] += self.experts[expert](x[choices == expert])
        return output


class EinsumExperts(nn.Module):
    """Nothing says that its square matrices are (in, out), and every expert sees every token."""

    def __init__(self):
        super().__init__()
        self.gate = nn.Linear(8, 4)
        self.first, self.second = nn.Parameter(torch.randn(4, 8, 8)), nn.Parameter(torch.randn(4, 8, 8))

    def forward(self, x):
        hidden = torch.einsum("ti,eio->eto", x, self.first).tanh()
        return torch.einsum("eti,eio->to", hidden, self.second) * self.gate(x).sum(1, keepdim=True)


def test_the_way_round_of_a_stack_is_taken_from_its_use(grams):
    model, x = EinsumExperts(), torch.randn(64, 8)
    pruning.prune_model(model, [x], 0.5, pattern="2:4")
    assert ((model.first.mT != 0).reshape(-1, 4).sum(1) == 2).all()
    torch.testing.assert_close(grams["first"][1], gram_of(x).expand(4, 8, 8))
    torch.testing.assert_close(grams["second"][1][3], gram_of((x @ model.first[3]).tanh()))


def test_listed_experts_change_the_outputs_far_less_than_under_magnitude_pruning():
    model, x = Listed(), torch.randn(600, 3) @ torch.randn(3, 8) + 0.1 * torch.randn(600, 8)
    wanted, magnitude = model(x[500:]), copy.deepcopy(model)
    for weight in (param for param in magnitude.experts.parameters() if param.ndim == 2):
        weight.data *= weight.abs() > weight.abs().median()
    pruning.prune_model(model, x[:500].split(20), 0.5)
    assert [zeros(layer.weight) for expert in model.experts for layer in expert[::2]] == [0.5] * 8
    assert list(pruning.report(model).skipped) == ["chooser.weight"]
    assert (model(x[500:]) - wanted).norm() < 0.5 * (magnitude(x[500:]) - wanted).norm()


def test_an_expert_without_tokens_is_pruned_by_magnitude_with_a_warning():
    model = Listed()
    model.chooser.bias.data[2] = -100
    dense = model.experts[2][0].weight.detach().clone()
    with pytest.warns(UserWarning, match=r"experts\.2\.0\.weight \(0 tokens\)") as said:
        pruning.prune_model(model, [torch.randn(200, 8)], 0.5)
    assert len(said) == 1
    assert "experts.1" not in str(said[0].message)
    torch.testing.assert_close(model.experts[2][0].weight.detach(), dense * (dense.abs() > dense.abs().median()))


def test_fused_experts_with_few_tokens_each_meet_the_target():
    model = decoder("mixtral", num_local_experts=8, num_experts_per_tok=1)
    with pytest.warns(UserWarning, match=r"gate_up_proj\[\d\] \(0 tokens\)"):
        pruning.prune_model(model, [torch.randint(32, (1, 5))], 0.75)
    assert [zeros(matrix) for matrix in each_expert(model)] == [0.75] * 16


def test_a_convolution_in_a_mixture_is_no_stack_of_experts():
    class MoeConv(nn.Conv1d):
        pass

    assert "stacked" not in param_groups(MoeConv(4, 4, 3))[0]


def test_padding_stays_out_where_the_model_itself_is_the_mixture():
    class Root(Listed):
        def forward(self, x, attention_mask):
            return super().forward(x.flatten(0, 1))

    model, x, mask = Root(), torch.randn(4, 30, 8), torch.arange(30) < torch.tensor([[30], [9], [20], [25]])
    first, second = (
        pruning.prune_model(copy.deepcopy(model), [{"x": tokens, "attention_mask": mask}], 0.5).state_dict()
        for tokens in (x, x.masked_fill(~mask[..., None], 9))
    )
    torch.testing.assert_close(first, second)


def test_well_fed_experts_get_no_warning():
    with warnings.catch_warnings(action="error"):
        model = pruning.prune_model(Listed(), [torch.randn(400, 8)], 0.5)
    assert pruning.report(model).sparsity == 0.5


def test_calls_of_each_expert_do_not_grow_with_their_number():
    def most_calls(count):
        model, calls = Listed(count), []
        for expert in model.experts:
            expert.register_forward_pre_hook(lambda module, _: calls.append(module))
        pruning.prune_model(model, [torch.randn(200, 8)], 0.5)
        return max(map(calls.count, model.experts))

    assert most_calls(4) == most_calls(16)


def test_experts_without_tokens_cost_no_pass_from_the_start():
    def passes(depth):
        model, calls = nn.Sequential(*(Listed() for _ in range(depth))), []
        for mixture in model:
            mixture.chooser.bias.data[2] = -100
        model.register_forward_pre_hook(lambda *_: calls.append(1))
        pruning.prune_model(model, [torch.randn(50, 8)], 0.5)
        return len(calls)

    assert passes(2) == passes(5)
