"""What a run reports to, so that no solver depends on TensorBoard."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from torch import Tensor


class Recorder(ABC):
    """Takes the settings, scalars and pictures of a run. A failure to write must not end the run."""

    @abstractmethod
    def describe(self, settings: Mapping[str, Any]) -> None:
        """Take the run's settings. Only the first call counts."""

    @abstractmethod
    def record(self, scalars: Mapping[str, Any], weights: Mapping[str, Tensor], step: int | None = None) -> None:
        """Take one point of the run.

        Args:
            scalars: Numbers by tag. None is left out, and several numbers stand for their mean.
            weights: Tensors to picture, by name. They cost far more than scalars, so pass them seldom.
            step: The position on the x axis. By default, the number of earlier records.
        """


def checked_recorder(logger: Any) -> Recorder | None:
    """Return the `logger` argument of a public call."""
    if not (logger is None or isinstance(logger, Recorder)):
        raise ValueError(f"logger must be a TensorBoardLogger or None, got {logger!r}; pass TensorBoardLogger(folder)")
    return logger
