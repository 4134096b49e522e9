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
from .optim._base import named, unwrap
from .optim._batch import read
from .optim.ada_spge import is_pruned

__all__ = ["TensorBoardLogger"]

_PICTURE_INTERVAL = 100  # Calls between histograms and masks, which cost far more time and disk than scalars.
_PICTURE_SIDE = 256  # A larger mask is averaged down to this many pixels a side.
_SETTINGS = ("lr", "lam", "v", "bounds", "momentum", "restart", "betas", "weight_decay", "cap", "damping", "pattern")
_SCHEDULE = ("mu0", "sigma", "alpha", "kappa", "mu_min", "target", "total_steps", "start", "end", "scope")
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


class TensorBoardLogger:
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
                self._writer.close() if self._owned else self._writer.flush()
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
        groups = unwrap(optimizer).param_groups
        pruned = [i for i, group in enumerate(groups) if (is_pruned(group) if "cap" in group else group.get("lam"))]
        weights = {
            name: param
            for index in pruned or range(len(groups))
            for name, param in named(groups[index], index)
            if param.numel()
        }
        group = groups[pruned[0] if pruned else 0]
        scalars = {f"spge/{key}": group[key] for key in ("beta", "restarts", "threshold", "lr") if key in group}
        scalars |= {
            "loss": getattr(scheduler, "_value", None) if loss is None else loss,
            "spge/mu": group.get("mu"),
            "spge/merit": getattr(scheduler, "merit", None),
            "sparsity/target": getattr(scheduler, "sparsity", None),
        }
        masks = {name: sharding.local(param) != 0 for name, param in weights.items()}
        scalars |= _sparsities(weights, masks) | self._turnover(weights, masks)
        self._describe(
            {"optimizer": type(unwrap(optimizer)).__name__}
            | {key: group[key] for key in _SETTINGS if key in group}
            | {key: getattr(scheduler, key) for key in _SCHEDULE if hasattr(scheduler, key)}
        )
        self._record(scalars, weights if self._calls % _PICTURE_INTERVAL == 0 else {}, step)

    def _turnover(self, weights: dict[str, Tensor], masks: dict[str, Tensor]) -> dict[str, Any]:
        """Return the shares of weights that have turned nonzero, and zero, since the last call."""
        before, self._masks = self._masks, masks
        if not masks or [(k, m.shape) for k, m in before.items()] != [(k, m.shape) for k, m in masks.items()]:
            return {}
        size = sum(weight.numel() for weight in weights.values())
        entered = _count(weights, {name: mask & ~before[name] for name, mask in masks.items()})
        left = _count(weights, {name: ~mask & before[name] for name, mask in masks.items()})
        return {"mask/entered": sum(entered) / size, "mask/left": sum(left) / size}

    def _describe(self, settings: Mapping[str, Any]) -> None:
        """Write the layout and the hparams, once."""
        if self._closed:
            raise ValueError("logger is closed; use it inside its with block, or make a new TensorBoardLogger")
        if self._described or self._writer is None:
            return
        self._described = True
        with self._guard():
            from torch.utils.tensorboard.summary import hparams

            self._writer.add_custom_scalars(_LAYOUT)
            plain = {key: v if isinstance(v, int | float | str) else str(v)[:80] for key, v in settings.items()}
            # add_hparams would open a second run in a subfolder.
            for summary in hparams(plain, {"loss": 0, "sparsity/total": 0}):
                self._writer._get_file_writer().add_summary(summary)

    def _record(self, scalars: Mapping[str, Any], weights: Mapping[str, Tensor], step: int | None = None) -> None:
        """Write scalars, a histogram of each weight's nonzeros, and a picture of each matrix's mask."""
        step = self._calls if step is None else step
        self._calls += 1
        with self._guard():
            for tag, value in scalars.items() if self._writer is not None else ():
                if value is not None:  # Thresholds by layer are logged as their mean.
                    mean = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().mean()
                    self._writer.add_scalar(tag, float(mean), step)
        for name, sharded in weights.items():
            weight = sharding.whole(sharded).detach()
            if self._writer is None:
                continue
            with self._guard():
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


def require_logger(logger: Any) -> TensorBoardLogger | None:
    """Check a `logger` argument."""
    if not (logger is None or isinstance(logger, TensorBoardLogger)):
        raise ValueError(f"logger must be a TensorBoardLogger or None, got {logger!r}; pass TensorBoardLogger(folder)")
    return logger


def _count(weights: dict[str, Tensor], masks: dict[str, Tensor]) -> list[float]:
    return read([sharding.reduce_(mask.count_nonzero(), weights[name]) for name, mask in masks.items()])


def _sparsities(weights: dict[str, Tensor], masks: dict[str, Tensor]) -> dict[str, Any]:
    counts, sizes = _count(weights, masks), [weight.numel() for weight in weights.values()]
    each = {f"sparsity/{name}": 1 - count / size for name, count, size in zip(weights, counts, sizes, strict=True)}
    return each | {"sparsity/total": 1 - sum(counts) / max(sum(sizes), 1)}


def _picture(weight: Tensor) -> Tensor:
    """Return a grey image, white where the weights are nonzero."""
    mask = (weight != 0).flatten(1).float().cpu()[None]
    return functional.adaptive_avg_pool2d(mask, (min(mask.shape[1], _PICTURE_SIDE), min(mask.shape[2], _PICTURE_SIDE)))
