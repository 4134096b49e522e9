"""A residual network trained with half its rows gone, and then shrunk."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.training.accuracy import SEEDS, Task, adamw, digits, ours
from torch_spge import pruning

BATCHES = 1, 256
NARROW = 0.57  # Of the width. It gives a dense network about as many parameters as the shrunk one.


class Block(nn.Module):
    """The basic block of He et al. (2016)."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1, self.bn1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), nn.BatchNorm2d(outputs)
        self.shortcut = nn.Sequential()
        if stride > 1:
            self.shortcut.extend([nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)])

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.shortcut(x)).relu()


def resnet(width: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Unflatten(1, (1, 28, 28)), nn.Conv2d(1, width, 3, 2, 1, bias=False), nn.BatchNorm2d(width), nn.ReLU()),
        *(Block(width, width), Block(width, 2 * width), Block(2 * width, 4 * width)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4 * width, 10)),
    )


def rows(options: Namespace) -> None:
    if (data := digits(options.device, options.tiny)) is None:
        return
    width, epochs, batch = (8, 4, 20) if options.tiny else (32, 8, 50)
    task = Task(partial(resnet, width), *data, epochs, batch)
    (images, labels), seeds = task.test, SEEDS[: 1 if options.tiny else None]
    dense = [task.trained(partial(adamw, lr=0.01), seed) for seed in seeds]

    @torch.no_grad()
    def figures(model: nn.Module, rival: nn.Module) -> list[float]:
        speedups = []
        for batch in (images[:size] for size in BATCHES):
            pairs = [(timed(rival, batch)[0], timed(model, batch)[0]) for _ in range(3 if options.tiny else 30)]
            speedups.append(median(before / after for before, after in pairs))
        accuracy = float((model(images).argmax(1) == labels).float().mean())
        return [accuracy, sum(param.numel() for param in model.parameters()), *speedups]

    def row(name: str, models: list[nn.Module]) -> list[Any]:
        accuracy, size, *speedups = np.mean([figures(*pair) for pair in zip(models, dense, strict=True)], axis=0)
        return [name, f"{accuracy:.3f}", f"{size:,.0f}", *speedups]

    def shrunk(scope: str) -> list[nn.Module]:
        method = partial(ours, target=0.5, lr=0.01, pattern="rows", scope=scope)
        return [pruning.shrink(task.trained(method, seed), images[:8]) for seed in seeds]

    narrow = replace(task, build=partial(resnet, round(width * NARROW)))
    models = {
        "Dense": dense,
        **{f'Shrunk, scope="{scope}"': shrunk(scope) for scope in ("layer", "global")},
        "Dense and narrower": [narrow.trained(partial(adamw, lr=0.01), seed) for seed in seeds],
    }
    table(
        ("Model", "Accuracy", "Parameters", *(f"Times faster, batch of {size}" for size in BATCHES)),
        (row(*pair) for pair in models.items()),
    )
