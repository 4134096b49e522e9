"""Checks of arguments. Every error names the argument, its value and what is accepted."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from torch import Tensor


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "[)") -> float:
    """Return `value` as a float if it lies from `low` to `high`. `ends` says which of the two are included."""
    if type(value) is float and low < value < high:  # The optimizers check their options on every step.
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        above = result >= low if ends[0] == "[" else result > low
        below = result <= high if ends[1] == "]" else result < high
        if above and below:
            return result
    raise ValueError(f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}")


def positive(name: str, value: Any) -> float:
    """Return `value` as a float if it is finite and above zero."""
    return number(name, value, ends="()")


def integer(name: str, value: Any, low: int = 0) -> int:
    """Return `value` as an int if it is a whole number of at least `low`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return `value` if it is one of `options`."""
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def refuse_rows(wrong: Tensor, values: Tensor, rule: str, way_out: str) -> None:
    """Raise an error with the first row that is `wrong` and its value, if there is one."""
    if wrong.any():
        row = int(wrong.nonzero()[0, 0])
        raise ValueError(f"{rule}, got {float(values[wrong][0])} at row {row}; {way_out}")
