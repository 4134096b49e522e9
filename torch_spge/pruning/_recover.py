"""Training a pruned model, with its zeros held, to reproduce the dense model's outputs (self-distillation).

The learning rate warms up and then falls linearly to zero. Trial steps calibrate it so that a first step changes its
own micro-batch's outputs by more than their error. That overshoots, but the falling rate settles it.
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
from ._gradients.aliases import differentiable
from ._gradients.descent import Descent
from ._gradients.micro_batches import micro_batches
from ._gradients.outputs import NoGradientError, StandardisedOutputs, difference, explain_error
from ._layers.find import Layer

_STEPS = 32  # A pass has this many steps, if the batches can be split that far. On 8,192 tokens a step then has 256.
# The base learning rates are relative to a parameter's root mean square, and `lr_scale` multiplies them. A matrix's is
# divided by the square root of its width, since the updates of all its columns add up in an output.
_MATRIX_RATE = 0.05
_VECTOR_RATE = 0.01  # This is the rate of biases and norms.
# A step should change its micro-batch's outputs by this multiple of their error. A fixed learning rate would not do,
# since it changes a ResNet's outputs many times more than a language model's.
_TARGET_CHANGE = 1.5
_FIRST_LR_SCALE = 0.2  # The trials start between the scales that language models and vision models end at.
# `lr_scale` is at most this multiple of the error's square root. A small model has few degrees of freedom, and cannot
# take the whole target change.
_MAX_LR_SCALE = 1.25
_TRIALS = 4  # This many trial steps calibrate `lr_scale`.
_MAX_TRIAL_FACTOR = 8  # One trial changes `lr_scale` by at most this factor.
_WARM_UP_STEPS = 4
_ATTEMPTS = 1, 0.25  # Each attempt multiplies `lr_scale` by its factor. The second runs if the first raised the error.
_STATISTICS = re.compile("running|mean|var|std")  # Some norms keep their statistics as parameters.

StepCallback = Callable[[float], None]  # The callback takes each step's error.


class Recovery:
    """Stores a model's outputs on the CPU before it is pruned, and afterwards trains it towards them."""

    def __init__(self, outputs: StandardisedOutputs) -> None:
        self._outputs, self._micro_batches = outputs, micro_batches(outputs, _STEPS)
        self._targets = [{key: rows.cpu() for key, rows in outputs.of(call).items()} for call in self._micro_batches]
        self._scale = outputs.gradient_scale(len(self._micro_batches))

    def run(
        self,
        layers: list[Layer],
        excluded_ids: Collection[int],
        passes: int,
        logger: Recorder | None,
        progress: bool | None,
    ) -> None:
        """Train the layers, their biases and the norms, but no vector in `excluded_ids`. Warn of what fails."""
        if offloaded := [layer.name for layer in layers if layer.storage.is_offloaded]:
            _warn(f"cannot train {listed(offloaded)}, which are offloaded; load the model whole")
            layers = [layer for layer in layers if not layer.storage.is_offloaded]
        rates = {layer.weight: _MATRIX_RATE / layer.adapter.width**0.5 for layer in layers}
        rates |= {
            vector: _VECTOR_RATE for vector in _vectors(self._outputs.model, layers) if id(vector) not in excluded_ids
        }
        steps = itertools.count()
        with progress_bar(progress, "recover", " steps", passes * len(self._micro_batches)) as bar:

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

    def _improve(self, rates: dict[Tensor, float], passes: int, report: StepCallback) -> str | None:
        """Lower the error, or else put every value back and return why. An interrupt puts them back too."""
        saved = {param: param.detach()[param != 0].cpu() for param in rates}
        has_improved = False
        try:
            if (before := self._error()) == 0 and self._outputs.entries:
                return "pruning has not changed its outputs; if it was that sparse already, start from the dense model"
            lr_scale = min(self._calibrate_lr_scale(rates, saved), _MAX_LR_SCALE * min(before, 1) ** 0.5)
            for factor in _ATTEMPTS:
                self._train(rates, factor * lr_scale, passes, report)
                if has_improved := (after := self._error()) < before:
                    return None
                _restore_(saved)
            return f"training took its error from {before:.3g} to {after:.3g}; add batches"
        except Exception as error:  # The model has already run without gradients, so the gradients are the cause.
            return f"it cannot be trained: {explain_error(error)}. Mend that, or pass recover=0"
        finally:
            if not has_improved:
                _restore_(saved)

    def _error(self) -> float:
        """Return the mean squared difference from the dense model's outputs, in units of their variance."""
        total = sum(float(_squares(self._errors(index))) for index in range(len(self._micro_batches)))
        return total / max(self._outputs.entries, 1)

    def _errors(self, index: int) -> list[Tensor]:
        return difference(self._outputs.of(self._micro_batches[index]), self._targets[index])

    def _calibrate_lr_scale(self, rates: dict[Tensor, float], saved: dict[Tensor, Tensor]) -> float:
        """Return the factor on the rates at which a step changes the outputs by `_TARGET_CHANGE` times their error.

        The first trial step finds the order of magnitude, and the others are averaged. Each is undone.
        """
        lr_scale = _FIRST_LR_SCALE
        for trial, index in enumerate(self._order(_TRIALS)):
            with self._descent(rates) as descent:
                before = self._step(descent, index, lr_scale)
            change = _squares([now - then for now, then in zip(self._errors(index), before, strict=True)])
            _restore_(saved)
            ratio = (_TARGET_CHANGE * (_squares(before) / change).sqrt()).nan_to_num(1 / _MAX_TRIAL_FACTOR)
            lr_scale *= float(ratio.clamp(1 / _MAX_TRIAL_FACTOR, _MAX_TRIAL_FACTOR)) ** (1 / max(trial, 1))
        return lr_scale

    def _train(self, rates: dict[Tensor, float], lr_scale: float, passes: int, report: StepCallback) -> None:
        steps = passes * len(self._micro_batches)
        with self._descent(rates) as descent:
            for step, index in enumerate(self._order(steps)):
                errors = self._step(descent, index, lr_scale * min((step + 1) / _WARM_UP_STEPS, 1 - step / steps))
                report(float(_squares(errors)) * self._scale**2)
        if not descent.has_stepped:
            raise NoGradientError

    def _order(self, steps: int) -> list[int]:
        """Return the index of each step's micro-batch. A pass takes all of them, in a new random order."""
        generator, count = torch.Generator().manual_seed(0), len(self._micro_batches)
        passes = [torch.randperm(count, generator=generator, device="cpu") for _ in range(0, steps, count)]
        return torch.cat(passes)[:steps].tolist()

    @contextmanager
    def _descent(self, rates: dict[Tensor, float]) -> Iterator[Descent]:
        with (
            differentiable(self._outputs.model, rates) as aliases,
            Descent(dict(zip(aliases, rates.values(), strict=True))) as descent,
        ):
            yield descent

    def _step(self, descent: Descent, index: int, lr_scale: float) -> list[Tensor]:
        """Take a step on one micro-batch, and return the errors that it had before."""
        errors, descent.lr_scale = self._errors(index), lr_scale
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
    """Whether the module is a norm. Libraries write their own, so the class's name decides.

    Of those, only torch's `LayerNorm` and `RMSNorm` may have a parameter of several dimensions.
    """
    is_named = any("Norm" in kind.__name__ for kind in type(module).__mro__)
    has_matrix = any(param.squeeze().ndim > 1 for param in module.parameters(recurse=False))
    return is_named and (isinstance(module, nn.LayerNorm | nn.RMSNorm) or not has_matrix)


def _restore_(saved: dict[Tensor, Tensor]) -> None:
    """Write the saved nonzeros back. Training never changes which entries are zero, so only those were saved."""
    for param, values in saved.items():
        param.detach().masked_scatter_(param != 0, values.to(param.device))
    clear_autocast_cache()


def _warn(message: str) -> None:
    warnings.warn(f"recover {message}", stacklevel=4)
