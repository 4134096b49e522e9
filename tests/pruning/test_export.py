import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from transformers.pytorch_utils import Conv1D

from tests.optim.rig import Rig
from torch_spge import pruning


def test_masks_and_report():
    model = Rig("AdaSPGE").train(12).model
    masks, before = pruning.masks(model), model[0].weight.clone()
    assert str(pruning.report(model)).splitlines()[-1].split() == ["total", "144", "72", "50.00%"]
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
    "build",
    [
        lambda: nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4), nn.LayerNorm(4), nn.Linear(4, 4)),
        lambda: nn.Sequential(nn.Linear(4, 4), nn.Softmax(1), nn.Linear(4, 4)),
        lambda: nn.Sequential(nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 3, padding=1)),
        lambda: nn.Sequential(nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 1, groups=2)),
        lambda: nn.Sequential(nn.Conv1d(4, 4, 1), nn.Linear(4, 4)),
        lambda: nn.Sequential(nn.Linear(4, 4), Residual(nn.Linear(4, 4)), nn.Linear(4, 4)),
        lambda: nn.Sequential(*[nn.Linear(4, 4)] * 2),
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
