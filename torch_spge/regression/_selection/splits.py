"""The `cv` argument: which rows each fold trains on, and which it holds out."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import checks
from ..._core.messages import listed
from .._data.arrays import from_numpy, is_missing
from .._families.response import Targets

_LEAST_EVENTS = 5  # With fewer, each fold's choice rests on one or two rows.


class Splits(NamedTuple):
    """The weight of each row on each side of each fold, as (folds, rows). So A is never copied.

    Attributes:
        caution: The text of a warning, if the folds cannot tell one fit from another.
    """

    train: Tensor
    test: Tensor
    caution: str | None

    @property
    def masses(self) -> Tensor:
        """Each fold's share of the held-out weight."""
        return self.test.sum(1) / self.test.sum()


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
    return Splits(train, test, _about_classes(train, test, targets, target))


def _about_classes(train: Tensor, test: Tensor, targets: Targets, target: Tensor) -> str | None:
    """Return a warning if the folds have too few rows of a class, events or positive targets."""
    if targets is Targets.SURVIVAL:
        kinds, names = target[None, 1:] > 0, ["event"]
    elif targets is Targets.NON_NEGATIVE:
        kinds, names = torch.atleast_2d(target > 0).any(0)[None, None], ["positive target"]
    elif targets is Targets.TWO_CLASSES:
        is_positive = torch.atleast_2d(target > 0)
        kinds, names = torch.stack([is_positive, ~is_positive], 1), ["positive row", "negative row"]
    elif targets is Targets.CLASSES:
        classes = target.unique()
        kinds, names = (target == classes[:, None])[None], [f"row of class {own:.0f}" for own in classes.tolist()]
    else:
        return None
    # These counts are (outputs, kinds, folds).
    trained, held_out = (kinds.double() @ (side > 0).double().T for side in (train, test))
    is_lacking = (trained == 0) & (trained + held_out).any(2, keepdim=True)
    if faults := [f"fold {fold} has no {names[kind]}" for fold, kind in is_lacking.any(0).T.nonzero().tolist()]:
        return (
            f"some folds of cv cannot learn what they are judged on, which may spoil the choice: {listed(faults)} to "
            "train on. Shuffle or stratify the folds, or merge rare classes"
        )
    # A fit learns from the events, or from the rows outside the largest class.
    trained, held_out = (own.sum(1) - own.amax(1) * targets.are_classes for own in (trained, held_out.sum(2)))
    if (least := int(torch.minimum(trained.amax(1), held_out).min())) >= _LEAST_EVENTS:
        return None
    return (
        f"the folds of cv have too few {'rows outside the largest class' if targets.are_classes else f'{names[0]}s'} "
        f"to choose columns by: {least} to train on or to hold out. Add such rows, or choose the columns with keep"
    )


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
