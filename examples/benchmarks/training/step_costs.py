"""What a step of AdaSPGE and its scheduler costs on layers of a real size."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from examples.benchmarks.tools.counting import counting
from examples.benchmarks.tools.harness import table, timed
from torch_spge import AdaSPGE, SparsityScheduler, param_groups

STEPS = 16  # Two selections fall among these.


def blocks(width: int, device: str, count: int = 3) -> nn.Module:
    """Return the linear layers of transformer blocks."""
    shapes = (width, 4 * width), (4 * width, width), (width, 3 * width), (width, width)
    return nn.Sequential(*(nn.Linear(*shape, bias=False, device=device) for shape in count * shapes))


def stepper(model: nn.Module, kind: Any, scope: str = "global", end: float = 0, **options: Any) -> Callable[[], None]:
    """Return a step on random gradients. AdaSPGE's scheduler is at 50% zeros, or with `end` on its way there."""
    for param in model.parameters():
        param.grad = torch.randn_like(param)
    optimizer = kind(param_groups(model), **options)
    parts = [optimizer]
    if kind is AdaSPGE:
        parts.append(SparsityScheduler(optimizer, 0.5, 1000, start=0, end=end, scope=scope))

    def step() -> None:
        for part in parts:
            part.step()

    return step


def repeated(step: Callable[[], None], count: int = STEPS) -> None:
    for _ in range(count):
        step()


def large_step(options: Namespace) -> None:
    width, rounds = (64, 1) if options.tiny else (768, 5)
    cases: list[dict[str, Any]] = [{}, {"scope": "layer"}, {"pattern": "2:4"}, {"pattern": "rows"}, {"end": 1}]
    if not options.tiny:  # Compiling would take longer than all the rest.
        cases += [{"fused": True}, {"fused": True, "pattern": "2:4"}]

    def row(case: dict[str, Any], width: int = width, count: int = 3) -> list[Any]:
        made, ours = timed(stepper, blocks(width, options.device, count), AdaSPGE, **case)
        theirs = stepper(blocks(width, options.device, count), torch.optim.AdamW, fused=case.get("fused"))
        first = made + timed(repeated, ours, 2)[0]
        repeated(ours, 6)
        repeated(theirs, 2)
        seconds = np.array([[timed(repeated, step)[0] / STEPS for step in (ours, theirs)] for _ in range(rounds)])
        ratio = float(np.median(seconds[:, 0] / seconds[:, 1]))
        return [_named(case), f"{count} of {width}", *1e3 * np.median(seconds, 0), ratio, first]

    rows = [*map(row, cases), row({}, width * 8 // 3, 1)]
    table(("Options", "Blocks", "ms", "AdamW's ms", "Over AdamW", "Seconds to the end of the second step"), rows)
    table(("On the meta device", "Launches", "Bytes a pruned weight", "Waits"), _counts(options.tiny))


def _counts(tiny: bool) -> Iterator[list[Any]]:
    from transformers import GPT2Config, GPT2Model

    def gpt2() -> nn.Module:
        with torch.device("meta"):
            return GPT2Model(GPT2Config(n_layer=1 if tiny else 12))

    models = {"The same layers": lambda: blocks(768, "meta"), "GPT-2 small": gpt2}
    for name, build in models.items():
        for case in ({}, {"scope": "layer"}, {"pattern": "2:4"}):
            step = stepper(model := build(), AdaSPGE, **case)
            step()
            with counting() as counts:
                repeated(step)
            pruned = sum(param.numel() for group in param_groups(model) if group["sparse"] for param in group["params"])
            yield [f"{name}, {_named(case)}", counts.launches / STEPS, counts.moved / STEPS / pruned, counts.reads]


def _named(case: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value!r}" for key, value in case.items()) or "defaults"
