"""The work on a model grows in proportion to its layers."""

import sys

import pytest
import torch
from torch import nn

from torch_spge import param_groups, pruning
from torch_spge._core.row_structure import row_structure
from torch_spge.pruning._layers.find import take_inventory
from torch_spge.pruning._shares import assign_shares


def count_lines(call):
    """The number of lines of Python that a call runs."""
    count = 0

    def see(*_):
        nonlocal count
        count += 1
        return see

    before = sys.gettrace()
    sys.settrace(see)
    try:
        call()
    finally:
        sys.settrace(before)
    return count


CALLS = {
    "exact names": lambda model, names: param_groups(model, names[::2]),
    "patterns": lambda model, names: param_groups(model, [f"{name}.w*" for name in names[::2]]),
    "shares": lambda model, names: assign_shares(model, take_inventory(model), dict.fromkeys(names, 0.5)),
    "traced": lambda model, _: row_structure(param_groups(model)[0]["params"][0]),
    "untraced": lambda model, _: param_groups(nn.ModuleDict(model.named_children())),
    "bare parameters": lambda _, names: pruning.report(nn.ParameterList(torch.ones(2, 2) for _ in names)),
    "report": lambda model, _: str(pruning.report(model)),
    "masks": lambda model, _: pruning.apply_masks(model, pruning.masks(model)),
    "keep_zeros": lambda model, _: pruning.keep_zeros(model, torch.optim.SGD(model.parameters())),
}


@pytest.mark.parametrize("call", CALLS)
def test_five_times_the_layers_take_five_times_the_work(call):
    def lines(depth):
        model = nn.Sequential(*[part for _ in range(depth) for part in (nn.Linear(2, 2), nn.BatchNorm1d(2))])
        model[0].weight.data[0] = 0
        return count_lines(lambda: CALLS[call](model, [str(2 * i) for i in range(depth)]))

    lines(2)  # It may import something.
    few = lines(30)
    assert lines(150) < 5.3 * few


@pytest.mark.parametrize(
    ("pattern", "excluded"), [("1", [1]), ("1.weight", [1]), ("1*", [1, 10, 11]), ("1?", [10, 11]), ("[12]", [1, 2])]
)
def test_a_name_covers_its_own_module_and_not_those_that_begin_like_it(pattern, excluded):
    dense = param_groups(nn.Sequential(*[nn.Linear(2, 2, bias=False) for _ in range(12)]), [pattern])[-1]
    assert dense["layer_names"] == [f"{place}.weight" for place in excluded]
