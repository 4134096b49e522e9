"""On the CPU, the temporary results of large layers lie in memory that is used again."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from examples.benchmarks.tools.counting import temporary_bytes
from torch_spge import AdaSPGE, SparsityScheduler
from torch_spge._core import scratch


def run(pattern=None, dtype=torch.float32, seed=0):
    """Two large layers through a ramp and past it, with an edit before each kind of step."""
    generator = torch.Generator().manual_seed(seed)
    params = [nn.Parameter(torch.randn(rows, 512, generator=generator).to(dtype)) for rows in (256, 300)]
    optimizer = AdaSPGE(params, 0.05, pattern=pattern)
    scheduler = SparsityScheduler(optimizer, 0.5, 8)
    for step in range(9):
        for x in params:
            x.grad = torch.randn(x.shape, generator=generator).to(dtype)
        for part, edited in ((optimizer, 6), (scheduler, 7)):
            if step == edited:
                params[0].data[step, :8] = torch.arange(8)
            part.step()
    return [(x.data, optimizer.state[x]) for x in params]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("pattern", [None, "2:4", "rows", "columns"])
def test_it_changes_no_value(pattern, dtype, monkeypatch):
    assert scratch.scratch("result", torch.ones(256, 512)) is not None
    reused = run(pattern, dtype)
    monkeypatch.setattr(scratch, "ENTRIES", 0)
    torch.testing.assert_close(reused, run(pattern, dtype), rtol=0, atol=0)


def test_threads_do_not_share_it():
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda seed: run(seed=seed), range(3)))
    torch.testing.assert_close(together, [run(seed=seed) for seed in range(3)], rtol=0, atol=0)


def test_the_number_of_torchs_threads_changes_no_value():
    """Ranks must stay identical, though they may have different numbers."""
    alone = run()
    torch.set_num_threads(2)
    try:
        torch.testing.assert_close(run(), alone, rtol=0, atol=0)
    finally:
        torch.set_num_threads(1)


def test_what_was_made_in_one_mode_serves_in_another():
    def use():
        like = torch.ones(2**17)
        with torch.inference_mode(), torch.device("meta"):
            scratch.scratch("result", like)
        return scratch.scratch("result", like).fill_(2).sum()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(use).result() == 2**18


def test_a_step_between_selections_allocates_next_to_nothing():
    x = nn.Parameter(torch.randn(512, 512))
    x.grad, optimizer = torch.randn_like(x), AdaSPGE([x])
    SparsityScheduler(optimizer, 0.5, 1).step()
    optimizer.step()
    assert temporary_bytes(optimizer.step) < 1000
