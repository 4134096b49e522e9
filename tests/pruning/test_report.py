"""Every matrix is pruned or listed with its reason, and the figures are those of the weights that are really used."""

import copy
import pickle
import warnings

import accelerate
import peft
import pytest
import torch
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.utils import parametrizations, parametrize, prune
from transformers.pytorch_utils import Conv1D

from tests.pruning.models import decoder, perceptron, train, zeros
from torch_spge import param_groups, pruning

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")


class Odd(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.words, self.layer, self.head = nn.Embedding(10, 8), nn.Linear(8, 8), nn.Linear(8, 10)
        self.head.weight = self.words.weight
        self.pos_embed, self.core = nn.Parameter(torch.randn(1, 2, 8)), nn.Parameter(torch.randn(1, size))

    def forward(self, ids):
        return self.head(self.layer(self.words(ids) + self.pos_embed)) * self.core.sum()


def test_overall_counts_all_but_embeddings():
    model = pruning.prune_model(Odd(2), [torch.randint(10, (9, 2))], 0.75)
    report = pruning.report(model)
    assert (report.sparsity, report.overall) == (0.75, pytest.approx(48 / (64 + 16 + 2)))
    assert set(report.skipped) == {"words.weight", "pos_embed", "core"}
    lines = str(report).splitlines()
    assert lines[3].split() == ["overall", "82", "34", "58.54%"]
    assert sorted(lines[4:]) == sorted(f"skipped {name}: {reason}" for name, reason in report.skipped.items())


@pytest.mark.parametrize(
    "call",
    [param_groups, lambda model, **options: pruning.prune_model(model, [torch.ones(9, 2).long()], 0.5, **options)],
)
def test_one_warning_for_a_real_share_unless_it_is_excluded(call):
    with pytest.warns(UserWarning, match=r"20\.0% of the weights dense:\n  core: .*Odd.*exclude") as said:
        call(Odd(20))
    assert [warning.filename for warning in said] == [__file__]
    with warnings.catch_warnings(action="error"):
        call(Odd(2))
        call(Odd(20), exclude=["core"])


def test_every_skipped_matrix_is_printed_however_many_there_are():
    lines = str(pruning.report(nn.ModuleList(nn.Embedding(2, 2) for _ in range(30)))).splitlines()
    assert [line.partition(":")[0] for line in lines[3:]] == [f"skipped {place}.weight" for place in range(30)]


def test_a_layer_that_stays_dense_among_sparse_ones_is_listed():
    model = perceptron()
    assert pruning.report(model).skipped == {}
    report = pruning.report(pruning.prune_model(model, [torch.randn(40, 8)], 0.5, exclude=["2"]))
    assert (list(report.layers), list(report.skipped)) == (["0.weight", "2.weight"], ["2.weight"])


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Linear(6, 4), (6,)),
        (lambda: Conv1D(4, 6), (6,)),
        (lambda: nn.Conv2d(6, 4, 2), (6, 3, 3)),
        (lambda: nn.Conv1d(6, 4, 2, groups=2), (6, 3)),
        (lambda: nn.Conv1d(6, 6, 2, groups=6), (6, 3)),
        (lambda: nn.ConvTranspose2d(6, 4, 2), (6, 3, 3)),
        (lambda: nn.ConvTranspose1d(6, 4, 2, groups=2), (6, 3)),
    ],
)
def test_inputs_and_outputs_are_those_that_the_jacobian_has(make, shape, device):
    layer = make().to(device)
    layer.weight.data.view(-1)[torch.randperm(layer.weight.numel())[3:]] = 0
    jacobian = torch.autograd.functional.jacobian(layer, torch.randn(shape, device=device))
    pairs = jacobian.nonzero()[:, [len(shape), 0]].T.tolist()
    report = pruning.report(layer)
    assert [report.inputs, report.outputs] == [{"weight": sorted(set(positions))} for positions in pairs]


class Experts(nn.Module):
    def __init__(self, is_transposed):
        super().__init__()
        self.weight, self.is_transposed = nn.Parameter(torch.ones(3, 4, 6)), is_transposed


def positions(model, name):
    report = pruning.report(model)
    assert report.inputs.keys() == report.outputs.keys() == report.layers.keys()
    return report.inputs[name], report.outputs[name]


def keeping(module, name, *entries):
    weight = getattr(module, name).data.zero_()
    for entry in entries:
        weight[entry] = 1
    return module


def test_positions_in_weights_of_several_matrices():
    attention = keeping(nn.MultiheadAttention(4, 2), "in_proj_weight", (1, 3), (10, 0))
    assert positions(attention, "in_proj_weight") == ([0, 3], [1, 10])
    assert positions(keeping(nn.GRU(4, 2), "weight_ih_l0", (5, 3)), "weight_ih_l0") == ([3], [5])
    assert positions(keeping(Experts(False), "weight", (0, 3, 5), (2, 1, 5)), "weight") == ([5], [1, 3])
    assert positions(keeping(Experts(True), "weight", (0, 3, 5), (2, 1, 5)), "weight") == ([1, 3], [5])
    assert positions(keeping(nn.Linear(2, 2), "weight"), "weight") == ([], [])


def test_positions_stay_through_to_sparse():
    model = pruning.to_sparse(nn.Sequential(keeping(Conv1D(8, 16), "weight", (12, 1), (9, 1))))
    assert model[0].weight.layout == torch.sparse_csr
    assert positions(model, "0.weight") == ([9, 12], [1])


def sharded_positions():
    layer = keeping(nn.Linear(6, 4), "weight", (0, 5), (3, 2))
    return positions(fully_shard(layer, mesh=torch.distributed.init_device_mesh("cpu", (2,))), "weight")


def test_each_rank_gets_the_positions_of_the_whole_weight(both):
    assert both(sharded_positions) == [([2, 5], [0, 3])] * 2


def test_positions_do_not_count_in_a_comparison_and_an_older_report_has_none():
    first, second = (pruning.report(keeping(nn.Linear(2, 2), "weight", (i, i))) for i in range(2))
    assert first == second
    del first.inputs, first.outputs
    loaded = pickle.loads(pickle.dumps(first))
    assert (loaded, loaded.inputs, loaded.outputs) == (second, {}, {})


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


WRITABLE = {
    "weight norm": parametrizations.weight_norm,
    "weight norm; call": lambda layer: nn.utils.weight_norm(layer, dim=1),
    "prune.remove": lambda layer: prune.identity(layer, "weight"),
}
COMPUTED = {
    "parametrization": lambda layer: parametrize.register_parametrization(layer, "weight", Doubled()),
    "remove_parametrizations": parametrizations.spectral_norm,
    "spectral norm": nn.utils.spectral_norm,
}


@pytest.mark.parametrize("cause", WRITABLE)
def test_one_shot_pruning_writes_through_norms_and_masks(cause):
    # Inputs at right angles, so that rounding cannot lead the search to another mask.
    model, x = perceptron()[:1], torch.diag(torch.rand(8) + 1)
    model[0].weight.data[3] *= 1e-6  # A row or column that is emptied has no direction.
    model[0].weight.data[:, 3] *= 1e-6
    plain = pruning.prune_model(copy.deepcopy(model), [x], 0.75)
    WRITABLE[cause](model[0])
    pruning.prune_model(model, [x], 0.75)
    torch.testing.assert_close(model(x), plain(x), atol=1e-4, rtol=1e-4)
    assert zeros(model[0].weight) == pruning.report(model).overall == 0.75


@pytest.mark.parametrize("cause", WRITABLE | COMPUTED)
def test_training_names_a_computed_weight_and_the_way_out(cause):
    model, x = perceptron(), torch.randn(40, 8)
    (WRITABLE | COMPUTED)[cause](model[0])
    with pytest.warns(UserWarning, match=rf"0\.weight: .*{cause}"):
        train(model, lambda: model(x).square().mean())
    before, report = copy.deepcopy(model.state_dict()), pruning.report(model)
    assert cause in report.skipped["0.weight"]
    assert report.overall == pytest.approx(32 / 192)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("cause", COMPUTED)
def test_one_shot_pruning_names_what_it_cannot_write(cause):
    model = COMPUTED[cause](nn.Linear(8, 8))
    with pytest.warns(UserWarning, match=rf"100\.0% of the weights dense:\n  weight: .*{cause}"):
        pruning.prune_model(model, [torch.randn(40, 8)], 0.5)
    assert (pruning.report(model).overall, list(pruning.report(model).skipped)) == (0, ["weight"])


def test_the_report_reads_through_masks_and_parametrizations():
    model = perceptron()
    prune.l1_unstructured(model[0], "weight", 0.25)
    model[0].weight_mask[:] = torch.arange(8) < 2  # The attribute `weight` is stale until the next call.
    model[2].weight.data[:, 4:] = 0
    COMPUTED["parametrization"](model[2])
    assert pruning.report(model).layers == {"0.weight": ((16, 8), 32), "2.weight": ((4, 16), 16)}


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_quantized_weights_are_listed():
    model = torch.ao.quantization.quantize_dynamic(perceptron(), {"0"})
    model[2].weight.data[:] = 0
    report = pruning.report(model)
    assert "quantized" in report.skipped["0.weight"]
    assert report.overall == pytest.approx(zeros(model[0].weight().dequantize(), model[2].weight))


def test_weights_offloaded_to_memory_are_pruned_and_those_on_disk_refused(tmp_path):
    model, x = perceptron(), torch.randn(40, 8)
    plain, on_disk = pruning.prune_model(copy.deepcopy(model), [x], 0.5), copy.deepcopy(model)
    pruning.prune_model(accelerate.cpu_offload(model, "cpu"), [x], 0.5)
    torch.testing.assert_close(model(x), plain(x))
    assert pruning.report(model).overall == 0.5
    accelerate.dispatch_model(on_disk, {"0": "cpu", "1": "cpu", "2": "disk"}, "cpu", offload_dir=tmp_path)
    with pytest.raises(ValueError, match=r"2\.weight is offloaded to disk"):
        pruning.prune_model(on_disk, [x], 0.5)
    assert pruning.report(on_disk).overall == 0


def test_lora_is_never_pruned_and_masks_restore_the_zeros_after_a_merge():
    ids, settings = torch.randint(32, (4, 16)), {"target_modules": ["q_proj", "up_proj"], "init_lora_weights": False}
    model = peft.get_peft_model(decoder(), peft.LoraConfig(r=4, **settings))
    with pytest.warns(UserWarning, match=r"lora_A\.default\.weight.*apply_masks"):
        pruning.prune_model(model, [ids], 0.5)
    with pytest.warns(UserWarning, match="LoRA") as said:
        train(model, lambda: model(ids)[0].mean())
    assert "nothing is pruned" in str(said[-1].message)
    assert zeros(*(param for name, param in model.named_parameters() if "lora_" in name)) == 0
    masks, merged = pruning.masks(model), model.merge_and_unload()
    assert zeros(merged.layers[0].mlp.up_proj.weight) == 0
    restored = pruning.masks(pruning.apply_masks(merged, masks))
    torch.testing.assert_close(list(restored.values()), list(masks.values()))
    assert pruning.report(merged).overall == 0.5
