"""A weight that the user changes replaces its latent, and nothing else does."""

import copy
import pickle
from contextlib import nullcontext

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from examples.benchmarks.tools.counting import counting
from tests.optim.rig import Rig
from torch_spge import AdaSPGE, SparsityScheduler, param_groups

pytestmark = pytest.mark.filterwarnings("ignore:at a target")
DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float16]
PATTERNS = [None, "2:4", "rows", "columns"]


def step(optimizer, skipped=()):
    """A step that writes the weights anew, and moves no latent."""
    for place, param in enumerate(weights(optimizer)):
        param.grad = None if place in skipped else torch.zeros_like(param)
    optimizer.step()


def weights(optimizer):
    return optimizer.param_groups[0]["params"]


def latents(optimizer):
    return [optimizer.state[param]["latent"].clone() for param in weights(optimizer)]


def half_cut(device="cpu", dtype=torch.float32, scope="global", **options):
    """Return an optimizer of three unlike weights, with latents that are finer than they are."""
    torch.manual_seed(0)
    params = [nn.Parameter((torch.randn(8, 8) * size).to(device, dtype)) for size in (1, 0.5, 2)]
    optimizer = AdaSPGE(params, 0.01, betas=(0, 0.9), weight_decay=0, **options)
    for param in params:
        param.grad = torch.randn(8, 8).to(param)
    optimizer.step()
    SparsityScheduler(optimizer, 0.5, 1, scope=scope).step()
    return optimizer


def same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_the_state_is_three_copies_and_a_mask():
    optimizer = half_cut()
    for state in (optimizer.state[weights(optimizer)[0]], optimizer.state_dict()["state"][0]):
        assert sum(value.nbytes for value in state.values() if torch.is_tensor(value)) == (3 * 4 + 1) * 64


def reloaded(optimizer):
    fresh = AdaSPGE(weights(optimizer))
    fresh.load_state_dict(optimizer.state_dict())
    return fresh


CHANGES = st.one_of(
    st.tuples(st.just("threshold"), st.sampled_from([0.0, 0.4, 2.0, [0.1, 0.0, 1.0]])),
    st.tuples(st.just("cap"), st.sampled_from([1, 1.2, 3.0])),
    st.tuples(st.just("pattern"), st.sampled_from(PATTERNS)),
    st.tuples(st.just("lr"), st.sampled_from([0, 0.01])),
    st.tuples(st.just("skip"), st.sets(st.integers(0, 2))),
    st.tuples(st.just("copy"), st.sampled_from([reloaded, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])),
)


@settings(max_examples=60)
@given(
    st.sampled_from(DTYPES),
    st.sampled_from(PATTERNS),
    st.sampled_from(["global", "layer"]),
    st.lists(CHANGES, min_size=2, max_size=6),
)
def test_no_change_of_options_is_taken_for_an_edit(dtype, pattern, scope, changes):
    optimizer = half_cut(dtype=dtype, pattern=pattern, scope=scope)
    before = latents(optimizer)
    for key, value in changes:
        if key == "skip":
            step(optimizer, value)
        elif key == "copy":
            optimizer = value(optimizer)
        else:
            optimizer.param_groups[0][key] = value
    optimizer.param_groups[0]["lr"] = 0.01
    step(optimizer)
    same(latents(optimizer), before)


def test_a_threshold_that_is_changed_in_place_is_not_taken_for_an_edit():
    with counting():  # So that it is a tensor, as on a GPU.
        optimizer = half_cut(pattern="2:4")
        before = latents(optimizer)
        optimizer.param_groups[0]["threshold"] = torch.tensor(0.5)
        for _ in range(2):
            step(optimizer)
            optimizer.param_groups[0]["threshold"] *= 2
    same(latents(optimizer), before)


def test_weights_on_a_bound_are_not_taken_for_edits(device):
    x = nn.Parameter(torch.tensor([-3, -2, 0.1, 2, 3], device=device))
    optimizer = AdaSPGE([x], bounds=(-1, torch.tensor(1.0)))
    for _ in range(2):
        SparsityScheduler(optimizer, 0.2, 1).step()
    assert x.tolist() == [-1, -1, 0, 1, 1]
    assert optimizer.state[x]["latent"].tolist() == pytest.approx([-3, -2, 0.1, 2, 3])


@pytest.mark.parametrize("sign", [-1, 1])
def test_other_rounding_is_not_taken_for_an_edit(sign, device):
    """The weights that were shrunk come out an ulp or two larger or smaller."""
    optimizer = half_cut(device)
    before = latents(optimizer)
    for x, z in zip(weights(optimizer), before, strict=True):
        assert ((x != z) & (x != 0)).any()
        x.data.copy_(x.where(x == z, x * (1 + sign * 2.0**-22)))
    step(optimizer)
    same(latents(optimizer), before)


@pytest.mark.parametrize(("saved", "loaded"), [(torch.bfloat16, torch.float32), (torch.float32, torch.float16)])
def test_loading_into_another_dtype_is_not_taken_for_an_edit(saved, loaded):
    old = half_cut(dtype=saved)
    new = AdaSPGE([nn.Parameter(param.data.to(loaded)) for param in weights(old)])
    new.load_state_dict(old.state_dict())
    step(new)
    same(latents(new), latents(old))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("way", [nullcontext, counting])
def test_edited_entries_replace_their_latents_and_no_others(dtype, pattern, way, device):
    optimizer = half_cut(device, dtype, pattern=pattern)
    wanted = latents(optimizer)
    for param, latent in zip(weights(optimizer), wanted, strict=True):
        x, z = param.data.view(-1), latent.view(-1)
        before, order = x.clone(), x.abs().argsort()
        least = order[(x == 0).sum()]
        x[order[0]], x[least], x[order[-2]] = 0.01, 0, -x[order[-2]]
        if pattern is None:  # The smallest edit that there is.
            x[order[-1]] = x[order[-1]].nextafter(x.new_zeros(()))
        z.copy_(z.where(x == before, x))
    with way():
        step(optimizer)
    same(latents(optimizer), wanted)


def test_an_edit_waits_through_steps_that_do_not_write():
    optimizer = half_cut(pattern="rows")
    wanted, x = latents(optimizer), weights(optimizer)[0]
    row = x.abs().sum(1).argmax()
    x.data[row, :7] = wanted[0][row, :7] = 0
    step(optimizer, skipped=[0])
    for lr in (0, 0.01):
        optimizer.param_groups[0]["lr"] = lr
        step(optimizer)
    same(latents(optimizer), wanted)


@pytest.mark.filterwarnings("error:Dynamo")
def test_a_compiled_step_tells_edits_from_other_weights():
    optimizer = half_cut(dtype=torch.bfloat16)
    wanted = latents(optimizer)
    weights(optimizer)[1].data[0, 0] = wanted[1][0, 0] = 7
    torch._dynamo.reset()
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    for threshold in (0.3, 0.9):
        optimizer.param_groups[0]["threshold"] = threshold
        step(optimizer)
    same(latents(optimizer), wanted)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_state_tells_edits_apart_without_its_groups(pattern):
    old = half_cut(pattern=pattern, cap=2)
    new = AdaSPGE(weights(old), betas=(0, 0.9), weight_decay=0)
    new.load_state_dict(old.state_dict() | {"param_groups": new.state_dict()["param_groups"]})
    step(new)
    same(latents(new), latents(old))


def test_a_group_that_turns_dense_goes_on_from_its_latents_and_edits():
    optimizer = half_cut()
    wanted = latents(optimizer)
    weights(optimizer)[0].data[0, 0] = wanted[0][0, 0] = 7
    optimizer.param_groups[0]["sparse"] = False
    step(optimizer)
    same([param.data for param in weights(optimizer)], wanted)


@pytest.mark.filterwarnings("ignore:state_dict was saved with other groups")
@pytest.mark.parametrize("pattern", [None, "2:4"])
def test_loading_into_other_groups_is_not_taken_for_an_edit(pattern):
    rig = Rig("AdaSPGE", pattern=pattern, betas=(0, 0.9), weight_decay=0).train(10)
    optimizer = AdaSPGE(param_groups(rig.model, exclude=["0"]))
    optimizer.load_state_dict(rig.optimizer.state_dict())
    for param in rig.model.parameters():
        param.grad = torch.zeros_like(param)
    optimizer.step()
    dense, sparse = rig.model[0].weight, rig.model[2].weight
    same([dense.data, *latents(optimizer)], [rig.optimizer.state[param]["latent"] for param in (dense, sparse)])
