"""AdaSPGE(fused=True), with the real compiler."""

import copy

import pytest
import torch
from torch import nn

from tests.optim.rig import Rig
from torch_spge import AdaSPGE, SparsityScheduler


def run(fused, device, dtype=torch.float32, pattern=None, layout=torch.contiguous_format):
    """A run through the ramp and past it, with an edit. One parameter has one kernel for each phase."""
    torch.manual_seed(0)
    x = nn.Parameter(torch.randn(6, 8, 2, 2).to(device, dtype, memory_format=layout))
    optimizer = AdaSPGE([x], 0.05, pattern=pattern, fused=fused)
    scheduler, rates = SparsityScheduler(optimizer, 0.5, 10), torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.05, 20)
    for step in range(18):
        if step == 12:
            x.data[0], x.data[1, 0] = 3, 0
        x.grad = torch.randn(x.shape).to(x)
        for part in (optimizer, scheduler, rates):
            part.step()
    return x.data, optimizer.state[x]


def check(*args):
    (ours, our_state), (plain, plain_state) = (run(fused, *args) for fused in (True, False))
    assert (ours == 0).equal(plain == 0)
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(our_state, plain_state)


def test_it_agrees_with_the_plain_step_and_compiles_nothing_for_other_shapes_or_patterns(device):
    check(device)
    with torch.compiler.set_stance("fail_on_recompile"):
        for pattern in ("2:4", "rows"):
            check(device, torch.float32, pattern, torch.channels_last)


def test_the_latents_of_half_precision_weights_keep_their_digits(device):
    check(device, torch.bfloat16)


def test_a_weight_may_change_its_layout_during_a_run(device):
    results = []
    for fused in (True, False):
        x = nn.Parameter(torch.arange(48.0, device=device).view(2, 6, 2, 2))
        optimizer = AdaSPGE([x], 0.5, threshold=9.0, fused=fused)
        for layout in (torch.contiguous_format, torch.channels_last, torch.channels_last):
            x.data = x.data.contiguous(memory_format=layout)
            x.grad = x.detach().cos()
            optimizer.step()
        results.append((x, optimizer.state[x]))
    torch.testing.assert_close(*results, check_stride=False)


def test_it_stays_as_it_was_made_when_state_is_loaded():
    saved = Rig("AdaSPGE").train(2).state()
    assert all(group["fused"] for group in Rig("AdaSPGE", fused=True).load(saved).optimizer.param_groups)
    for group in saved["optimizer"]["param_groups"]:
        group["fused"] = True
    assert not any(group["fused"] for group in Rig("AdaSPGE").load(saved).optimizer.param_groups)


def test_without_a_compiler_it_says_so_at_once():
    torch.compiler.reset()
    missing = {"cpp.cxx": ("no-such-compiler",), "force_disable_caches": True}
    with torch._inductor.config.patch(missing), pytest.raises(RuntimeError, match=r"fused=True needs.*fused=False"):
        AdaSPGE([nn.Parameter(torch.ones(2))], fused=True)
    with torch.compiler.set_stance("force_eager"), pytest.raises(RuntimeError, match=r"turned off.*fused=False"):
        AdaSPGE([nn.Parameter(torch.ones(2))], fused=True)
    with pytest.raises(ValueError, match="fused must be one of True, False, got 'yes'"):
        AdaSPGE([nn.Parameter(torch.ones(2))], fused="yes")


def test_a_compiler_that_fails_later_leaves_the_run_as_it_was():
    rig = Rig("AdaSPGE", fused=True, dtype=torch.float64)
    twin = copy.deepcopy(rig)
    with torch.compiler.set_stance("fail_on_recompile"), pytest.raises(RuntimeError):
        rig.train(1)
    for group in (*rig.optimizer.param_groups, *twin.optimizer.param_groups):
        group["fused"] = False
    assert rig.train(3).weights().equal(twin.train(3).weights())
