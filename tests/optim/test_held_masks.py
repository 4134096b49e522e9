"""From the ramp's end the scheduler selects at every eighth step, and the optimizer holds the masks in between."""

from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from transformers import GPT2Config, GPT2Model

from examples.benchmarks.tools.counting import counting
from examples.benchmarks.training.step_costs import STEPS, blocks, repeated, stepper
from tests.optim.rig import Rig
from tests.optim.test_on_devices import Operations
from tests.optim.untuned import Run
from torch_spge import AdaSPGE, SparsityScheduler, pruning
from torch_spge._thresholds import select
from torch_spge._thresholds.patterns import as_pattern
from torch_spge.optim._sparse import kernels

pytestmark = pytest.mark.filterwarnings("ignore:at a target")
NO_RAMP = {"start": 0, "end": 0, "total_steps": 1000}
DTYPES = [torch.float32, torch.bfloat16, torch.float16]


def zeros(rig):
    return sum(int((layer.weight == 0).sum()) for layer in rig.model[::2])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "options", [{}, {"cap": 1}, {"pattern": "2:4"}, {"bounds": (0, 0.9)}, {"bounds": (-0.9, 0)}], ids=str
)
def test_the_count_is_exact_with_no_look_at_the_weights_however_fast_they_move(dtype, options, device):
    rig = Rig("AdaSPGE", device, dtype, schedule=NO_RAMP, lr=0.2, **options)
    for layer in rig.model[::2]:
        layer.weight.data.abs_().add_(0.4).mul_(-1 if options.get("bounds") == (-0.9, 0) else 1)
    seen = [pruning.masks(rig.train(1).model)["0.weight"]]
    for _ in range(6 if "bounds" in options else 16):  # Soon this box leaves more zeros than the target.
        with counting() if device.type == "cpu" else nullcontext():
            rig.train(1)
        assert zeros(rig) == 72
        seen.append(pruning.masks(rig.model)["0.weight"])
    changed = {step for step in range(2, len(seen) + 1) if not seen[step - 1].equal(seen[step - 2])}
    assert changed <= {8, 16}
    assert changed or "bounds" in options


@given(st.integers(1, 17), st.sampled_from([None, "2:4"]), st.booleans(), st.booleans())
def test_an_edit_shows_at_the_next_step_and_the_count_stays_exact(steps, pattern, revives, before_the_scheduler):
    rig = Rig("AdaSPGE", schedule=NO_RAMP, pattern=pattern, lr=1e-3).train(steps)
    x = rig.model[0].weight.data.view(-1)
    place = x.abs().argmin() if revives else x.abs().masked_fill(x == 0, 9).argmin()
    if before_the_scheduler:
        rig.optimizer.step(rig.closure)
    x[place] = 5 * revives
    rig.schedule() if before_the_scheduler else rig.train(1)
    assert float(rig.optimizer.state[rig.model[0].weight]["latent"].view(-1)[place]) == pytest.approx(
        5 * revives, abs=0.01
    )
    assert float(x[place]) == pytest.approx(5 * revives, abs=0.01)
    assert zeros(rig) == 72


def test_on_a_device_an_edit_shows_at_once_and_the_next_selection_makes_up_for_it():
    rig = Rig("AdaSPGE", schedule=NO_RAMP)
    with counting():
        rig.train(2)
        x = rig.model[0].weight.data.view(-1)
        x[place := x.abs().argmin()] = 5
        assert (zeros(rig.train(1)), x[place] > 4.9) == (71, True)
        assert (zeros(rig.train(5)), x[place] > 4.8) == (72, True)


def test_the_masks_outlast_the_scheduler_until_a_threshold_is_set():
    rig = Rig("AdaSPGE").train(12)
    masks = pruning.masks(rig.model)
    for _ in range(20):
        rig.optimizer.step(rig.closure)
    torch.testing.assert_close(pruning.masks(rig.model), masks)
    for group in rig.optimizer.param_groups:
        group["threshold"] = 0.0
    rig.optimizer.step(rig.closure)
    assert zeros(rig) == 0
    rig.schedule()
    assert zeros(rig) == 72


def test_weights_that_tie_on_a_bound_keep_their_size_between_selections():
    x = nn.Parameter(torch.ones(10))
    optimizer = AdaSPGE([x], 0.1, bounds=(-1, 1))
    scheduler = SparsityScheduler(optimizer, 0.5, 100, start=0, end=0)
    for _ in range(5):
        x.grad = -torch.ones(10)
        optimizer.step()
        scheduler.step()
        assert x.tolist() == pytest.approx([0] * 5 + [1] * 5, abs=1e-5)


@pytest.mark.parametrize("bounds", [(-1, 1), (0, torch.ones(10))], ids=str)
def test_weights_that_all_press_on_a_bound_keep_their_order(bounds):
    x = nn.Parameter(torch.linspace(0.9, 0.1, 10))
    optimizer = AdaSPGE([x], 0.05, weight_decay=0, bounds=bounds)
    scheduler = SparsityScheduler(optimizer, 0.5, 50, start=0)
    for _ in range(400):
        x.grad = -torch.ones(10)
        optimizer.step()
        scheduler.step()
    assert x.tolist() == [1] * 5 + [0] * 5


@pytest.mark.parametrize(("rival", "wins"), [(1.1, False), (1.5, True)])
def test_a_block_swaps_only_for_a_clear_gain(rival, wins):
    x = nn.Parameter(torch.tensor([[2.0, 1.0, 0.5, 0.1]]))
    optimizer = AdaSPGE([x], pattern="2:4")
    SparsityScheduler(optimizer, 0.5, 1).step()
    optimizer.state[x]["latent"][0, 2] = rival
    SparsityScheduler(optimizer, 0.5, 1).step()
    assert x.tolist() == [[2, 0, rival, 0] if wins else [2, 1, 0, 0]]


@pytest.mark.parametrize("pattern", [None, "2:4", "rows", "columns"])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_tiles_change_no_value(pattern, layout, monkeypatch):
    def run():
        torch.manual_seed(0)
        x = nn.Parameter(torch.randn(7, 8, 2, 2).to(memory_format=layout))
        optimizer = AdaSPGE([x], 0.1, pattern=pattern, bounds=(-torch.rand(7, 1, 1, 1) - 1, torch.rand(2) + 1))
        scheduler = SparsityScheduler(optimizer, 0.5, 6)
        for _ in range(9):
            x.grad = torch.randn_like(x)
            optimizer.step()
            scheduler.step()
        return x

    whole = run()
    monkeypatch.setattr(kernels, "_TILE", 50)
    torch.testing.assert_close(run(), whole)


def test_groups_with_other_options_do_not_share_a_batch():
    params = [nn.Parameter(torch.ones(2)) for _ in range(4)]
    options = [{}, {}, {"lr": 0.2, "sparse": False}, {"lr": 0.2, "bounds": (0.85, None), "sparse": False}]
    optimizer = AdaSPGE([{"params": [x], **own} for x, own in zip(params, options, strict=True)], 0.1, weight_decay=0)
    optimizer.step(sum(params).sum().backward)
    assert [x[0].item() for x in params] == pytest.approx([0.9, 0.9, 0.8, 0.85])


@given(st.integers(0, 1000), st.floats(0.001, 0.999), st.sampled_from([2, 6]))
def test_the_selection_in_one_pass_is_a_stable_sorts(seed, share, decimals):
    torch.manual_seed(seed)
    values, zeros = torch.rand(20_000).round(decimals=decimals), round(20_000 * share)
    array = values.numpy()
    threshold, mask = select.largest_in_one_pass(np.array_split(array, 3), array[:: select.STRIDE], zeros, len(array))
    order = values.argsort(stable=True)
    assert threshold == values[order[zeros - 1]]
    assert (~mask).nonzero()[:, 0].equal(order[:zeros].sort().values)


def test_a_sample_that_misleads_costs_only_time():
    x = nn.Parameter(torch.rand(20_000) + 1)
    x.data[:: select.STRIDE] *= 10
    wanted = x.data > x.data.median()
    assert select.largest_in_one_pass([x.data.numpy()], x.data.numpy()[:: select.STRIDE], 10_000, 20_000) is None
    SparsityScheduler(AdaSPGE([x]), 0.5, 1).step()
    assert (x != 0).equal(wanted)


@given(st.integers(0, 1000), st.sampled_from([(1, 2), (2, 4), (3, 8), (8, 16)]), st.booleans())
def test_the_winners_of_blocks_are_a_stable_sorts(seed, n_of_m, transposed):
    (n, m), values = n_of_m, np.random.default_rng(seed).integers(4, size=(3, 32)).astype(float)
    wanted = np.argsort(np.argsort(values.reshape(-1, m), kind="stable")).reshape(3, 32) >= m - n
    pattern = as_pattern(f"{n}:{m}", transposed)
    found = pattern.winners(torch.tensor(values.T)).T if transposed else pattern.winners(torch.tensor(values))
    assert found.tolist() == wanted.tolist()


@pytest.mark.parametrize("pattern", ["2:4", "8:16"])
@pytest.mark.parametrize("end", [0, 0.01])
def test_nothing_scans_along_a_block(pattern, end):
    """CUDA gives each row of such a scan a block of 512 threads."""
    step = stepper(blocks(64, "meta"), AdaSPGE, end=end, pattern=pattern)
    with Operations() as operations:
        repeated(step)
        pruning.prune_layer(torch.randn(4, 16), torch.eye(16), 0.5, pattern=pattern)
    assert not [
        args
        for func, args, *_ in operations.seen
        if "cumsum" in str(func) and args[0].shape[1:] and args[0].shape[-1] <= 16
    ]


@pytest.mark.parametrize(("options", "launches"), [({}, 500), ({"scope": "layer"}, 1075), ({"pattern": "2:4"}, 1575)])
def test_what_a_step_of_gpt2_asks_of_a_device(options, launches):
    with torch.device("meta"):
        model = GPT2Model(GPT2Config())
    step = stepper(model, AdaSPGE, **options)
    step()
    with counting() as counts:
        repeated(step)
    assert counts.reads == 0
    assert counts.launches / STEPS <= launches
    assert counts.moved / STEPS / (12 * 12 * 768**2) <= 400


@pytest.mark.parametrize("kind", ["SPGE", "AdaSPGE", "untuned"])
@pytest.mark.parametrize("part", ["optimizer", "scheduler"])
def test_the_capture_of_a_cuda_graph_is_refused(kind, part):
    rig = Run().schedule() if kind == "untuned" else Rig(kind)
    before, owner = rig.train(2).weights(), getattr(rig, part)
    with (
        patch("torch.cuda.is_initialized", return_value=True),
        patch("torch.cuda.is_current_stream_capturing", return_value=True),
        pytest.raises(RuntimeError, match=f"{type(owner).__name__}.step cannot be captured.*outside the graph"),
    ):
        owner.step()
    assert rig.weights().equal(before)
