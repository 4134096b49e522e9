"""A mapping for `sparsity`."""

import copy

import pytest
import torch
from torch import nn

from tests.oracles import events, series
from tests.pruning.models import decoder, zeros
from torch_spge import TensorBoardLogger, pruning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def two_blocks():
    return nn.Sequential(*(nn.Sequential(nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, 8)) for _ in range(2)))


@pytest.mark.parametrize("order", [list, reversed])
@pytest.mark.parametrize(
    ("sparsity", "options", "expected"),
    [
        ({"0": 0.25, "1.2.weight": 0.75}, {}, [0.25, 0.25, 0, 0.75]),
        ({"*": 0.5, "1": 0.25, "1.0": 0.75}, {}, [0.5, 0.5, 0.75, 0.25]),
        ({"0": 0.25, "?.2": 0.5, "0.2": 0.75}, {}, [0.25, 0.75, 0, 0.5]),
        ({"0": 0.5, "?.2": 0.5}, {}, [0.5, 0.5, 0, 0.5]),
        ({"*": 0.5, "1.2": 0}, {"pattern": "2:4"}, [0.5, 0.5, 0.5, 0]),
        ({"*": 0.5}, {"exclude": ["0.0"]}, [0, 0.5, 0.5, 0.5]),
    ],
)
def test_the_narrowest_key_counts_and_the_rest_stay_as_they_are(sparsity, options, expected, order):
    dense, given = two_blocks(), dict(order(sparsity.items()))
    model = pruning.prune_model(copy.deepcopy(dense), [torch.randn(32, 8)], given, recover=1, **options)
    assert given == sparsity
    for name, share in zip(("0.0", "0.2", "1.0", "1.2"), expected, strict=True):
        layer, before = model.get_submodule(name), dense.get_submodule(name)
        assert zeros(layer.weight) == share
        assert layer.weight.equal(before.weight) == layer.bias.equal(before.bias) == (share == 0)


@pytest.mark.parametrize("sparsity", [{"1": 0.75}, {"*": 0.75, "0": 0}])
def test_recovery_trains_only_the_norms_that_a_share_names(sparsity):
    model = pruning.prune_model(two_blocks(), [torch.randn(32, 8)], sparsity, recover=1)
    assert [bool((block[1].weight == 1).all()) for block in model] == [True, False]


def test_one_share_for_all_is_the_plain_number(tmp_path):
    dense, x = two_blocks(), torch.randn(32, 8)
    with TensorBoardLogger(tmp_path) as logger:
        mapped = pruning.prune_model(copy.deepcopy(dense), [x], {"*": 0.75}, logger=logger)
    torch.testing.assert_close(mapped.state_dict(), pruning.prune_model(dense, [x], 0.75).state_dict(), rtol=0, atol=0)
    assert series(events(tmp_path), "prune/sparsity") == [0.75] * 4


@pytest.mark.parametrize(
    ("sparsity", "options", "message"),
    [
        ({}, {}, "empty mapping"),
        ([0.5, 0.7], {}, "a mapping from names"),
        ({"*": 0}, {}, "no layer a share above 0"),
        ({"layers.0.mpl": 0.5}, {}, r"sparsity has 'layers.0.mpl'.*nearest.*layers\.0\.mlp"),
        ({0: 0.5}, {}, "sparsity must list names, got 0"),
        ({"layers": 70}, {}, r"sparsity\['layers'\].*write 0.7"),
        ({"layers": None}, {}, r"sparsity\['layers'\] must be a number"),
        ({"layers": 0.7}, {"pattern": "2:4"}, r"fixes sparsity\['layers'\] at 0.5"),
        ({"layers": 0.5, "embed_tokens": 0.5}, {}, "'embed_tokens'.*it is an embedding"),
        ({"layers": 0.5, "norm": 0.5}, {}, "'norm'.*holds no matrix"),
        ({"*.mlp": 0.5}, {"exclude": ["*.mlp"]}, "exclude names it"),
        ({"*.mlp": 0.5, "*.[ou]*_proj": 0.7}, {}, r"up_proj\.weight several shares.*add a key"),
    ],
)
def test_refusals_change_nothing(sparsity, options, message):
    model = decoder()
    with pytest.raises(ValueError, match=message):
        pruning.prune_model(model, [torch.randint(32, (2, 8))], sparsity, **options)
    assert pruning.report(model).sparsity == 0
