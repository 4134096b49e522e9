"""Finding the changes that make a model smaller, and checking them on one pass."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..._core import sharding
from ..._core.precision import autocast_dtype, without_cudnn, without_tf32
from .._layers.find import Layer
from .._operations import tensors_within
from .changes import Changes, applied
from .plan import Obstacles, Plan
from .sizes import with_sizes
from .tracer import Run, trace_units

FAILURE_HINT = "The model may draw random numbers, or have a size written in where flatten, chunk or -1 would do"
# Whether to trust sizes, and to split heads. Each is tried if the model's code fails under the one before.
_ATTEMPTS = (True, True), (True, False), (False, False)


def refuse_unresizable(model: nn.Module, caller: str) -> None:
    """Refuse a model whose operations cannot be seen, or whose tensors cannot be replaced."""
    for name, module in model.named_modules():
        if isinstance(module, torch.jit.ScriptModule):
            raise ValueError(
                f"{caller} cannot follow units through {name!r}, which is a TorchScript module; shrink the model "
                "before torch.jit.script or trace"
            )
    for name, param in model.named_parameters():
        if sharding.is_sharded(param) or param.is_meta:
            raise ValueError(f"{caller} cannot resize {name}, which is sharded or offloaded; load the model whole")


class Check:
    """Tells whether changes leave a pass's outputs as they are now.

    Attributes:
        expected: Those outputs.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.expected = self._outputs()

    def failure(self, changes: Changes) -> str | None:
        """Return what goes wrong under the changes, and leave the model as it was."""
        if not changes:
            return None
        try:
            with applied(changes):
                outputs = self._outputs()
        except Exception as error:  # A model may refuse a size in any way.
            return f"it fails on the example ({error})"
        is_same = len(outputs) == len(self.expected) and all(map(_is_close, outputs, self.expected))
        return None if is_same else "its outputs on the example change"

    def _outputs(self) -> list[Tensor]:
        with without_tf32, without_cudnn:  # Their rounding would fail the check.
            return tensors_within(self.run())


@dataclass(frozen=True)
class Trial:
    """What can be done to a model.

    Attributes:
        changes: Those that have passed the check, or None if none have.
        obstacles: What keeps dead units in the model.
        failure: What went wrong without all the dead units, if anything did.
    """

    changes: Changes | None
    obstacles: Obstacles
    failure: str | None


def try_shrinking(model: nn.Module, layers: list[Layer], check: Check) -> Trial:
    """Return the most that can go. The model stays as it is."""
    first_failure = None
    for attempt in _ATTEMPTS:
        with without_tf32, without_cudnn:  # The constants come from this pass.
            plan = Plan(*trace_units(model, layers, [check.run], *attempt))
        changes = with_sizes(model, plan.tensors())
        if (failure := check.failure(changes)) is None:
            return Trial(changes, plan.obstacles(layers), first_failure)
        first_failure = first_failure or failure
    return Trial(None, {}, first_failure)


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    """Whether they agree to half their digits. Sums in another order lose far fewer."""
    if actual.shape != expected.shape or not (expected.is_floating_point() and expected.numel()):
        return torch.equal(actual, expected)
    scale = float(expected.nan_to_num(0, 0, 0).abs().max())
    eps = max(torch.finfo(dtype).eps for dtype in (expected.dtype, autocast_dtype(expected.device.type)) if dtype)
    return torch.allclose(actual, expected, 0, eps**0.5 * scale, equal_nan=True)
