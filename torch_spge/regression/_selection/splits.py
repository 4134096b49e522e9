"""The `cv` argument: which rows each fold trains on, and which it holds out."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import checks
from ..._core.wording import listed
from .._data.arrays import from_numpy, is_missing
from .._families.response import Targets

_LEAST_EVENTS = 5  # With fewer, each fold's choice rests on one or two rows.


class Splits(NamedTuple):
    """The weight of each row on each side of each fold, as (folds, rows). So A is never copied.

    Attributes:
        masses: Each fold's share of the held-out weight, or 0 if the fold does not count.
        caution: The text of a warning, if the folds cannot tell one fit from another.
    """

    train: Tensor
    test: Tensor
    masses: Tensor
    caution: str | None


def _strata(targets: Targets, target: Tensor) -> Tensor | None:
    """Return a label for each row, if folds should deal the rows of each out evenly: its class, or its event."""
    if targets is Targets.SURVIVAL:
        return target[1]
    return target if targets.are_classes and target.ndim == 1 else None


def as_splits(cv: Any, weights: Tensor, targets: Targets, target: Tensor) -> Splits:
    """Return the folds of a number, of a label for each row, or of a list of splits.

    A number deals the rows of positive weight out at random, with classes or events spread evenly.
    """
    rows = len(weights)
    if isinstance(cv, Integral):
        counts = _of_labels(_dealt(checks.integer("cv", cv, 2), weights, _strata(targets, target)))
    else:
        entries = _entries(cv)
        is_splits = all(isinstance(entry, tuple | list) for entry in entries)
        counts = _of_splits(entries, rows) if is_splits else _of_labels(_numbered(entries, rows))
    train, test = from_numpy(counts).to(weights.device) * (weights / weights.max())
    usable = train.any(1) & test.any(1)
    if not usable.any():
        raise ValueError("cv has no split with rows of nonzero sample_weight on both sides; use other splits")
    train, test = train[usable], test[usable]
    has_say, caution = _about_classes(train, test, targets, target)
    masses = test.sum(1) * has_say
    return Splits(train, test, masses / masses.sum(), caution)


def _about_classes(train: Tensor, test: Tensor, targets: Targets, target: Tensor) -> tuple[Tensor, str | None]:
    """Return which folds count, and a warning if they have too few rows of a class, events or positive targets.

    A fold that never trains on a class is sure that it does not occur, which would outweigh all that the others say.
    """
    everyone = train.new_ones(len(train), dtype=torch.bool)
    if targets is Targets.SURVIVAL:
        kinds, names = target[1:] > 0, ["event"]
    elif targets is Targets.NON_NEGATIVE:
        kinds, names = torch.atleast_2d(target > 0).any(0)[None], ["positive target"]
    elif not targets.are_classes:
        return everyone, None
    elif target.ndim > 1 or targets is Targets.TWO_CLASSES:
        kinds = torch.stack([target > 0, target <= 0], dim=-2).flatten(0, -2)
        names = ["row of the positive class", "row of the other class"] * (len(kinds) // 2)
    else:
        classes = target.unique()
        kinds, names = target == classes[:, None], [f"row of class {own:.0f}" for own in classes.tolist()]
    trained, held_out = ((side > 0).double() @ kinds.double().T for side in (train, test))
    is_lacking = (trained == 0) & (trained + held_out).any(0)
    if is_lacking.any():
        folds, kind = is_lacking.any(1), names[int(is_lacking.any(0).nonzero()[0])]
        fault = f"{_named(folds)} no {kind} to train on" + ("" if folds.all() else ", and so had no say")
        return everyone if folds.all() else ~folds, f"{fault}; shuffle or stratify the folds, or merge rare classes"
    # What a fit learns from is the events, or the rows outside the largest class.
    trained, held_out = (
        own.sum(-1) - own.amax(-1) * targets.are_classes
        for own in (counts.unflatten(-1, (-1, len(set(names)))) for counts in (trained, held_out.sum(0)))
    )
    if (least := int(torch.minimum(trained.amax(0), held_out).min())) >= _LEAST_EVENTS:
        return everyone, None
    what = "rows outside the largest class" if targets.are_classes else f"{names[0]}s"
    return everyone, (
        f"the folds of cv have too few {what} to choose columns by, {least} to train on or to hold out; add such "
        "rows, or choose the columns yourself with keep"
    )


def _named(folds: Tensor) -> str:
    numbers = list(map(str, folds.nonzero()[:, 0].tolist()))
    return f"of the {len(folds)} folds of cv, {'number' if len(numbers) == 1 else 'numbers'} {listed(numbers)} had"


def _entries(cv: Any) -> list[Any]:
    if hasattr(cv, "split") and not isinstance(cv, Tensor | str):
        raise ValueError(f"cv got the splitter {cv!r}; pass list(cv.split(A, b)), or use a CV estimator")
    if isinstance(cv, str) or not isinstance(cv, Iterable) or getattr(cv, "ndim", 1) != 1:
        raise ValueError(f"cv must be a number of folds, a fold label for each row, or a list of splits; got {cv!r}")
    return cv.tolist() if hasattr(cv, "tolist") else list(cv)


def _dealt(folds: int, weights: Tensor, classes: Tensor | None) -> np.ndarray:
    used = weights.nonzero()[:, 0].cpu()
    if len(used) < folds:
        raise ValueError(f"cv={folds} needs at least as many rows, got n_samples={len(used)}; use fewer folds")
    order = used[torch.randperm(len(used), generator=torch.Generator().manual_seed(0), device="cpu")]
    if classes is not None:
        order = order[classes.cpu()[order].argsort(stable=True)]
    labels = np.zeros(len(weights), dtype=np.int64)
    labels[order.numpy()] = np.arange(len(order)) % folds
    return labels


def _numbered(labels: list[Any], rows: int) -> np.ndarray:
    if len(labels) != rows:
        raise ValueError(f"cv has {len(labels)} fold labels but A has {rows} rows; pass one for each, or a number")
    if missing := [row for row, label in enumerate(labels) if is_missing(label)]:
        raise ValueError(f"cv has a missing fold label at row {missing[0]}; fill it in or drop it")
    try:
        numbers = {label: number for number, label in enumerate(sorted(set(labels)))}
    except TypeError as error:
        raise ValueError(f"cv's fold labels must be all numbers or all text: {error}") from error
    return np.array([numbers[label] for label in labels])


def _of_labels(labels: np.ndarray) -> np.ndarray:
    is_held_out = labels == np.arange(labels.max() + 1)[:, None]
    return np.stack([~is_held_out, is_held_out])


def _of_splits(splits: list[Any], rows: int) -> np.ndarray:
    if not splits or any(len(split) != 2 for split in splits):
        raise ValueError("cv must list at least one split, each a pair of training rows and test rows")
    return np.array([[_row_counts(side, rows) for side in sides] for sides in zip(*splits, strict=True)])


def _row_counts(side: Any, rows: int) -> np.ndarray:
    """Return how often one side of a split holds each row. It is a list of positions, or a mask."""
    side = side.numpy(force=True) if isinstance(side, Tensor) else np.asarray(side)
    if side.dtype.kind in "iu" and side.size == rows > 2 and np.isin(side, (0, 1)).all():
        raise ValueError("a split in cv holds a 0 or 1 for each row, which would be read as positions; pass booleans")
    try:
        positions = np.arange(rows)[side if side.size else []]
    except IndexError as error:
        raise ValueError(f"each split in cv must hold positions or masks of the {rows} rows: {error}") from error
    return np.bincount(positions.ravel(), minlength=rows)
