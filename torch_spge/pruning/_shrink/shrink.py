"""`shrink`: trace, plan, and check the plan on the example before it stands."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import sharding
from ..._core.precision import autocast_dtype, without_cudnn, without_tf32
from ..._core.wording import by_reason
from .._calibration.batches import as_calls
from .._layers.find import Layer, take_inventory
from .._operations import inference, tensors_within
from .flow import Tracer
from .plan import CARRIER, Changes, Obstacles, Plan
from .stand_ins import ChainOutputs, run_chain
from .units import Part, Units, find_parts


def shrink(model: nn.Module, example: Any = None) -> nn.Module:
    """Drop a model's dead units in place, and return it. Its eval-mode outputs stay the same.

    A unit is dead if its output is constant, as when its row is zero, or if no layer reads it. Constants move into the
    layers that read them. Units that an addition ties go only if they are dead on every branch. Dead units that must
    stay, such as those before a layer norm, get a warning, or without an example a ValueError. After any error the
    model is as it was.

    Args:
        model: Any module.
        example: One batch, as `prune_model` takes it. The units are followed through it, and its outputs are checked.
            Only an `nn.Sequential` can do without.

    Example:
        >>> model = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2))
        >>> model[0].weight.data[1] = 0
        >>> shrink(model)[0]
        Linear(in_features=4, out_features=2, bias=True)
    """
    sharding.reshard(model)
    layers = take_inventory(model).layers
    if example is None and type(model).forward is not nn.Sequential.forward:
        raise ValueError(f"shrink needs an example to follow the units of a {type(model).__name__}; pass one batch")
    for name, module in model.named_modules():
        if isinstance(module, torch.jit.ScriptModule):
            raise ValueError(
                f"shrink cannot follow units through {name!r}, which is a TorchScript module; shrink the model "
                "before torch.jit.script or trace"
            )
    for name, param in model.named_parameters():
        if sharding.is_sharded(param) or param.is_meta:
            raise ValueError(f"shrink cannot resize {name}, which is sharded or offloaded; load the model whole")
    run = partial(run_chain, model) if example is None else partial(as_calls(model, [example])[0].run, model)
    with inference(model), without_tf32, without_cudnn:  # Their rounding would fail the check of the outputs.
        expected = tensors_within(run())
        if example is not None and not any(output.isfinite().any() for output in expected):
            raise ValueError("shrink found no finite value in the outputs on example; pass a batch of typical inputs")
        for trusts_sizes in (True, False):
            changes, obstacles = _planned(model, layers, run, trusts_sizes)
            if example is None and obstacles and (set(obstacles.values()) != {CARRIER} or not changes):
                raise ValueError(
                    f"shrink cannot drop dead units of:{by_reason(obstacles)}\nPass an example to drop any others"
                )
            if (failure := _commit_if_same(changes, run, expected)) is None:
                break
        else:
            raise ValueError(
                f"shrink left the model as it was, since without its dead units {failure}; its code may fix a size or "
                "draw random numbers, so shrink a part of it, or use to_sparse"
            )
    if obstacles:
        warnings.warn(f"shrink keeps dead units of:{by_reason(obstacles)}", stacklevel=2)
    return model


def _planned(
    model: nn.Module, layers: list[Layer], run: Callable[[], Any], trusts_sizes: bool
) -> tuple[Changes, Obstacles]:
    """Return the changes, and what keeps dead units in the model."""
    units = Units()
    parts = find_parts(model, layers, units)
    with Tracer(units, parts, trusts_sizes) as tracer:
        outputs = run()
    if isinstance(outputs, ChainOutputs):
        untried = [list(module.parameters()) for module in outputs.failed]
        tracer.pin([outputs.stranded, untried], "a module there takes no made-up input")
    tracer.pin(outputs)
    tracer.pin_kept()
    _pin_around_unreached(units, parts, tracer.reached)
    plan = Plan(units, parts)
    return plan.changes(), plan.obstacles(layers)


def _pin_around_unreached(units: Units, parts: list[Part], reached: set[Part]) -> None:
    """Pin the parts that the pass left out, and by their width the layers that they may read in another."""
    own_widths = set()
    for part in (part for part in parts if part not in reached):
        obstacle = f"the example never reaches {part.name}"
        units.pin(torch.cat([part.inputs, part.outputs]), obstacle)
        if len(part.inputs) not in own_widths:
            for producer in (other for other in reached if len(other.outputs) == len(part.inputs)):
                units.pin(producer.outputs, f"{obstacle}, which may read them")
        own_widths.add(len(part.outputs))


def _commit_if_same(changes: Changes, run: Callable[[], Any], expected: list[Tensor]) -> str | None:
    """Make the changes if the outputs stay the same. Otherwise return what went wrong."""
    if not changes:
        return None
    before, is_same = {key: getattr(*key) for key in changes}, False
    try:
        _set(changes)
        outputs = tensors_within(run())
        is_same = len(outputs) == len(expected) and all(map(_is_close, outputs, expected))
    except Exception as error:
        return f"it fails on the example ({error})"
    finally:
        if not is_same:
            _set(before)
    return None if is_same else "its outputs on the example change"


def _set(changes: Changes) -> None:
    for (module, name), value in changes.items():
        setattr(module, name, value)


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    """Whether they agree to half their digits. Sums in another order lose far fewer."""
    if actual.shape != expected.shape or not (expected.is_floating_point() and expected.numel()):
        return torch.equal(actual, expected)
    scale = float(expected.nan_to_num(0, 0, 0).abs().max())
    eps = max(torch.finfo(dtype).eps for dtype in (expected.dtype, autocast_dtype(expected.device.type)) if dtype)
    return torch.allclose(actual, expected, 0, eps**0.5 * scale, equal_nan=True)
