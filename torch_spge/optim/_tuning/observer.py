"""Seeing a model through hooks on its loss. They exist only within a step, so a user's own calls never meet them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.devices import to_device
from ..._core.private import eager
from ...losses import SmoothedLoss
from .. import _closure
from .._closure import Closure, Point

Rewrite = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # Of the prediction and the target that the loss gets.


class Observation(NamedTuple):
    """One call of the closure.

    Attributes:
        weights: The value's derivative in the loss's result. It has a weight for each element if that is not reduced.
        seen: The prediction and the target that the loss got in their place.
    """

    value: Tensor
    gradient: Point
    prediction: Tensor
    target: Tensor
    weights: Tensor
    seen: tuple[Tensor, Tensor]


class Observer:
    """Calls a closure, and sees or changes what that passes to its loss."""

    def __init__(self, loss: SmoothedLoss, closure: Closure, params: list[Tensor], process_group: Any) -> None:
        self.loss, self.closure, self.params, self.process_group = loss, closure, params, process_group

    @contextmanager
    def rewriting(self, rewrite: Rewrite) -> Iterator[None]:
        """Rewrite the arguments of each call of the loss that can have a gradient."""

        @eager
        def hook(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            rest = dict(kwargs)
            prediction, target, *more = *args, *(rest.pop(key) for key in ("prediction", "target") if key in rest)
            if not isinstance(target, Tensor):
                raise TypeError(f"target must be a tensor, got {type(target).__name__}; use torch.as_tensor(target)")
            return ((*rewrite(prediction, target), *more), rest) if prediction.requires_grad else None

        with self.loss.register_forward_pre_hook(hook, with_kwargs=True):
            yield

    def observe(self, rewrite: Rewrite | None = None) -> Observation:
        """Call the closure at the parameters' present values."""
        calls, weights = [], []

        def record(prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
            seen = rewrite(prediction, target) if rewrite else (prediction, target)
            calls.append([tensor.detach().clone() for tensor in (prediction, target, *seen)])
            return seen

        @eager
        def record_weights(_: Any, __: Any, result: Tensor) -> None:
            if result.requires_grad:
                result.register_hook(lambda gradient: weights.append(gradient.clone()))

        with self.rewriting(record), self.loss.register_forward_hook(record_weights):
            _, value, gradient = _closure.evaluate(self.closure, self.params)
        if not (calls and weights):
            raise _closure.never_calls(self.closure, self.loss)
        if len(calls) > 1:
            raise ValueError(
                f"closure calls the loss {len(calls)} times, and ContinuationScheduler can follow only one call; join "
                "the predictions and the targets with torch.cat"
            )
        prediction, target, *seen = calls[0]
        if prediction.element_size() < 4:
            raise ValueError(
                f"the prediction is {prediction.dtype}, which has too few digits for a line search; turn autocast off"
            )
        return Observation(value, gradient, prediction, target, sum(weights[1:], weights[0]), (seen[0], seen[1]))

    def pullback(self, direction: Callable[[Tensor], Tensor], baseline: Point | None = None) -> Point:
        """Return the gradient with `direction(prediction)` in place of the loss's slopes, less a baseline.

        That is `J.T @ direction`, if the baseline is the result for zeros: the gradient of the closure's other terms.
        """

        def replace(prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
            alias, slopes = prediction.view_as(prediction), direction(prediction.detach())
            alias.register_hook(lambda gradient: slopes.to(gradient.dtype).expand_as(gradient))
            return alias, target

        gradient = self.observe(replace).gradient
        pulled = {param: gradient[param] if param in gradient else torch.zeros_like(param) for param in self.params}
        return pulled if baseline is None else {param: own - baseline[param] for param, own in pulled.items()}


def random_signs(like: Tensor, seed: int) -> Tensor:
    """Return 1 or -1 for each entry. They are the same on any device, and leave torch's own generators alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    bits = torch.randint(2, like.shape, generator=generator, dtype=torch.int8, device="cpu")
    return to_device(bits, like.device).to(like.dtype) * 2 - 1


def element_weights(observation: Observation, loss: SmoothedLoss) -> Tensor:
    """Return the weight of each element's loss in the closure's value, in a shape that broadcasts to the prediction."""
    prediction, target, weights = observation.prediction, observation.target, observation.weights
    elements = prediction if prediction.ndim <= target.ndim else target  # A row of class scores has one loss.
    if weights.shape != elements.shape:
        weights = (weights / elements.numel() if loss.reduction == "mean" else weights).expand(elements.shape)
    return weights if elements is prediction else weights.unsqueeze(-1)
