"""Training a pruned model, with its zeros held, to put out what it did before."""

import re
import warnings
from collections.abc import Callable, Collection

import torch
from torch import Tensor, nn

from .._core.precision import forget_casts
from .._core.progress import progress_bar
from .._core.recorder import Recorder
from .._core.wording import listed
from ._layers.find import Layer
from ._response.aliases import differentiable
from ._response.descent import Descent
from ._response.outputs import NoGradientError, Outputs, difference
from ._response.pieces import in_pieces

_STEPS = 32  # In a pass, where the batches can be cut that small. On 8,192 tokens a step then has 256.
_MATRIX_RATE = 0.2  # Over the root of a layer's width, since the moves of all its inputs add up in an output.
_VECTOR_RATE = 0.01  # For biases and norms. Both rates are for an error of 1, and in units of the parameter's size.
_WARM_UP = 4  # Steps.
_STATISTICS = re.compile("running|mean|var|std")  # Some norms keep them as parameters.


class Recovery:
    """Keeps the outputs of a model that is about to be pruned, on the host."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._pieces = outputs, in_pieces(outputs, _STEPS)
        self._wanted = [{key: rows.cpu() for key, rows in outputs.of(piece).items()} for piece in self._pieces]

    def run(
        self, layers: list[Layer], spared: Collection[int], passes: int, logger: Recorder | None, progress: bool | None
    ) -> None:
        """Train the layers, their biases and the norms, but no vector whose id is `spared`. Warn of what fails."""
        if offloaded := [layer.name for layer in layers if layer.storage.is_offloaded]:
            _warn(f"cannot train {listed(offloaded)}, which are offloaded; load the model whole")
            layers = [layer for layer in layers if not layer.storage.is_offloaded]
        rates = {layer.weight: _MATRIX_RATE / layer.adapter.width**0.5 for layer in layers}
        rates |= {vector: _VECTOR_RATE for vector in _vectors(self._outputs.model, layers) if id(vector) not in spared}
        with progress_bar(progress, "recover", " steps", passes * len(self._pieces)) as bar:

            def report(step: int, error: float) -> None:
                if logger is not None:
                    logger.record({"recover/error": error}, {}, step)
                if bar is not None:
                    bar.update()

            try:
                failure = self._improve(rates, passes, report)
            finally:
                for layer in layers:
                    layer.storage.refresh_()
        if failure:
            _warn(f"leaves the model as pruning made it, since {failure}")

    def _improve(self, rates: dict[Tensor, float], passes: int, report: Callable[[int, float], None]) -> str | None:
        """Lower the error, or else put every value back and return why. An interrupt puts them back too."""
        saved = {param: param.detach()[param != 0].cpu() for param in rates}
        has_improved = False
        try:
            if (before := self._error()) == 0 and self._outputs.entries:
                return "pruning has not changed its outputs; if it was that sparse already, start from the dense model"
            # The further pruning has moved the outputs, the longer the way back.
            self._train({param: rate * min(before, 1) ** 0.5 for param, rate in rates.items()}, passes, report)
            after = self._error()
            has_improved = after < before
        except Exception as error:  # The model has run without gradients, so it is these that it refuses.
            return f"it gives no gradients ({type(error).__name__}: {error}); let them flow, or pass recover=0"
        finally:
            if not has_improved:
                _restore_(saved)
        return None if has_improved else f"training took its error from {before:.3g} to {after:.3g}; add batches"

    def _error(self) -> float:
        """Return the mean squared difference from the outputs that were kept, in units of their variance."""
        return sum(float(self._squares(place)) for place in range(len(self._pieces))) / max(self._outputs.entries, 1)

    def _squares(self, place: int) -> Tensor:
        changes = difference(self._outputs.of(self._pieces[place]), self._wanted[place])
        return sum((change.square().sum().cpu() for change in changes), torch.zeros((), device="cpu"))

    def _train(self, rates: dict[Tensor, float], passes: int, report: Callable[[int, float], None]) -> None:
        generator, count = torch.Generator().manual_seed(0), len(self._pieces)
        orders = [torch.randperm(count, generator=generator, device="cpu") for _ in range(passes)]
        scale = self._outputs.gradient_scale(count)
        with (
            differentiable(self._outputs.model, rates) as aliases,
            Descent(dict(zip(aliases, rates.values(), strict=True))) as descent,
        ):
            for step, place in enumerate(torch.cat(orders).tolist()):
                descent.pace = min((step + 1) / _WARM_UP, 1 - step / (passes * count))
                squares = self._squares(place)
                if squares.requires_grad:
                    (scale * squares).backward(inputs=aliases)
                forget_casts()
                report(step, float(squares.detach()) * scale**2)
        if not descent.has_moved:
            raise NoGradientError


def _vectors(model: nn.Module, layers: list[Layer]) -> list[Tensor]:
    """Return the layers' biases, and the scales and shifts of the model's norms."""
    adapters = (adapter for layer in layers for adapter in layer.adapters)
    biases = [adapter.module._parameters.get(adapter.bias_name) for adapter in adapters]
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
    forget_casts()


def _warn(message: str) -> None:
    warnings.warn(f"recover {message}", stacklevel=4)
