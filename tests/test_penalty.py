import polars
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_spge import capped_l1, prox_capped_l1

GRID = torch.linspace(-5, 5, 20_001, dtype=torch.float64)


def test_capped_l1():
    assert capped_l1(torch.tensor([[0.0, -0.25], [0.5, 7.0]]), 0.5) == 2.5


@given(
    st.floats(-4, 4),
    st.floats(0, 3),
    st.floats(0.05, 2),
    st.floats(-5, 0),
    st.floats(0, 5),
    st.none() | st.floats(-3, 3),
)
def test_the_prox_is_no_worse_than_brute_force(w, tau, v, lower, upper, at):
    def cost(x):
        penalty = x.abs() / v
        if at is None:
            penalty = penalty.clamp(max=1)
        elif abs(at) >= v:
            penalty = penalty - (x / v * (1 if at > 0 else -1) - 1)
        return tau * penalty + (x - w) ** 2 / 2

    point = None if at is None else torch.tensor([at], dtype=torch.float64)
    x = prox_capped_l1(torch.tensor([w], dtype=torch.float64), tau, v, at=point, bounds=(lower, upper))
    assert lower <= x <= upper
    assert cost(x) <= cost(GRID.clamp(lower, upper)).min() + 1e-12


def test_an_entry_at_v_is_large_and_passes_exactly():
    w = torch.tensor([0.1234567, 0.1234567, torch.nan])
    x = prox_capped_l1(w, 1e6, 0.1, at=torch.tensor([0.1, 0.0999, 0.0]))
    assert x[:2].tolist() == [w[0], 0]
    assert x[2].isnan()


@pytest.mark.parametrize(("options", "name"), [({"v": 0}, "v"), ({"tau": -1}, "tau"), ({"bounds": (1, 2)}, "bounds")])
def test_refusals(options, name):
    with pytest.raises(ValueError, match=f"^{name} "):
        prox_capped_l1(torch.ones(2), **{"tau": 1, "v": 1} | options)


@pytest.mark.filterwarnings("error")
def test_a_lazy_frame_is_refused_as_a_bound_without_a_warning():
    with pytest.raises(ValueError, match="each side of bounds"):
        prox_capped_l1(torch.ones(1), 0.1, 1.0, bounds=(polars.LazyFrame({"a": [-1]}), None))
