"""Logging to TensorBoard."""

import math
import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional

from ._core import checks, private, sharding
from ._core.devices import to_floats
from ._core.recorder import Recorder
from .optim._snapshot import snapshot

__all__ = ["TensorBoardLogger"]

_PICTURE_INTERVAL = 100  # Calls between histograms and masks, which cost far more time and disk than scalars.
_PICTURE_SIDE = 256  # A larger mask is averaged down to this many pixels a side.
_LONGEST_SETTING = 80  # Characters of a setting that is no number, such as tensor bounds.
_WORDS_OR_NUMBERS = ("momentum", "restart")  # Settings that may be either, and so are always written as text.
_CHANGES = ("mask/entered", "mask/left")
# Custom Scalars cannot be told to use a logarithmic axis, so these get a second tag, under "log10/".
_LOGARITHMIC = ("spge/mu", "spge/slope", "spge/v", "spge/step_length", "spge/residual")
# A run declares only the charts that it has a tag for.
_CHARTS = {
    "Loss and merit": "loss|spge/merit",
    "Nonzeros, and those below v": "spge/nonzeros|spge/below_v|solve/nonzeros",
    "Sparsity": "sparsity/total|sparsity/target",
    "mu (log10)": "log10/mu",
    "Slope and v (log10)": "log10/slope|log10/v",
    "Step length (log10)": "log10/step_length",
    "Proximal residual (log10)": "log10/residual",
    "H test passed": "spge/h_test",
    "Extrapolation": "spge/beta",
    "Threshold": "spge/threshold",
    "Mask changes": "mask/entered|mask/left",
    "Sparsity by parameter": "sparsity/(?!total$|target$).*",
    "Pruning error by layer": "prune/error",
    "Error in recovery": "recover/error",
    "Held-out loss by size": "cv/loss",
}


class TensorBoardLogger(Recorder):
    """Writes the progress of an optimizer, of `solve` or of `prune_model` to TensorBoard.

    A failure to write warns once and never ends a run. With several processes only rank 0 writes; call `log` on all.
    The folder is made at the first write, so the logger may be older than the process group.
    As a context manager, it calls `close` at the end.

    A local path that cannot be a folder is refused at once. Without a process group, the rank is `RANK` if `WORLD_SIZE`
    is set too. Between calls of `log` it keeps a byte for each weight.

    Args:
        directory_or_writer: A folder for the event files, or your own `SummaryWriter`, which is left open.

    Further tags:
        - `spge/lr`, `spge/restarts` and `spge/step_length`; `spge/slope`, which is `lam / v`, and `spge/v`, of the
          first penalised group, except while a `ContinuationScheduler` holds a support; and `log10/NAME` for mu, slope,
          v, step_length and residual.
        - `solve/nonzeros` and `solve/n_iter`, against the stages and refits. In `solve` the penalty changes, so
          `spge/merit` can rise. From it and `ContinuationScheduler`, `loss` is unsmoothed.
        - `prune/sparsity` and `error/NAME`, in the order of pruning. For whole units the error is that of the layer
          that reads them. `recover/error` is of a few samples, and so is noisy.
        - `spge/threshold` is that of the first pruned group, and infinite for a complete N:M pattern.

    The HParams table:
        - Its columns are the settings of all runs, and the last value of each scalar. TensorBoard shows five of each
          until you tick more, and no scalars for a run that lies in `--logdir` itself.
        - `lr` is the rate before any warm-up, and a list for `n_nonzero` appears as `sizes`. `cv/loss` and `cv/ridge`
          are those of the largest size tried: for the fit, tick `loss` and `sparsity/total`.
        - If any run declares its columns, as `SummaryWriter.add_hparams` does, TensorBoard shows only those. Keep such
          runs in another folder.
    """

    def __init__(self, directory_or_writer: Any) -> None:
        self._owned = isinstance(directory_or_writer, str | os.PathLike)
        if not (self._owned or hasattr(directory_or_writer, "add_scalar")):
            raise TypeError(f"directory_or_writer must be a path or a SummaryWriter, got {directory_or_writer!r}")
        self._target = _checked_folder(os.fsdecode(directory_or_writer)) if self._owned else directory_or_writer
        self._writer: Any = None
        self._silent = dist.is_available() and dist.is_initialized() and not sharding.is_first_rank()
        self._calls = 0
        self._warned = self._closed = self._described = False
        self._masks: dict[str, Tensor] = {}
        self._tags: set[str] = set()
        self._charts: dict[str, str] = {}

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
            scheduler: Its scheduler, if any. A chain or accelerate's wrapper will do.
            loss: The loss's value. By default, the one that an `SPGE`'s scheduler last saw.
            step: The position on the x axis. By default, the number of earlier calls.
        """
        step = self._calls if step is None else checks.integer("step", step)
        if not (loss is None or isinstance(loss, int | float) or math.prod(getattr(loss, "shape", (0,))) == 1):
            raise ValueError(f"loss must be one number, got {loss!r}; pass the value that the loss returned")
        run = snapshot(optimizer, scheduler)
        self.describe(run.settings)
        masks = {name: sharding.local(weight) != 0 for name, weight in run.weights.items()}
        counts = _counts(run.weights, self._masks, masks)  # Every rank takes part in the sums.
        self._masks = masks
        scalars = run.scalars if loss is None else run.scalars | {"loss": sharding.full_tensor(loss)}
        numbers = {}
        if self._writes():
            with self._guard():
                found = _numbers({**scalars, **counts})
                numbers = {tag: found[tag] for tag in scalars if tag in found}
                numbers |= _shares(run.weights, {key: found[key] for key in counts})
        self.record(numbers, run.weights if self._calls % _PICTURE_INTERVAL == 0 else {}, step)

    def describe(self, settings: Mapping[str, Any]) -> None:
        """Write the hparams, once. This is for the package's solvers; users call `log`."""
        if self._closed:
            raise ValueError("logger is closed; use it inside its with block, or make a new TensorBoardLogger")
        if self._described or not self._writes():
            return
        self._described = True
        with self._guard():
            private.write_hparams(self._writer, _hparams(settings))

    def record(self, scalars: Mapping[str, Any], weights: Mapping[str, Tensor], step: int | None = None) -> None:
        """Write scalars, and pictures of weights. This is for the package's solvers; users call `log`."""
        step = self._calls if step is None else step
        self._calls += 1
        writes = self._writes()
        if writes:
            with self._guard():
                numbers = _numbers(scalars)
                numbers |= _logarithms(numbers)
                self._declare_charts(numbers)
                for tag, number in numbers.items():
                    self._writer.add_scalar(tag, number, step)
        for name, sharded in weights.items():
            weight = sharding.full_tensor(sharded).detach()  # Every rank takes part in gathering.
            if writes:
                with self._guard():
                    self._write_pictures(name, weight.cpu(), step)

    def _writes(self) -> bool:
        """Whether this process writes; if so, the writer is open. Another rank stays silent after its group ends."""
        self._silent = self._silent or not sharding.is_first_rank()
        if self._silent or self._closed:
            return False
        if self._writer is None:
            with self._guard():
                from torch.utils.tensorboard import SummaryWriter

                self._writer = SummaryWriter(self._target) if self._owned else self._target
        return self._writer is not None

    def _declare_charts(self, tags: Collection[str]) -> None:
        """Write the layout anew if these tags fill further charts. TensorBoard shows a run's last one."""
        if self._tags.issuperset(tags):
            return
        self._tags.update(tags)
        patterns = {title: f"^({pattern})$" for title, pattern in _CHARTS.items()}
        charts = {title: own for title, own in patterns.items() if any(re.match(own, tag) for tag in self._tags)}
        if charts != self._charts:
            # With more than one category, TensorBoard loses charts as it merges the layouts of runs.
            self._writer.add_custom_scalars(
                {"At a glance": {title: ["Multiline", [own]] for title, own in charts.items()}}
            )
            self._charts = charts

    def _write_pictures(self, name: str, weight: Tensor, step: int) -> None:
        """Write a histogram of a CPU weight's nonzeros, and if it is a matrix, its mask."""
        values = weight[weight.isfinite() & (weight != 0)].float()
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


def _checked_folder(folder: str) -> str:
    """Return a folder by a path that outlasts `chdir`. Refuse one that cannot be made, but make nothing."""
    if not folder or "://" in folder:  # SummaryWriter picks a name for the first, and a file system for the second.
        return folder
    path = Path(folder).absolute()
    if sharding.is_first_rank():
        nearest = next((place for place in (path, *path.parents) if os.path.lexists(place)), path)
        fault = f"directory_or_writer={folder!r} cannot hold event files, since {str(nearest)!r}"
        if not nearest.is_dir():
            raise NotADirectoryError(f"{fault} is not a folder; pass another path")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(f"{fault} is not writable; pass another path")
    return str(path)


def _hparams(settings: Mapping[str, Any]) -> dict[str, float | str]:
    """Return the settings with one type for each name in any run: TensorBoard cannot sort or filter a mixed column.

    So None is left out, and a list for `n_nonzero` goes under "sizes".
    """
    result: dict[str, float | str] = {}
    for name, value in settings.items():
        if isinstance(value, Tensor) and value.numel() == 1:
            value = value.item()
        if isinstance(value, Real) and name not in _WORDS_OR_NUMBERS:
            result[name] = float(value)
        elif value is not None:
            # A filter's choices are escaped as JSON, and would not match a value with a line break or a double quote.
            text = re.sub(r'[^ -~]|["\\]', "?", " ".join(str(value).split()))
            result["sizes" if name == "n_nonzero" else name] = text[:_LONGEST_SETTING]
    return result


def _numbers(values: Mapping[Any, Any]) -> dict[Any, float]:
    """Return the mean of each value that is not None, waiting for the device at most once."""
    tensors = {key: _mean(value.detach()) for key, value in values.items() if isinstance(value, Tensor)}
    others = {key: float(np.mean(value)) for key, value in values.items() if not (value is None or key in tensors)}
    return (others | dict(zip(tensors, to_floats(list(tensors.values())), strict=True))) if tensors else others


def _logarithms(numbers: Mapping[str, float]) -> dict[str, float]:
    positive = (tag for tag in _LOGARITHMIC if numbers.get(tag, 0) > 0)
    return {tag.replace("spge/", "log10/"): math.log10(numbers[tag]) for tag in positive}


def _mean(values: Tensor) -> Tensor:
    if values.numel() == 1:  # A count stays an integer, and so exact.
        return values.reshape(())
    return values.to(torch.promote_types(values.dtype, torch.float32)).mean()


def _counts(
    weights: dict[str, Tensor], before: dict[str, Tensor], masks: dict[str, Tensor]
) -> dict[tuple[str, str], Tensor]:
    """Return each weight's number of nonzeros, and if the masks `before` are alike, of those that entered and left."""
    old, new = ({name: (mask.shape, mask.device) for name, mask in each.items()} for each in (before, masks))
    are_alike = old == new
    counts: dict[tuple[str, str], Tensor] = {}
    for name, mask in masks.items():
        changes = (mask & ~before[name], ~mask & before[name]) if are_alike else ()
        totals = sharding.all_reduce_(torch.stack([each.count_nonzero() for each in (mask, *changes)]), weights[name])
        counts |= {(kind, name): totals[place] for place, kind in enumerate(("nonzeros", *_CHANGES)[: len(totals)])}
    return counts


def _shares(weights: dict[str, Tensor], counts: dict[tuple[str, str], float]) -> dict[str, float]:
    """Return the sparsities and the changes of the masks, by tag."""
    size = max(sum(weight.numel() for weight in weights.values()), 1)
    shares = {f"sparsity/{name}": 1 - counts["nonzeros", name] / weight.numel() for name, weight in weights.items()}
    shares["sparsity/total"] = 1 - sum(counts["nonzeros", name] for name in weights) / size
    for tag in _CHANGES:
        if changes := [count for (kind, _), count in counts.items() if kind == tag]:
            shares[tag] = sum(changes) / size
    return shares


def _picture(weight: Tensor) -> Tensor:
    """Return a grey image, white where the weights are nonzero."""
    if weight.ndim == 3 and len(weight) < weight.shape[2]:  # Fused experts, one below the other, and not a kernel.
        weight = weight.flatten(0, 1)
    mask = (weight != 0).flatten(1).float()[None]
    return functional.adaptive_avg_pool2d(mask, (min(mask.shape[1], _PICTURE_SIDE), min(mask.shape[2], _PICTURE_SIDE)))
