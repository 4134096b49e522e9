"""The private parts of torch that no public API replaces.

Each is looked up when it is called, so a rename in torch breaks only the call that needs it, and never the import.
"""

import sys
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])


def eager(function: F) -> F:
    """Keep a function from `torch.compile`, which would compile it anew for each value of its counters.

    The public decorator imports the compiler with our package, which takes seconds, so it is only the fallback.
    """
    return cast(F, getattr(torch, "_disable_dynamo", torch.compiler.disable)(function))


def version(tensor: Tensor) -> int:
    """Return the number of writes in place that autograd has counted."""
    return tensor._version


def foreach_copy_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy many tensors in one launch."""
    torch._foreach_copy_(list(targets), list(sources))


def foreach_norm(tensors: Sequence[Tensor], order: float = 2) -> Sequence[Tensor]:
    """Return the norms of many tensors in one launch."""
    return torch._foreach_norm(list(tensors), order)


def foreach_max(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """Return the maxima of many tensors in one launch."""
    return torch._foreach_max(list(tensors))


def fused_adamw_(
    params: Sequence[Tensor],
    gradients: Sequence[Tensor],
    means: Sequence[Tensor],
    squares: Sequence[Tensor],
    beta1: Any,
    beta2: Any,
    eps: Any,
    lr: Any = 1.0,
    decay: float = 0.0,
) -> None:
    """Take AdamW's step in one pass, so late in a run that no bias is left to correct. `decay` includes the rate."""
    steps = [means[0].new_full((), 1e30, dtype=torch.float32)] * len(means)
    options: Any = {"lr": lr, "beta1": beta1, "beta2": beta2, "eps": eps, "weight_decay": decay / lr}
    lists = map(list, (params, gradients, means, squares, (), steps))
    torch._fused_adamw_(*lists, **options, amsgrad=False, maximize=False)  # type: ignore[call-overload]


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Return many tensors as one flat one, without a Python call for each."""
    return torch._utils._flatten_dense_tensors(tensors)


def unflatten(flat: Tensor, likes: Sequence[Tensor]) -> Sequence[Tensor]:
    """Return views of a flat tensor in the shapes of these, without a Python call for each."""
    return torch._utils._unflatten_dense_tensors(flat, likes)


def view_base(tensor: Tensor) -> Tensor | None:
    """Return the tensor that this one is a view of."""
    return tensor._base


def plain_tensor_operations() -> AbstractContextManager[Any]:
    """Return a context in which a tensor subclass's `__torch_function__` is not called."""
    return torch._C.DisableTorchFunctionSubclass()


def weak_tensor_dictionary(entries: Mapping[Any, Any] | None = None) -> MutableMapping[Any, Any]:
    """Return a dictionary that compares its keys by identity, and does not keep them alive."""
    from torch.utils.weak import WeakIdKeyDictionary

    return WeakIdKeyDictionary(entries)


def pytree() -> ModuleType:
    """Return torch's functions on nested containers, with which other libraries register their own containers."""
    from torch.utils import _pytree

    return _pytree


def parameter_slots(module: nn.Module) -> dict[str, Any]:
    """Return the module's own table of parameters. Writing to it calls no hook, and keeps their order."""
    return module._parameters


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether anything runs before or after the module's `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def without_hooks(state: dict[str, Any]) -> dict[str, Any]:
    """Return a module's attributes without its hooks, its compiled code, and the state that FSDP2 keeps in it."""
    empty = {key: value for key, value in vars(nn.Module()).items() if "hook" in key}
    return {key: value for key, value in state.items() if not key.startswith(("_compiled_call", "__"))} | empty


def weight_hooks(module: nn.Module) -> dict[str, tuple[str, Any]]:
    """Return the kind and the object of each of torch's hooks that computes a weight, by the weight's name."""
    from torch.nn.utils.prune import BasePruningMethod
    from torch.nn.utils.spectral_norm import SpectralNorm
    from torch.nn.utils.weight_norm import WeightNorm

    hooks: dict[str, tuple[str, Any]] = {}
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, BasePruningMethod):
            hooks[hook._tensor_name] = "mask", hook
        elif isinstance(hook, WeightNorm | SpectralNorm):
            hooks[hook.name] = "weight_norm" if isinstance(hook, WeightNorm) else "spectral_norm", hook
    return hooks


def is_weight_norm(parametrization: nn.Module) -> bool:
    """Whether `parametrizations.weight_norm` made this parametrization."""
    return type(parametrization).__name__ == "_WeightNorm"


def is_batch_or_instance_norm(module: nn.Module) -> bool:
    """Whether it is a batch or instance norm, which treat each unit alone. Libraries subclass their private base."""
    return isinstance(module, nn.modules.batchnorm._NormBase)


def compiled_original(module: nn.Module) -> nn.Module | None:
    """Return the module that `torch.compile` has wrapped in this one, if it is such a wrapper."""
    return dict(module.named_children()).get("_orig_mod")


def is_compiler_loaded() -> bool:
    """Whether anything can have been compiled. The compiler is slow to import, so this does not import it."""
    return "torch._dynamo" in sys.modules


def any_number_of_compilations() -> AbstractContextManager[Any]:
    """Return a context in which a function is compiled for each kind of arguments. By default it is for only eight."""
    return torch._dynamo.config.patch(recompile_limit=torch._dynamo.config.accumulated_recompile_limit)


def inner_schedulers(scheduler: Any) -> Sequence[Any]:
    """Return the schedulers that a `SequentialLR` or `ChainedScheduler` holds."""
    return getattr(scheduler, "_schedulers", ())


def fp32_precision(backend: str, operation: str) -> str:
    """Return an entry of torch's table of float32 precisions."""
    return torch._C._get_fp32_precision_getter(backend, operation)


def set_fp32_precision(backend: str, operation: str, precision: str) -> None:
    """Set an entry of that table. ("mkldnn", "all") has no public setter."""
    torch._C._set_fp32_precision_setter(backend, operation, precision)


def extension_path() -> str:
    """Return the file of torch's extension module."""
    return torch._C.__file__


def write_hparams(writer: Any, settings: dict[str, Any]) -> None:
    """Write hparams into a `SummaryWriter`'s own run. `add_hparams` would open a second run in a subfolder."""
    from torch.utils.tensorboard.summary import hparams

    # Without the first summary, TensorBoard makes its table from all runs. With it, one run's columns would be those
    # of all.
    _, start, end = hparams(settings, {})
    for summary in (start, end):
        writer._get_file_writer().add_summary(summary)
