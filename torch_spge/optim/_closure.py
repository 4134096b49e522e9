"""Calling a closure many times in one step, and refusing one that cannot be called so."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._core import checks, sharding
from .._core.devices import to_device, widest_float
from .._core.precision import clear_autocast_cache
from ._batch import wide
from ._groups import gradients

Closure = Callable[[], Any]
Point = dict[Tensor, Tensor]  # A tensor for each parameter, such as its value or its gradient.


class Evaluation(NamedTuple):
    """What a closure returned, that as a scalar tensor, and the gradient of each parameter that it reached."""

    returned: Any
    value: Tensor
    gradient: Point


def evaluate(closure: Closure, params: Sequence[Tensor]) -> Evaluation:
    """Call the closure at the parameters' present values."""
    for param in params:
        param.grad = None
    with torch.enable_grad():
        returned = closure()
    if returned is None:
        raise ValueError(f"closure {_name(closure)} returned None; a line search needs it to return the loss's value")
    reached = [param for param in params if param.grad is not None]
    if not reached:
        raise no_gradients(closure)
    copies = [gradient.clone() for gradient in gradients(reached)]  # DDP may write the next ones to the same memory.
    return Evaluation(returned, as_scalar(returned, params[0]), dict(zip(reached, copies, strict=True)))


def as_scalar(value: Tensor | float, param: Tensor) -> Tensor:
    """Return a loss's value as a tensor that can be read together with those of a parameter."""
    if isinstance(value, Tensor):
        if value.numel() != 1:
            raise ValueError(f"value must be one number, got shape {tuple(value.shape)}; pass the reduced loss")
        return sharding.full_tensor(value.detach()).reshape(()).to(torch.promote_types(value.dtype, wide(param.dtype)))
    is_nan = value != value  # That is a run that diverged, which the caller reports.
    number = math.nan if is_nan else checks.number("value", value, -math.inf, math.inf, "[]")
    return torch.full((), number, dtype=torch.float64 if param.is_cpu else wide(param.dtype), device=param.device)


def read_together(values: Iterable[Tensor], process_group: Any) -> list[float]:
    """Return the entries of some scalars and vectors, averaged over the ranks, with one wait for the device."""
    values = list(values)
    dtype = widest_float(values[0])
    joined = torch.cat([to_device(value, values[0].device).reshape(-1).to(dtype) for value in values])
    return sharding.mean_over_ranks([joined], process_group)[0].cpu().tolist()


def copy_of(params: Iterable[Tensor]) -> Point:
    """Return the parameters' values."""
    return {param: param.detach().clone() for param in params}


def assign(point: Point) -> None:
    """Write values into their parameters."""
    with torch.no_grad():
        for param, value in point.items():
            param.copy_(value)
    clear_autocast_cache()


@contextmanager
def restoring(params: Sequence[Tensor], always: bool = False) -> Iterator[Point]:
    """Yield the parameters' values. Put them and their gradients back after an error, or `always`."""
    values, grads, is_due = copy_of(params), [param.grad for param in params], True
    try:
        yield values
        is_due = always
    finally:
        if is_due:
            assign(values)
            for param, grad in zip(params, grads, strict=True):
                param.grad = grad


def checked_start(closure: Closure, params: Sequence[Tensor], loss: nn.Module | None, process_group: Any) -> Evaluation:
    """Evaluate a closure twice, and refuse it unless a line search can work with it. It must call `loss`, if given."""
    called: list[nn.Module] = []
    with ExitStack() as hooks:
        if loss is not None:
            hooks.enter_context(loss.register_forward_pre_hook(lambda module, _: called.append(module)))
        if process_group is None and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            hooks.enter_context(nn.modules.module.register_module_forward_pre_hook(_refuse_ddp))
        first = evaluate(closure, params)
    if loss is not None and not called:
        raise never_calls(closure, loss)
    value, faults = read_together([first.value, count_non_finite(first.gradient)], process_group)
    if faults or not math.isfinite(value):
        raise not_finite(closure, value)
    second = evaluate(closure, params)
    pairs = [(first.value, second.value)]
    pairs += [(own, second.gradient.get(param, -own)) for param, own in first.gradient.items()]
    require_repeated(closure, pairs, process_group)
    return second


def count_non_finite(point: Point) -> Tensor:
    """Return the number of entries that are NaN or infinite."""
    return total(own.isfinite().logical_not_().sum() for own in point.values())


def total(values: Iterable[Tensor]) -> Tensor:
    """Return the sum of tensors of one shape, on the device of the first."""
    first, *others = values
    return sum((to_device(other, first.device) for other in others), first)


def require_repeated(closure: Closure, pairs: Sequence[tuple[Tensor, Tensor]], process_group: Any) -> None:
    """Refuse a closure if what two calls gave differs by more than the rounding of a GPU's unordered sums."""
    if read_together([total(_differs(*pair) for pair in pairs)], process_group)[0]:
        raise not_repeatable(closure)


def _differs(first: Tensor, second: Tensor) -> Tensor:
    """Return 1 if two tensors differ in the first half of their digits, and otherwise 0."""
    return ((first - second).abs().max() > torch.finfo(first.dtype).eps ** 0.5 * first.abs().max()).float()


def no_gradients(closure: Closure) -> ValueError:
    return ValueError(f"closure {_name(closure)} left no gradients; call backward() on the loss inside it")


def not_finite(closure: Closure, value: float) -> ValueError:
    what = "a gradient that is NaN or infinite" if math.isfinite(value) else f"the value {value}"
    return ValueError(
        f"closure {_name(closure)} gave {what} where the step starts; check the data and the parameters for NaN, "
        "and the targets against the loss"
    )


def not_repeatable(closure: Closure) -> ValueError:
    return ValueError(
        f"closure {_name(closure)} is not repeatable: it gave two results at the same parameters, as with dropout or "
        "mini-batches. Call model.eval() and use all rows, in one order; for mini-batches, give SPGE a number for lr "
        "and average=0.99, or use AdaSPGE"
    )


def disagrees(closure: Closure) -> ValueError:
    return ValueError(
        f"closure {_name(closure)} returns a value that its gradients do not belong to; return the very value that "
        "backward() was called on, and do not scale or clip the gradients"
    )


def never_calls(closure: Closure, loss: nn.Module) -> ValueError:
    return ValueError(
        f"closure {_name(closure)} never calls the scheduler's loss, {loss!r}; call that same object as "
        "loss(prediction, target), in that order and outside of torch.compile, and then backward() on the result"
    )


def _refuse_ddp(module: nn.Module, _: Any) -> None:
    if isinstance(module, nn.parallel.DistributedDataParallel):
        raise ValueError(
            "under DDP, lr=None needs the ranks to agree on each step, got process_group=None; give the scheduler the "
            "process_group, or give SPGE a number for lr"
        )


def _name(closure: Closure) -> str:
    return repr(getattr(closure, "__name__", closure))
