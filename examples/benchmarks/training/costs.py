"""What a step of each optimizer costs, and what each export saves."""

import copy
import io
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from examples.benchmarks.problems.planted import PLANTED
from examples.benchmarks.regression.speed import ours
from examples.benchmarks.tools.counting import counting, temporary_bytes
from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.training.step_costs import STEPS, repeated
from torch_spge import SPGE, AdaSPGE, MuScheduler, SparsityScheduler, losses, pruning

OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "AdamW(foreach=True)": partial(torch.optim.AdamW, foreach=True),
    "AdaSPGE": AdaSPGE,
    "SPGE": partial(SPGE, lr=0.01, lam=0.01, v=0.1, bounds=(-5, 5)),
}


def steps(options: Namespace) -> None:
    count, problem = (4 if options.tiny else 200), PLANTED["large"].sized(options.tiny)
    calls, memory = {}, {}
    for name, make in OPTIMIZERS.items():
        params = [nn.Parameter(torch.randn(32, 32, device=options.device)) for _ in range(count)]
        for param in params:
            param.grad = torch.randn_like(param)
        optimizer = make(params)
        calls[name] = optimizer.step
        if name == "AdaSPGE":
            calls["SparsityScheduler"] = SparsityScheduler(optimizer, 0.9, 1, start=0, end=0).step
        elif name == "SPGE":
            calls["MuScheduler"] = partial(MuScheduler(optimizer, losses.L1Loss()).step, params[0].new_ones(()))
        optimizer.step()
        memory[name] = sum(getattr(v, "nbytes", 0) for v in optimizer.state[params[0]].values()) / params[0].nbytes
    seconds = np.median([[timed(repeated, call)[0] / STEPS for call in calls.values()] for _ in range(5)], axis=0)

    def rows() -> Iterator[list[Any]]:
        for (name, call), own in zip(calls.items(), seconds, strict=True):
            with counting() as counts:
                repeated(call)
            each = counts.reads / STEPS, counts.launches / STEPS
            yield [name, 1e3 * own, own / seconds[0], *each, memory.get(name, "")]

    table(
        (f"A step on {count} tensors of 32 x 32", "ms", "Over AdamW", "Reads", "Launches", "State over weights"), rows()
    )
    table(("The scheduler's temporary bytes a weight", "On the ramp", "At its end"), _scheduler_bytes(count))
    A, b = (torch.as_tensor(array, device=options.device) for array in problem.draw(0)[:2])
    with counting() as counts:
        ours(problem, A, b)
    print(f"\nOne large solve: {counts.reads} reads, {counts.launches} launches")


def _scheduler_bytes(count: int) -> Iterator[list[Any]]:
    """The meta device takes a GPU's paths, and needs no memory."""
    for pattern, scope in ((None, "global"), ("2:4", "global"), ("rows", "global"), (None, "layer")):
        params = [nn.Parameter(torch.empty(2048, 2048, device="meta")) for _ in range(count)]
        for param in params:
            param.grad = torch.empty_like(param)
        optimizer = AdaSPGE(params, pattern=pattern)
        optimizer.step()
        scheduler = SparsityScheduler(optimizer, 0.5, 2, start=0, end=1, scope=scope)
        yield [f"{pattern=}, {scope=}", *(temporary_bytes(scheduler.step) / (count * 2048**2) for _ in range(2))]


@torch.no_grad()
def export(options: Namespace) -> None:
    width, batches = 128 if options.tiny else 2048, (1, 8, 32, 256)

    def saved(model: nn.Module) -> int:
        torch.save(model.state_dict(), file := io.BytesIO())
        return file.tell()

    def row(convert: Callable[[nn.Module], nn.Module], zeros: float) -> list[Any]:
        torch.manual_seed(0)
        layers = [nn.Linear(width, width, device=options.device) for _ in range(3)]
        dense = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
        for layer in layers[:2] if convert is pruning.shrink else layers:
            layer.weight.mul_(torch.rand_like(layer.weight[:, : 1 if convert is pruning.shrink else None]) > zeros)
        exported, ratios = convert(copy.deepcopy(dense)), []
        for batch in batches:
            x = torch.randn(batch, width, device=options.device)
            before, after = np.median([[timed(model, x)[0] for model in (dense, exported)] for _ in range(15)], axis=0)
            ratios.append(before / after)
        return [convert.__name__, f"{zeros:.0%}", saved(dense) / saved(exported), *ratios]

    cases = [(pruning.to_sparse, zeros) for zeros in (0.6, 0.8, 0.9, 0.98)] + [(pruning.shrink, z) for z in (0.5, 0.9)]
    speeds = (f"Times faster, batch of {batch}" for batch in batches)
    table(("Export", "Zeros", "Times smaller", *speeds), (row(*case) for case in cases))
