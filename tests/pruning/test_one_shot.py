import copy
import itertools

import pytest
import torch
import transformers
from torch import nn

from tests.oracles import events, series
from torch_spge import AdaSPGE, SparsityScheduler, TensorBoardLogger, param_groups, pruning
from torch_spge.pruning import _unstructured


def error(pruned, weight, gram):
    return float(((pruned - weight) @ gram * (pruned - weight)).sum())


def best_on(columns, row, gram):
    x = torch.zeros_like(row)
    x[columns] = torch.linalg.solve(gram[columns][:, columns], (gram @ row)[columns])
    return error(x, row, gram)


def gpt():
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=32, n_positions=16, n_embd=16, n_layer=3, n_head=2)
    return transformers.GPT2LMHeadModel(config)


@pytest.mark.parametrize("pattern", [None, "2:4"])
def test_a_small_layer_is_near_brute_force(pattern, device):
    ours = best = 0
    for _ in range(10):
        x, weight = torch.randn(30, 8) @ (torch.eye(8) + 0.4 * torch.randn(8, 8)), torch.randn(1, 8)
        masks = [list(c) for c in itertools.combinations(range(8), 4) if not pattern or c[1] < 4 <= c[2]]
        pruned = pruning.prune_layer(weight.to(device), (x.T @ x).to(device), 0.5, pattern=pattern).cpu()
        assert pruned.nonzero()[:, 1].tolist() in masks
        ours += error(pruned, weight, x.T @ x)
        best += min(best_on(mask, weight[0], x.T @ x) for mask in masks)
    assert best * 0.999 <= ours <= best * 1.15


@pytest.mark.parametrize("pattern", [None, "2:4"])
def test_pruning_again_changes_nothing(pattern):
    x = torch.randn(30, 8)
    once = pruning.prune_layer(torch.randn(5, 8), x.T @ x, 0.5, pattern=pattern)
    assert pruning.prune_layer(once, x.T @ x, 0.5, pattern=pattern).equal(once)


def test_a_gram_that_rounding_left_indefinite():
    x, weight = torch.randn(4, 200), torch.randn(5, 200)
    gram = (x.T @ x).bfloat16()
    assert torch.linalg.eigvalsh(gram.float() / gram.diagonal().outer(gram.diagonal()).sqrt())[0] < -0.01
    assert error(pruning.prune_layer(weight, gram, 0.5), weight, x.T @ x) < 1e-3 * error(0, weight, x.T @ x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_a_singular_gram(dtype, scale):
    x, weight = torch.randn(3, 12) * scale, torch.randn(5, 12).to(dtype)
    x[:, 0], x[:, 1] = 0, x[:, 2]
    before, pruned = weight.clone(), pruning.prune_layer(weight, x.T @ x, 0.7)
    assert pruned.isfinite().all()
    assert (pruned.dtype, int((pruned == 0).sum())) == (dtype, 42)
    assert torch.equal(weight, before)


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: nn.Linear(4, 6, bias=False), (3, 5, 4)),
        (lambda: nn.Conv1d(4, 6, 3, padding="same", dilation=2, padding_mode="reflect", bias=False), (4, 9)),
        (lambda: nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 0), groups=2, bias=False), (2, 4, 7, 5)),
        (lambda: nn.Conv3d(4, 4, 2, groups=4, bias=False), (2, 4, 3, 3, 3)),
        (lambda: nn.ConvTranspose2d(4, 6, 3, 2, 1, 1, groups=2, dilation=(1, 2), bias=False), (2, 4, 4, 3)),
    ],
)
def test_the_gram_gives_the_layers_outputs(build, shape, grams):
    layer, inputs = build(), torch.randn(shape)
    energy = float(layer(inputs).detach().square().sum())
    pruning.prune_model(layer, [inputs], 0.5)
    assert error(0, *grams["weight"]) == pytest.approx(energy, rel=1e-4)
    assert pruning.report(layer).sparsity == 0.5


@pytest.mark.parametrize("kdim", [None, 4])
def test_attention(kdim, grams):
    layer = nn.MultiheadAttention(8, 2, bias=False, kdim=kdim)
    inputs = torch.randn(5, 2, 8), torch.randn(6, 2, kdim or 8), torch.randn(6, 2, 8)
    pruning.prune_model(layer, [inputs], 0.5, pattern="2:4")
    assert pruning.report(layer).sparsity == 0.5
    key = inputs[1].flatten(0, 1)
    torch.testing.assert_close(grams["k_proj_weight"][1][0] if kdim else grams["in_proj_weight"][1][1], key.T @ key)
    energy = float(layer(*inputs)[0].detach().square().sum())
    assert error(0, layer.out_proj.weight.detach(), grams["out_proj.weight"][1]) == pytest.approx(energy, rel=1e-4)


class Tangled(nn.Module):
    """Blocks with work between them, in place too, and one that is used twice."""

    def __init__(self):
        super().__init__()
        self.blocks = nn.ModuleList(nn.Sequential(nn.ReLU(inplace=True), nn.Linear(8, 8)) for _ in range(5))

    def forward(self, x):
        y = self.blocks[1](self.blocks[0](x))
        y += 1
        return self.blocks[4](self.blocks[4](self.blocks[3](self.blocks[2](y) * 2)))


def t5():
    config = transformers.T5Config(vocab_size=32, d_model=8, d_kv=4, d_ff=16, num_layers=3, num_heads=2)
    return transformers.T5Model(config), {
        "input_ids": torch.randint(32, (4, 9)),
        "decoder_input_ids": torch.randint(32, (4, 7)),
    }


class Wrapped(nn.Module):
    """It hides the argument that turns the cache of keys and values off."""

    def __init__(self):
        super().__init__()
        self.inner = gpt()

    def forward(self, ids):
        return self.inner(ids).logits


@pytest.mark.parametrize(
    "build",
    [
        lambda: (gpt(), {"input_ids": torch.randint(32, (4, 16))}),
        lambda: (Wrapped(), {"ids": torch.randint(32, (4, 16))}),
        lambda: (Tangled(), {"x": torch.randn(20, 8)}),
        t5,
    ],
)
def test_each_layer_is_fitted_on_the_pruned_models_inputs(build, grams):
    (model, batch), actual = build(), {}
    before = copy.deepcopy(batch)
    pruning.prune_model(model, iter([batch]), 0.5)
    torch.testing.assert_close(batch, before)
    assert model.training
    assert pruning.report(model).sparsity == 0.5
    for name in grams.keys() - {"blocks.4.1.weight"}:
        module = model.get_submodule(name.removesuffix(".weight"))
        module.register_forward_pre_hook(lambda _, args, name=name: actual.update({name: args[0].flatten(0, -2)}))
    model.eval()(**batch)
    for name, x in actual.items():
        torch.testing.assert_close(grams[name][1][0], x.T @ x, atol=1e-4, rtol=1e-4)


def test_work_grows_in_proportion_to_depth():
    def calls(depth):
        model = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 8, batch_first=True), depth)
        count = []
        for block in model.layers:
            block.register_forward_pre_hook(lambda *_: count.append(1))
        pruning.prune_model(model, [torch.randn(2, 5, 8)], 0.5)
        return len(count)

    assert calls(12) - calls(6) == 2 * (calls(6) - calls(3))


def test_padding_stays_out(monkeypatch):
    # The search magnifies rounding into another mask, so a smooth function of the Gram stands in for it.
    monkeypatch.setattr(_unstructured, "solve_layer", lambda weight, gram, *_: weight @ gram / gram.norm())
    ids, mask = torch.randint(32, (4, 16)), (torch.arange(16) < 9).long().expand(4, -1)
    padded = pruning.prune_model(gpt().double(), [{"input_ids": ids, "attention_mask": mask}], 0.5)
    torch.testing.assert_close(padded.state_dict(), pruning.prune_model(gpt().double(), [ids[:, :9]], 0.5).state_dict())


def test_a_data_loader_with_labels_and_a_layer_that_no_batch_reaches(tmp_path):
    model = nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 2)).half()
    model[1].spare = nn.Linear(2, 2)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(torch.randn(40, 8).half(), torch.zeros(40)), 16)
    with TensorBoardLogger(tmp_path) as logger, pytest.warns(UserWarning, match=r"1\.spare\.weight"):
        pruning.prune_model(model, loader, 0.75, logger=logger)
    assert [int(mask.sum()) for mask in pruning.masks(model).values()] == [16, 4, 4]
    assert model[0].weight.dtype == torch.half
    assert series(events(tmp_path), "prune/sparsity") == [0.75, 0.75]
    assert 0 < series(events(tmp_path), "error/0.weight")[0] < 1


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([], {}, "empty"),
        (torch.ones(3, 8), {}, r"\[batch\]"),
        ([torch.ones(3, 8), torch.full((3, 8), torch.inf)], {}, r"0\.weight are not finite"),
        ([torch.ones(3, 8)], {"pattern": "1:4"}, "pass 0.75"),
        ([torch.ones(3, 8)], {"pattern": "2:4"}, r"1\.weight has shape"),
        ([torch.ones(3, 8)], {"pattern": "columns"}, "AdaSPGE"),
        ([torch.ones(3, 8)], {"recover": -1}, "recover, a number of passes, must be an integer of at least 0, got -1"),
        ([torch.ones(3, 8)], {"recover": True}, "recover, a number of passes,"),
        ([torch.ones(3, 8)], {"sensitivity": "yes"}, "sensitivity must be one of True, False, got 'yes'"),
    ],
)
def test_refusals_change_nothing(batches, options, message):
    model = nn.Sequential(nn.Linear(8, 6), nn.Linear(6, 2))
    with pytest.raises(ValueError, match=message):
        pruning.prune_model(model, batches, 0.5, **options)
    assert pruning.report(model).sparsity == 0


@pytest.mark.parametrize("sensitivity", [False, True])
def test_ctrl_c_leaves_whole_layers_and_a_second_call_goes_on(sensitivity):
    model, batches = gpt(), [torch.randint(32, (4, 16))]
    model.transformer.h[0].eval()
    modes = [module.training for module in model.modules()]

    def interrupt(*_):
        if (model.transformer.h[1].attn.c_attn.weight == 0).any():
            raise KeyboardInterrupt

    with model.transformer.h[1].ln_1.register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        pruning.prune_model(model, batches, 0.5, sensitivity=sensitivity)
    assert [float(mask.float().mean()) for mask in pruning.masks(model).values()] == [0.5] * 5 + [1.0] * 7
    assert not any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())
    assert [module.training for module in model.modules()] == modes
    finished = copy.deepcopy(model.transformer.h[0].state_dict())
    pruning.prune_model(model, batches, 0.5, sensitivity=sensitivity)
    assert pruning.report(model).sparsity == 0.5
    torch.testing.assert_close(model.transformer.h[0].state_dict(), finished, rtol=0, atol=0)
    if not sensitivity:  # With it, the second call takes its gradients through the layers that are finished.
        whole = pruning.prune_model(gpt(), batches, 0.5, sensitivity=False)
        torch.testing.assert_close(model.state_dict(), whole.state_dict())


@pytest.mark.parametrize("pattern", [None, "2:4"])
def test_it_saves_and_trains_on_at_its_sparsity(pattern, tmp_path):
    ids = torch.randint(32, (4, 16))
    pruning.prune_model(gpt(), [ids], 0.5, pattern=pattern).save_pretrained(tmp_path)
    model = transformers.GPT2LMHeadModel.from_pretrained(tmp_path)
    masks, optimizer = pruning.masks(model), AdaSPGE(param_groups(model), 1e-6, pattern=pattern)
    scheduler = SparsityScheduler(optimizer, 0.5, 10, start=0, end=0)
    model(ids, labels=ids).loss.backward()
    optimizer.step()
    scheduler.step()
    torch.testing.assert_close(pruning.masks(model), masks)


@pytest.mark.parametrize("width", [64, 640])
def test_few_samples_get_a_ridge_that_serves_unseen_inputs(width):
    layer, inputs = nn.Linear(width, 16, bias=False), torch.randn(3000, width)
    seen, unseen, dense = inputs[:width], inputs[width:], layer.weight.detach().clone()
    plain = pruning.prune_layer(dense, seen.T @ seen, 0.5)
    pruning.prune_model(layer, [seen], 0.5, sensitivity=False)
    held_out = unseen.T @ unseen
    assert error(layer.weight.detach(), dense, held_out) < 0.9 * error(plain, dense, held_out)


def test_many_samples_get_the_ridge_of_prune_layer():
    layer, inputs = nn.Linear(16, 4, bias=False).double(), torch.randn(400, 16).double()
    plain = pruning.prune_layer(layer.weight, inputs.T @ inputs, 0.5)
    torch.testing.assert_close(pruning.prune_model(layer, [inputs], 0.5, sensitivity=False).weight.detach(), plain)


@pytest.mark.parametrize("pattern", [None, "2:4"])
def test_the_mask_settles_on_inputs_that_are_nearly_uncorrelated(pattern):
    x, weight = torch.randn(256, 64), torch.randn(32, 64)
    gram, sizes = x.T @ x, (weight.abs() * x.norm(dim=0)).view(-1, 4 if pattern else weight.numel())
    largest = (sizes > sizes.median(1, keepdim=True).values).view_as(weight)
    refitted = sum(best_on(mask.nonzero()[:, 0], row, gram) for mask, row in zip(largest, weight, strict=True))
    assert error(pruning.prune_layer(weight, gram, 0.5, pattern=pattern), weight, gram) < 0.96 * refitted
