"""Logging to TensorBoard."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from ._core import checks, sharding
from ._core.devices import read
from ._core.recorder import Recorder
from .optim._snapshot import snapshot

__all__ = ["TensorBoardLogger"]

_PICTURE_INTERVAL = 100  # Calls between histograms and masks, which cost far more time and disk than scalars.
_PICTURE_SIDE = 256  # A larger mask is averaged down to this many pixels a side.
_LONGEST_SETTING = 80  # Characters of a setting that is no number, such as tensor bounds.
_LAYOUT = {
    "At a glance": {
        "Loss and merit": ["Multiline", ["^loss$", "^spge/merit$"]],
        "Sparsity": ["Multiline", ["^sparsity/total$", "^sparsity/target$"]],
        "mu or threshold": ["Multiline", ["^spge/mu$", "^spge/threshold$"]],
        "Extrapolation or mask changes": ["Multiline", ["^spge/beta$", "^mask/(entered|left)$"]],
    },
    "Layers": {
        "Sparsity by parameter": ["Multiline", ["^sparsity/(?!total$|target$).*"]],
        "Pruning error by layer": ["Multiline", ["^prune/error$"]],
    },
}


class TensorBoardLogger(Recorder):
    """Writes the progress of an optimizer, of `solve` or of `prune_model` to TensorBoard.

    A failure to write warns once and never ends a run. With several processes only rank 0 writes; call `log` on all.

    Args:
        directory_or_writer: A folder for the event files, or your own `SummaryWriter`, which is left open.
    """

    def __init__(self, directory_or_writer: Any) -> None:
        self._owned = isinstance(directory_or_writer, str | os.PathLike)
        if not (self._owned or hasattr(directory_or_writer, "add_scalar")):
            raise TypeError(f"directory_or_writer must be a path or a SummaryWriter, got {directory_or_writer!r}")
        self._writer: Any = None
        if sharding.is_first_rank():
            self._writer = directory_or_writer
            if self._owned:
                from torch.utils.tensorboard import SummaryWriter

                self._writer = SummaryWriter(os.fspath(directory_or_writer))
        self._calls = 0
        self._warned = self._closed = self._described = False
        self._masks: dict[str, Tensor] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Flush the events, and close the writer if this logger opened it."""
        if self._writer is not None and not self._closed:
            with self._guard():
                if self._owned:
                    self._writer.close()
                else:
                    self._writer.flush()
        self._closed = True

    @torch.no_grad()
    def log(
        self,
        optimizer: torch.optim.Optimizer,
        scheduler: Any = None,
        loss: Tensor | float | None = None,
        step: int | None = None,
    ) -> None:
        """Record the state after a step.

        Args:
            optimizer: An `SPGE` or an `AdaSPGE`. Give it `named_parameters()` or `param_groups` to see names.
            scheduler: Its scheduler, if any.
            loss: The loss's value. By default, the one that a `MuScheduler` last saw.
            step: The position on the x axis. By default, the number of earlier calls.
        """
        step = self._calls if step is None else checks.integer("step", step)
        if not (loss is None or isinstance(loss, int | float) or math.prod(getattr(loss, "shape", (0,))) == 1):
            raise ValueError(f"loss must be one number, got {loss!r}; pass the value that the loss returned")
        run = snapshot(optimizer, scheduler)
        self.describe(run.settings)
        masks = {name: sharding.local(weight) != 0 for name, weight in run.weights.items()}
        scalars = run.scalars | _sparsities(run.weights, masks) | _turnover(run.weights, self._masks, masks)
        if loss is not None:
            scalars["loss"] = loss
        self._masks = masks
        self.record(scalars, run.weights if self._calls % _PICTURE_INTERVAL == 0 else {}, step)

    def describe(self, settings: Mapping[str, Any]) -> None:
        """Write the layout and the hparams, once. This is for the package's solvers; users call `log`."""
        if self._closed:
            raise ValueError("logger is closed; use it inside its with block, or make a new TensorBoardLogger")
        if self._described or self._writer is None:
            return
        self._described = True
        with self._guard():
            from torch.utils.tensorboard.summary import hparams

            self._writer.add_custom_scalars(_LAYOUT)
            plain = {key: _plain(value) for key, value in settings.items()}
            # add_hparams would open a second run in a subfolder.
            for summary in hparams(plain, {"loss": 0, "sparsity/total": 0}):
                self._writer._get_file_writer().add_summary(summary)

    def record(self, scalars: Mapping[str, Any], weights: Mapping[str, Tensor], step: int | None = None) -> None:
        """Write scalars, and pictures of weights. This is for the package's solvers; users call `log`."""
        step = self._calls if step is None else step
        self._calls += 1
        if self._writer is not None:
            with self._guard():
                self._write_scalars(scalars, step)
        for name, sharded in weights.items():
            weight = sharding.whole(sharded).detach()  # Every rank takes part in gathering.
            if self._writer is not None:
                with self._guard():
                    self._write_pictures(name, weight, step)

    def _write_scalars(self, scalars: Mapping[str, Any], step: int) -> None:
        for tag, value in scalars.items():
            if value is not None:
                mean = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().mean()
                self._writer.add_scalar(tag, float(mean), step)

    def _write_pictures(self, name: str, weight: Tensor, step: int) -> None:
        """Write a histogram of the weight's nonzeros, and if it is a matrix, its mask."""
        values = weight[weight.isfinite() & (weight != 0)].float().cpu()
        self._writer.add_histogram(f"weights/{name}", values if len(values) else values.new_zeros(1), step)
        if weight.ndim > 1:
            self._writer.add_image(f"masks/{name}", _picture(weight), step)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                warnings.warn(f"TensorBoardLogger could not write, and the run goes on: {error!r}", stacklevel=4)
            self._warned = True


def _plain(setting: Any) -> int | float | str:
    return setting if isinstance(setting, int | float | str) else str(setting)[:_LONGEST_SETTING]


def _count(weights: dict[str, Tensor], masks: dict[str, Tensor]) -> list[float]:
    return read([sharding.reduce_(mask.count_nonzero(), weights[name]) for name, mask in masks.items()])


def _sparsities(weights: dict[str, Tensor], masks: dict[str, Tensor]) -> dict[str, Any]:
    counts, sizes = _count(weights, masks), [weight.numel() for weight in weights.values()]
    each = {f"sparsity/{name}": 1 - count / size for name, count, size in zip(weights, counts, sizes, strict=True)}
    return each | {"sparsity/total": 1 - sum(counts) / max(sum(sizes), 1)}


def _turnover(weights: dict[str, Tensor], before: dict[str, Tensor], masks: dict[str, Tensor]) -> dict[str, Any]:
    """Return the shares of weights that have turned nonzero, and zero, between two sets of masks."""
    shapes_before, shapes = ({name: mask.shape for name, mask in each.items()} for each in (before, masks))
    if not masks or shapes_before != shapes:
        return {}
    size = sum(weight.numel() for weight in weights.values())
    entered = _count(weights, {name: mask & ~before[name] for name, mask in masks.items()})
    left = _count(weights, {name: ~mask & before[name] for name, mask in masks.items()})
    return {"mask/entered": sum(entered) / size, "mask/left": sum(left) / size}


def _picture(weight: Tensor) -> Tensor:
    """Return a grey image, white where the weights are nonzero."""
    if weight.ndim == 3 and len(weight) < weight.shape[2]:  # Fused experts, one below the other, and not a kernel.
        weight = weight.flatten(0, 1)
    mask = (weight != 0).flatten(1).float().cpu()[None]
    return functional.adaptive_avg_pool2d(mask, (min(mask.shape[1], _PICTURE_SIDE), min(mask.shape[2], _PICTURE_SIDE)))
