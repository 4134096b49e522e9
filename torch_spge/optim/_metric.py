"""The standardised units in which a line search steps and thresholds."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .. import step
from ._closure import Point


@dataclass
class Metric:
    """A change of variables that scales and centres a model's columns, though only the model holds them.

    A weight w becomes `scale * w`, and the intercept b becomes `scale * (b + sum(centre * w))`, where the sum is over
    the weights of b's output. Without any scales, nothing changes.

    Attributes:
        scales: For each entry, the root mean square of the predictions' derivative in it, after centring.
        centres: For each weight, the mean of that derivative.
        intercept: The parameter that takes up those means.
    """

    scales: Point = field(default_factory=dict)
    centres: Point = field(default_factory=dict)
    intercept: Tensor | None = None

    def standardised(self, point: Point) -> Point:
        """Return values of the parameters, or changes of them, in standardised units."""
        if self.intercept is not None and self.centres:
            point = point | {self.intercept: point[self.intercept] + self.shift(point)}
        return {param: self.scaled(param, own) for param, own in point.items()}

    def scaled(self, param: Tensor, values: Tensor) -> Tensor:
        """Return a weight's values in standardised units."""
        return values * self.scales[param] if param in self.scales else values

    def descend(
        self, param: Tensor, x: Tensor, y: Tensor, gradient: Tensor, length: float, h: float, v: float | None, box: Any
    ) -> Tensor:
        """Return `step.descend` for one parameter and its centred gradient. `length`, `h` and `v` are standardised."""
        if (scale := self.scales.get(param)) is None:
            return step.descend(x, y, gradient, length, h, v, box)
        return step.descend(x * scale, y, gradient / scale / scale, length, h / scale, v, box)

    def centred(self, gradient: Point) -> Point:
        """Return the gradient that the weights would have if their columns were centred."""
        if self.intercept not in gradient:
            return gradient
        along = gradient[self.intercept]
        return gradient | {
            param: gradient[param] - centre * along.to(centre).reshape(output_shape(param, along))
            for param, centre in self.centres.items()
            if param in gradient
        }

    def moved(self, start: Point, end: Point) -> Point:
        """Return `end`, with an intercept that undoes what the weights' move from `start` adds to the mean."""
        if self.intercept is None or not self.centres:
            return end
        shift = self.shift({param: end[param] - start[param] for param in self.centres})
        return end | {self.intercept: end[self.intercept] - shift}

    def shift(self, point: Point) -> Tensor:
        """Return what these weights add to each output's mean prediction, in the intercept's shape."""
        assert self.intercept is not None
        shift = self.intercept.new_zeros(self.intercept.shape)
        for param, centre in self.centres.items():
            shift += (centre * point[param]).sum_to_size(output_shape(param, shift)).reshape(shift.shape).to(shift)
        return shift


def output_shape(weight: Tensor, intercept: Tensor) -> tuple[int, ...]:
    """Return the shape in which an intercept broadcasts over a weight's outputs: its first axis, or else its last."""
    outputs, others = intercept.numel(), (1,) * (weight.ndim - 1)
    if not weight.ndim:
        return ()
    return (outputs, *others) if len(weight) == outputs else (*others, outputs)


def shares_outputs(weight: Tensor, intercept: Tensor) -> bool:
    """Whether a parameter has an axis for an intercept's outputs, and so can be centred by it."""
    return weight is not intercept and intercept.numel() in (1, *weight.shape[:1], *weight.shape[-1:])
