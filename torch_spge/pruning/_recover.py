"""Training a pruned model, with its zeros held, to put out what it did before.

The rate warms up and then falls to zero. Trial steps set it so that a first step moves its own piece's outputs by more
than their error. That overshoots, but the falling rate settles it.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .._core.messages import listed
from .._core.precision import clear_autocast_cache
from .._core.progress import progress_bar
from .._core.recorder import Recorder
from ._layers.find import Layer
from ._response.aliases import differentiable
from ._response.descent import Descent
from ._response.outputs import NoGradientError, Outputs, cause, difference
from ._response.pieces import in_pieces

_STEPS = 32  # In a pass, where the batches can be cut that small. On 8,192 tokens a step then has 256.
_MATRIX_RATE = 0.05  # Over the root of a layer's width, since the moves of all its inputs add up in an output.
_VECTOR_RATE = 0.01  # For biases and norms. Both are in units of the parameter's size, and the pace multiplies them.
_REACH = 1.5  # How far a step moves its piece's outputs, over their error. One rate gives a ResNet many times more.
_FIRST_PACE = 0.2  # Between what language and vision models come to.
_TOP_PACE = 1.25  # Times the root of the error. A small model has few ways to move, and cannot take the whole reach.
_TRIALS = 4  # Steps that find the pace,
_MOST_CHANGE = 8  # each by at most this factor.
_WARM_UP = 4  # Steps.
_ATTEMPTS = 1, 0.25  # Shares of the pace. The second is for a run that has raised the error.
_STATISTICS = re.compile("running|mean|var|std")  # Some norms keep them as parameters.

Report = Callable[[float], None]  # Takes each step's error.


class Recovery:
    """Keeps the outputs of a model that is about to be pruned, on the host."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._pieces = outputs, in_pieces(outputs, _STEPS)
        self._wanted = [{key: rows.cpu() for key, rows in outputs.of(piece).items()} for piece in self._pieces]
        self._scale = outputs.gradient_scale(len(self._pieces))

    def run(
        self, layers: list[Layer], spared: Collection[int], passes: int, logger: Recorder | None, progress: bool | None
    ) -> None:
        """Train the layers, their biases and the norms, but no vector whose id is `spared`. Warn of what fails."""
        if offloaded := [layer.name for layer in layers if layer.storage.is_offloaded]:
            _warn(f"cannot train {listed(offloaded)}, which are offloaded; load the model whole")
            layers = [layer for layer in layers if not layer.storage.is_offloaded]
        rates = {layer.weight: _MATRIX_RATE / layer.adapter.width**0.5 for layer in layers}
        rates |= {vector: _VECTOR_RATE for vector in _vectors(self._outputs.model, layers) if id(vector) not in spared}
        steps = itertools.count()
        with progress_bar(progress, "recover", " steps", passes * len(self._pieces)) as bar:

            def report(error: float) -> None:
                if logger is not None:
                    logger.record({"recover/error": error}, {}, next(steps))
                if bar is not None:
                    bar.update()

            try:
                failure = self._improve(rates, passes, report)
            finally:
                for layer in layers:
                    layer.storage.refresh_()
        if failure:
            _warn(f"leaves the model as pruning made it, since {failure}")

    def _improve(self, rates: dict[Tensor, float], passes: int, report: Report) -> str | None:
        """Lower the error, or else put every value back and return why. An interrupt puts them back too."""
        saved = {param: param.detach()[param != 0].cpu() for param in rates}
        has_improved = False
        try:
            if (before := self._error()) == 0 and self._outputs.entries:
                return "pruning has not changed its outputs; if it was that sparse already, start from the dense model"
            pace = min(self._pace(rates, saved), _TOP_PACE * min(before, 1) ** 0.5)
            for share in _ATTEMPTS:
                self._train(rates, share * pace, passes, report)
                if has_improved := (after := self._error()) < before:
                    return None
                _restore_(saved)
            return f"training took its error from {before:.3g} to {after:.3g}; add batches"
        except Exception as error:  # The model has run without gradients, so it is these that it refuses.
            return f"it cannot be trained: {cause(error)}. Mend that, or pass recover=0"
        finally:
            if not has_improved:
                _restore_(saved)

    def _error(self) -> float:
        """Return the mean squared difference from the outputs that were kept, in units of their variance."""
        total = sum(float(_squares(self._errors(place))) for place in range(len(self._pieces)))
        return total / max(self._outputs.entries, 1)

    def _errors(self, place: int) -> list[Tensor]:
        return difference(self._outputs.of(self._pieces[place]), self._wanted[place])

    def _pace(self, rates: dict[Tensor, float], saved: dict[Tensor, Tensor]) -> float:
        """Return the multiple of the rates at which a step has its due reach. Each trial step is undone.

        The first trial finds the order of size, and the others are averaged.
        """
        pace = _FIRST_PACE
        for trial, place in enumerate(self._order(_TRIALS)):
            with self._descent(rates) as descent:
                before = self._step(descent, place, pace)
            moved = _squares([now - then for now, then in zip(self._errors(place), before, strict=True)])
            _restore_(saved)
            ratio = (_REACH * (_squares(before) / moved).sqrt()).nan_to_num(1 / _MOST_CHANGE)
            pace *= float(ratio.clamp(1 / _MOST_CHANGE, _MOST_CHANGE)) ** (1 / max(trial, 1))
        return pace

    def _train(self, rates: dict[Tensor, float], pace: float, passes: int, report: Report) -> None:
        steps = passes * len(self._pieces)
        with self._descent(rates) as descent:
            for step, place in enumerate(self._order(steps)):
                errors = self._step(descent, place, pace * min((step + 1) / _WARM_UP, 1 - step / steps))
                report(float(_squares(errors)) * self._scale**2)
        if not descent.has_moved:
            raise NoGradientError

    def _order(self, steps: int) -> list[int]:
        """Return the piece of each step: all of them, shuffled anew for each pass."""
        generator, count = torch.Generator().manual_seed(0), len(self._pieces)
        passes = [torch.randperm(count, generator=generator, device="cpu") for _ in range(0, steps, count)]
        return torch.cat(passes)[:steps].tolist()

    @contextmanager
    def _descent(self, rates: dict[Tensor, float]) -> Iterator[Descent]:
        with (
            differentiable(self._outputs.model, rates) as aliases,
            Descent(dict(zip(aliases, rates.values(), strict=True))) as descent,
        ):
            yield descent

    def _step(self, descent: Descent, place: int, pace: float) -> list[Tensor]:
        """Take a step on one piece, and return the errors that it had before."""
        errors, descent.pace = self._errors(place), pace
        if (loss := self._scale * _squares(errors)).requires_grad:
            loss.backward(inputs=descent.params)
        clear_autocast_cache()
        return [error.detach() for error in errors]


def _squares(tensors: list[Tensor]) -> Tensor:
    return sum((tensor.square().sum().cpu() for tensor in tensors), torch.zeros((), device="cpu"))


def _vectors(model: nn.Module, layers: list[Layer]) -> list[Tensor]:
    """Return the layers' biases, and the scales and shifts of the model's norms."""
    adapters = (adapter for layer in layers for adapter in layer.adapters)
    biases = [adapter.bias for adapter in adapters]
    norms = (module for module in model.modules() if _is_norm(module))
    own = (pair for norm in norms for pair in norm.named_parameters(recurse=False))
    found = [*biases, *(param for name, param in own if not _STATISTICS.search(name))]
    return [param for param in found if param is not None and param.is_floating_point() and not param.is_meta]


def _is_norm(module: nn.Module) -> bool:
    """Libraries write their own, so a norm is known by its class's name, and by having no matrix but torch's own."""
    is_named = any("Norm" in kind.__name__ for kind in type(module).__mro__)
    has_matrix = any(param.squeeze().ndim > 1 for param in module.parameters(recurse=False))
    return is_named and (isinstance(module, nn.LayerNorm | nn.RMSNorm) or not has_matrix)


def _restore_(saved: dict[Tensor, Tensor]) -> None:
    """Only the nonzeros were saved. Training leaves each in its place."""
    for param, values in saved.items():
        param.detach().masked_scatter_(param != 0, values.to(param.device))
    clear_autocast_cache()


def _warn(message: str) -> None:
    warnings.warn(f"recover {message}", stacklevel=4)
