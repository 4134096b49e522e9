import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_spge._thresholds.select import kth_smallest

DRAWS = {
    "distinct": torch.rand,
    "tied": lambda size: torch.randint(3, (size,)).float(),
    "unlike its sample": lambda size: torch.rand(size) + (torch.arange(size) % 61 == 0),
    "partly NaN": lambda size: torch.randn(size).sqrt(),
}


@pytest.mark.parametrize("kind", DRAWS)
@given(st.integers(1, 20_000), st.floats(0, 1))
def test_selection_agrees_with_sorting(kind, size, share):
    values, k = DRAWS[kind](size), max(round(share * size), 1)
    torch.testing.assert_close(kth_smallest(values, k), values.sort().values[k - 1], rtol=0, atol=0, equal_nan=True)
