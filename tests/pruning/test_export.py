import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from transformers.pytorch_utils import Conv1D

from tests.optim.rig import Rig
from tests.pruning.models import decoder, perceptron
from torch_spge import pruning


def test_masks_and_report():
    model = Rig("AdaSPGE").train(12).model
    masks, before = pruning.masks(model), model[0].weight.clone()
    assert str(pruning.report(model)).splitlines()[-2].split() == ["total", "144", "72", "50.00%"]
    prune.custom_from_mask(model[0], "weight", masks["0.weight"])
    assert torch.equal(model[0].weight, before)
    assert torch.equal(model[0].weight_mask.bool(), before != 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_to_sparse_keeps_the_outputs(dtype, device):
    attention = nn.TransformerEncoderLayer(32, 2, 32, batch_first=True)
    model = nn.Sequential(nn.Linear(32, 48), nn.ReLU(), Conv1D(32, 48), attention).to(device, dtype).eval()
    for param in model.parameters():
        param.data *= torch.rand_like(param) > 0.9 * (param.ndim > 1)
    inputs, sparsity = torch.randn(2, 5, 32, device=device, dtype=dtype), pruning.report(model).sparsity
    with torch.no_grad():
        expected = model(inputs)
        assert pruning.to_sparse(model) is model
        for version in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), pruning.to_sparse(model)):
            torch.testing.assert_close(version(inputs), expected, atol=10 * torch.finfo(dtype).eps, rtol=0.01)
    assert model[0].weight.layout == model[2].weight.layout == torch.sparse_csr
    assert pruning.report(model).sparsity == sparsity


def sparse_perceptron():
    return pruning.to_sparse(pruning.prune_model(perceptron(), [torch.randn(40, 8)], 0.9))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_converted_model_changes_its_type_and_device(dtype, device):
    model, x = sparse_perceptron(), torch.randn(5, 8)
    expected, report = model(x), pruning.report(model)
    for version in (copy.deepcopy(model).to(device, dtype), copy.deepcopy(model.to(device, dtype))):
        weight = version[0].weight
        assert (weight.layout, weight.values().dtype, weight.values().device.type) == (
            torch.sparse_csr,
            dtype,
            device.type,
        )
        torch.testing.assert_close(version(x.to(device, dtype)).cpu().float(), expected, atol=0.02, rtol=0)
        assert pruning.report(version) == report
    assert version[0].weight.values().data_ptr() != model[0].weight.values().data_ptr()


def test_a_converted_model_moves_in_and_out_of_inference_mode():
    model = sparse_perceptron()
    with torch.inference_mode():
        model.half()
    values = model.to("meta", torch.float64)[0].weight.values()
    assert (values.device.type, values.dtype) == ("meta", torch.float64)


@pytest.mark.parametrize(
    "use",
    [
        lambda weight, x: weight @ x.mT,
        lambda weight, x: x @ weight.T,
        lambda weight, x: nn.functional.linear(x.double(), weight.double()),
        lambda weight, x: torch.einsum("oi,bti->bto", weight, x),
        lambda weight, x: weight[2:5].float() * 2,
        lambda weight, x: torch.cat([weight, x[0]]).norm(dim=0),
    ],
)
def test_a_converted_weight_serves_as_a_dense_one(use):
    weight, x = sparse_perceptron()[0].weight, torch.randn(2, 3, 8)
    torch.testing.assert_close(use(weight, x), use(weight.to_dense(), x))
    assert weight.layout == torch.sparse_csr


def test_a_model_that_reads_a_converted_weight_runs():
    model, ids = decoder("mamba", time_step_rank=8), torch.randint(32, (2, 12))
    expected = pruning.prune_model(model, [ids], 0.9, exclude=["*.A_log"])(ids)[0]
    torch.testing.assert_close(pruning.to_sparse(model)(ids)[0], expected)
    assert model.layers[0].mixer.dt_proj.weight.layout == torch.sparse_csr


def test_a_converted_state_dict_saves_and_loads(tmp_path):
    model, other, x = sparse_perceptron(), sparse_perceptron(), torch.randn(5, 8)
    torch.save(model.state_dict(), tmp_path / "state.pt")
    other.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    torch.testing.assert_close(other(x), model(x))


def test_what_needs_dense_weights_says_so(tmp_path):
    model = pruning.to_sparse(pruning.prune_model(decoder(), [torch.randint(32, (2, 12))], 0.9))
    with pytest.raises(RuntimeError, match="save the model before to_sparse"):
        model.save_pretrained(tmp_path)
    for strict in (False, True):
        with pytest.raises(Exception, match="to_sparse"):
            torch.export.export(sparse_perceptron(), (torch.randn(5, 8),), strict=strict)


def compressed():
    return pruning.to_sparse(pruning.prune_model(perceptron(), [torch.randn(64, 8)], 0.9))


@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.bool, torch.complex64])
def test_a_compressed_layer_refuses_the_kinds_of_input_that_a_dense_one_does(dtype):
    with pytest.raises(RuntimeError, match=f"input is {dtype} but the weight is torch.float32"):
        compressed()(torch.ones(2, 8, dtype=dtype))


@pytest.mark.parametrize("convert", [torch.jit.trace, lambda model, x: torch.jit.script(model)])
def test_torchscript_names_to_sparse(convert):
    with pytest.raises(RuntimeError, match="to_sparse has compressed; export it before that"):
        convert(compressed(), torch.ones(2, 8))


@pytest.mark.filterwarnings("error")
def test_to_sparse_says_when_it_converted_nothing():
    half = pruning.prune_model(perceptron(), [torch.randn(64, 8)], 0.5)
    with pytest.warns(UserWarning, match=r"converted nothing:\n  0\.weight, 2\.weight: .* up to 50% zeros") as said:
        pruning.to_sparse(half)
    assert [warning.filename for warning in said] == [__file__]
    with pytest.warns(UserWarning, match="no sparse kernel"):
        pruning.to_sparse(nn.Conv1d(2, 2, 1))
    assert pruning.to_sparse(compressed())[0].weight.layout == torch.sparse_csr
