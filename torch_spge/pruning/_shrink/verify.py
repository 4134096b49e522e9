"""Finding the changes that make a model smaller, and verifying on one forward pass that its outputs stay the same."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..._core import sharding
from ..._core.precision import autocast_dtype, without_cudnn, without_tf32
from .._layers.find import Layer
from .._operations import tensors_within
from .changes import Changes, applied
from .plan import KeepReasons, Plan
from .sizes import with_sizes
from .tracer import Run, trace_units

FAILURE_HINT = "The model may draw random numbers, or have a size written in where flatten, chunk or -1 would do"
# Each attempt is `(trusts_sizes, splits_heads)`, and is tried if the model's code fails under the one before.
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


class OutputCheck:
    """Tells whether changes leave the outputs of a forward pass as they are now.

    Attributes:
        expected: The outputs without any change.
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
        with without_tf32, without_cudnn:  # The rounding of TF32 and cuDNN would fail the check.
            return tensors_within(self.run())


@dataclass(frozen=True)
class Trial:
    """The result of trying to shrink a model.

    Attributes:
        changes: The changes that have passed the check, or None if no attempt has.
        keep_reasons: Why dead units stay in the model, by the layer's name.
        failure: What went wrong in the first attempt, which drops all the dead units, if anything did.
    """

    changes: Changes | None
    keep_reasons: KeepReasons
    failure: str | None


def try_shrinking(model: nn.Module, layers: list[Layer], check: OutputCheck) -> Trial:
    """Return the first attempt that passes the check, which drops the most. The model stays as it is."""
    first_failure = None
    for attempt in _ATTEMPTS:
        # The constants that are folded come from this pass, so it needs full precision too.
        with without_tf32, without_cudnn:
            plan = Plan(*trace_units(model, layers, [check.run], *attempt))
        changes = with_sizes(model, plan.tensors())
        if (failure := check.failure(changes)) is None:
            return Trial(changes, plan.keep_reasons(layers), first_failure)
        first_failure = first_failure or failure
    return Trial(None, {}, first_failure)


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    """Whether two tensors agree to half their digits. Summing in another order loses far fewer."""
    if actual.shape != expected.shape or not (expected.is_floating_point() and expected.numel()):
        return torch.equal(actual, expected)
    scale = float(expected.nan_to_num(0, 0, 0).abs().max())
    eps = max(torch.finfo(dtype).eps for dtype in (expected.dtype, autocast_dtype(expected.device.type)) if dtype)
    return torch.allclose(actual, expected, 0, eps**0.5 * scale, equal_nan=True)
