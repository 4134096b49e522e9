"""TorchScript hides a module's layers. Each call works around such a module, or refuses with the way out."""

import warnings

import pytest
import torch
from torch import nn

from tests.pruning.models import perceptron, train, zeros
from torch_spge import param_groups, pruning
from torch_spge._core.row_structure import row_structure

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")

X = torch.randn(40, 8, generator=torch.Generator().manual_seed(0))
CALLS = {
    "param_groups": param_groups,
    "prune_model": lambda model: pruning.prune_model(model, [X], 0.5, recover=1),
    "masks": pruning.masks,
    "keep_zeros": lambda model: pruning.keep_zeros(model, torch.optim.SGD(model.parameters())),
    "to_sparse": pruning.to_sparse,
    "report": pruning.report,
    "apply_masks": lambda model: pruning.apply_masks(model, {}),
    "shrink": pruning.shrink,
}


@pytest.fixture(params=["script", "trace"])
def scripted(request):
    return torch.jit.script(perceptron()) if request.param == "script" else torch.jit.trace(perceptron(), X)


@pytest.mark.parametrize("call", CALLS)
def test_a_scripted_model_is_refused(scripted, call):
    with pytest.raises(TypeError, match=r"model is a TorchScript module .* before torch\.jit\.script"):
        CALLS[call](scripted)


@pytest.mark.parametrize("call", list(CALLS)[:5])
def test_a_scripted_part_is_named(scripted, call):
    next(scripted.parameters()).data[0] = 0
    with pytest.warns(UserWarning, match=rf"{call} leaves .*\n  0\.0\.weight.*TorchScript") as said:
        CALLS[call](nn.Sequential(scripted, nn.Linear(4, 4)))
    assert [warning.filename for warning in said] == [__file__]


def test_the_layers_around_a_scripted_part_are_pruned(scripted):
    model = nn.Sequential(nn.Linear(8, 8), scripted, nn.Linear(4, 4))
    with warnings.catch_warnings(action="error"):
        pruning.prune_model(model, [X], 0.5, exclude=["1"])
        assert zeros(model[0].weight) == zeros(model[2].weight) == 0.5
        train(model, lambda: model(X).square().mean(), 0.75, exclude=["1"])
    report = pruning.report(model)
    assert (report.sparsity, list(report.skipped)) == (0.75, ["1.0.weight", "1.2.weight"])
    assert row_structure(model[0].weight).output_layers == {"2.weight"}
    with pytest.raises(ValueError, match="through '1', which is a TorchScript module"):
        pruning.shrink(model, X)
