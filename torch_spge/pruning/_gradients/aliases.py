"""Taking gradients through a model without touching its parameters' `grad`, `requires_grad` or hooks."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from ..._core import private
from ..._core.precision import clear_autocast_cache, without_cudnn


@contextmanager
def differentiable(model: nn.Module, trained: Collection[Tensor] = ()) -> Iterator[list[Tensor]]:
    """Turn gradients on, and yield aliases of the `trained` parameters. No other parameter requires a gradient.

    An alias is a new parameter that shares the original's memory, and replaces it in the model inside this context.
    """
    wanted = set(trained)
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.callback(clear_autocast_cache)
        clear_autocast_cache()  # Autocast's copies were made without gradients.
        replaced = (p for p in model.parameters() if p in wanted or (p.requires_grad and not p.is_meta))
        aliases: dict[Tensor, nn.Parameter] = {p: nn.Parameter(p.detach(), requires_grad=p in wanted) for p in replaced}
        for module in model.modules():
            slots = private.parameter_slots(module)
            for name, param in list(slots.items()):
                if param is not None and param in aliases:
                    stack.callback(slots.__setitem__, name, param)
                    slots[name] = aliases[param]
            if isinstance(module, nn.parallel.DistributedDataParallel):
                stack.enter_context(module.no_sync())
            if isinstance(module, nn.RNNBase):  # In eval mode, cuDNN has no backward pass for a recurrent layer.
                stack.enter_context(without_cudnn)
        yield [aliases[param] for param in trained]
