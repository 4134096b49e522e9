"""A new kind of layer is one class, which training, one-shot pruning, reports and export all see."""

import pytest
import torch
from torch import nn

from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning
from torch_spge.pruning._layers import adapter
from torch_spge.pruning._layers.adapter import LayerAdapter, register


class Routed(nn.Module):
    """Two weights. One holds a matrix for each of two experts, which see different rows, and is stored transposed."""

    def __init__(self):
        super().__init__()
        self.experts, self.shared = nn.Parameter(torch.randn(2 * 8, 4)), nn.Parameter(torch.randn(8, 4))

    def forward(self, x):
        first, second = self.experts.chunk(2)
        output, is_first = x @ self.shared, x[:, 0] > 0
        output[is_first] += x[is_first] @ first
        output[~is_first] += x[~is_first] @ second
        return output


class RoutedAdapter(LayerAdapter):
    transposed = True

    @staticmethod
    def weight_names(module):
        return ["experts", "shared"] if isinstance(module, Routed) else []

    @property
    def count(self):
        return 2 if self.name == "experts" else 1


@pytest.fixture(autouse=True)
def forget_new_kinds(monkeypatch):
    monkeypatch.setattr(adapter, "_KINDS", list(adapter._KINDS))


@pytest.fixture
def model():
    register(RoutedAdapter)
    return nn.Sequential(Routed(), nn.Linear(4, 4))


def test_each_matrix_is_pruned_on_its_own_rows(model):
    x = torch.randn(64, 8)
    first = x[:, 0] > 0
    x[first, 4:], x[~first, 1:5] = 0, 0  # Each expert has four inputs that it never sees.
    pruning.prune_model(model, [x], 0.5)
    assert model[0].experts.any(1).tolist() == [bool(used) for used in (1, 1, 1, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 1, 1)]
    assert {name: count for name, (_, count) in pruning.report(model).layers.items()} == {
        "0.experts": 32,
        "0.shared": 16,
        "1.weight": 8,
    }


def test_training_puts_its_pattern_along_the_inputs(model):
    optimizer = AdaSPGE(param_groups(model), pattern="2:4")
    model(torch.randn(16, 8)).sum().backward()
    optimizer.step()
    SparsityScheduler(optimizer, 0.5, 1).step()
    for name in ("0.experts", "0.shared"):
        assert (pruning.masks(model)[name].T.reshape(-1, 4).sum(1) == 2).all()


@pytest.mark.filterwarnings("ignore:Sparse ")
def test_export_leaves_alone_what_is_no_plain_product(model):
    x = torch.randn(64, 8)
    expected = pruning.prune_model(model, [x], 0.9)(x)
    torch.testing.assert_close(pruning.to_sparse(model)(x), expected)
    assert (type(model[0]), model[1].weight.layout) == (Routed, torch.sparse_csr)


class Stack(nn.Module):
    """Three matrices of 6 outputs and 8 inputs, in one weight with an axis for them."""

    def __init__(self, transposed):
        super().__init__()
        self.transposed = transposed
        self.weight = nn.Parameter(torch.randn(3, 8, 6) if transposed else torch.randn(3, 6, 8))

    def matrices(self):
        return self.weight.mT if self.transposed else self.weight

    def forward(self, x):
        return x @ self.matrices().mT


@pytest.fixture(params=[False, True], ids=["out, in", "in, out"])
def stack(request):
    @register
    class StackAdapter(LayerAdapter):
        stacked, transposed = True, request.param

        @staticmethod
        def weight_names(module):
            return ["weight"] if isinstance(module, Stack) else []

    return Stack(request.param)


def test_each_matrix_of_a_stack_keeps_the_inputs_that_it_sees(stack):
    seen = torch.tensor([[1, 1, 0, 0], [0, 1, 0, 1], [1, 0, 0, 1]]).repeat(1, 2)[:, None]
    expected = stack.matrices().detach() * seen
    pruning.prune_model(stack, [torch.randn(3, 40, 8) * seen], 0.5, pattern="2:4")
    torch.testing.assert_close(stack.matrices().detach(), expected)


@pytest.mark.parametrize(("pattern", "cell"), [("2:4", 4), ("rows", 8), ("columns", 6)])
def test_a_stack_trains_to_a_pattern_in_each_matrix(stack, pattern, cell):
    model = nn.Sequential(stack, nn.Linear(6, 1))
    optimizer = AdaSPGE(param_groups(model)[:1], pattern=pattern)
    model(torch.randn(3, 5, 8)).sum().backward()
    optimizer.step()
    SparsityScheduler(optimizer, 0.5, 1).step()
    mask = stack.matrices() != 0
    counts = (mask.mT if pattern == "columns" else mask).reshape(3, -1, cell).sum(2)
    assert set(counts.flatten().tolist()) == ({2} if pattern == "2:4" else {0, cell})
    assert int(mask.sum()) == 72
    assert not torch.equal(mask[0], mask[1])
