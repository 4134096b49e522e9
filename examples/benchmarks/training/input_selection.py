"""Choosing a network's inputs: AdaSPGE's columns against a random forest's importances and LassoNet."""

import importlib.util
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from torch import nn

from examples.benchmarks.tools.harness import table, timed
from examples.benchmarks.training.accuracy import Task, adamw, digits, ours
from torch_spge import pruning

HIDDEN, RATE, DECAY = 64, 0.01, 0.01


def network(width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 10))


def by_columns(task: Task, count: int) -> Any:
    target = 1 - count / task.train[0].shape[1]
    return partial(ours, target=target, lr=RATE, decay=DECAY, pattern="columns", exclude=("2",))


def our_choice(task: Task, count: int, seed: int) -> list[int]:
    return pruning.report(task.trained(by_columns(task, count), seed)).inputs["0.weight"]


def forests_choice(task: Task, count: int, seed: int) -> list[int]:
    forest = RandomForestClassifier(random_state=seed, n_jobs=-1).fit(*(part.cpu() for part in task.train))
    return forest.feature_importances_.argsort()[-count:].tolist()


def lassonets_choice(task: Task, count: int, seed: int) -> list[int]:
    from lassonet import LassoNetClassifier

    model = LassoNetClassifier(hidden_dims=(HIDDEN,), random_state=seed, torch_seed=seed, verbose=0)
    model.path(*(part.cpu().numpy() for part in task.train))
    return model.feature_importances_.argsort()[-count:].tolist()


def refitted(task: Task, chosen: list[int], seed: int) -> float:
    """Return the accuracy of a new network on the chosen inputs alone."""
    train, test = ((images[:, chosen], labels) for images, labels in (task.train, task.test))
    narrow = replace(task, build=partial(network, len(chosen)), train=train, test=test)
    return narrow.run(partial(adamw, lr=RATE, decay=DECAY), seed)[0]


def small_digits(device: str, factor: float = 1.0) -> Task:
    """Return scikit-learn's 8 x 8 digits, standardised, and then with every third pixel times `factor`."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = ((images - images.mean(0)) / images.std(0).clamp(min=1)).float()
    images[:, ::3] *= factor
    parts = torch.randperm(len(labels), generator=torch.Generator().manual_seed(1)).split(1300)
    train, test = ((images[rows].to(device), labels[rows].to(device)) for rows in parts)
    return Task(partial(network, 64), train, test, epochs=100, batch=128)


def inputs(options: Namespace) -> None:
    small = small_digits(options.device)
    # Each has the data to choose on, and the data for the new network.
    cases = [
        ("10 of digits", small, small, 10),
        ("A third in small units", small_digits(options.device, 0.01), small, 10),
    ]
    if (data := digits(options.device, options.tiny)) is not None:
        mnist = Task(partial(network, 784), *data, epochs=25, batch=100)
        cases.append(("50 of mnist", mnist, mnist, 50))
    methods: dict[str, Callable[..., list[int]]] = {"AdaSPGE": our_choice, "Forest": forests_choice}
    if importlib.util.find_spec("lassonet") is None:
        print("Skipping LassoNet: the package lassonet is not installed.")
    elif not options.tiny:
        methods["LassoNet"] = lassonets_choice

    def rows() -> Iterator[list[Any]]:
        sizes: dict[str, Any] = {"epochs": 15, "seeds": (0,)} if options.tiny else {"seeds": (0, 1, 2, 3, 4)}
        for name, *tasks, count in cases:
            task, plain = (replace(own, **sizes) for own in tasks)
            for method, choose in methods.items():
                seconds, choices = zip(*(timed(choose, task, count, seed) for seed in task.seeds), strict=True)
                accuracy = np.mean([refitted(plain, *pair) for pair in zip(choices, task.seeds, strict=True)])
                direct = f"{task.mean(by_columns(task, count))[0]:.3f}" if choose is our_choice else None
                yield [name, method, f"{accuracy:.3f}", direct, float(np.median(seconds))]

    table(("Inputs", "Chosen by", "Accuracy of a new network", "Of the one that chose", "Seconds to choose"), rows())
