"""`shrink`: trace the units, plan which to drop, and check the plan on the example before it is applied."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from torch import nn

from ..._core import sharding
from ..._core.messages import by_reason
from .._calibration.batches import as_calls
from .._layers.find import take_inventory
from .._operations import inference, refuse_exported
from .changes import commit
from .config import config_changes
from .dummy_inputs import run_on_dummy_inputs
from .plan import KEPT_FOR_PADDING
from .verify import FAILURE_HINT, OutputCheck, refuse_unresizable, try_shrinking


def shrink(model: nn.Module, example: Any = None) -> nn.Module:
    """Drop a model's dead units and heads in place, and return it. Its eval-mode outputs stay the same.

    A unit is dead if its output is constant, as when its row is zero, or if no layer reads it. Constants move into the
    layers that read them. Units that an addition couples go only if they are dead on every branch. Dead units that must
    stay, such as those before a layer norm, get a warning, or without an example a ValueError. After any error the
    model is as it was.

    A Hugging Face config gets the new widths, in place, if it can hold them all. Otherwise it stays as it was, and a
    warning points to `load_shrunk`.

    Models that were built from one config object share it, so give each a copy. Most configs hold one MLP width for all
    blocks, and Llama's also a number of heads that divides the model's width. Shrink before you script or export.

    Args:
        model: Any module.
        example: One batch, as `prune_model` takes it. It must take every branch, with every optional input, that you
            will use. The units are followed through it, and its outputs are checked. Only an `nn.Sequential` can do
            without, and is then checked on random inputs.

    What stays and what goes:
        - Dead units stay where they go through a layer or group norm, a live head, a grouped convolution that is not
          depthwise, a recurrent layer, fused experts or an unknown operation.
        - Under zero padding, or beside a number that may vary such as a length, a constant cannot move into a bias. One
          constant channel then stays for all. `pattern="rows"` avoids that.
        - A gated unit goes if either factor is zero. Batch norms, and norms that are written by hand, lose their
          entries.

    Example:
        >>> model = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2))
        >>> model[0].weight.data[1] = 0
        >>> shrink(model)[0]
        Linear(in_features=4, out_features=2, bias=True)
    """
    sharding.reshard(model)
    layers = take_inventory(model).layers
    refuse_exported(model, "shrink")
    if example is None and type(model).forward is not nn.Sequential.forward:
        raise ValueError(f"shrink needs an example to follow the units of a {type(model).__name__}; pass one batch")
    if isinstance(example, Iterator) or hasattr(example, "batch_sampler"):
        raise ValueError(f"example must be one batch, got a {type(example).__name__}; pass next(iter(batches))")
    refuse_unresizable(model, "shrink")
    run = partial(run_on_dummy_inputs, model) if example is None else partial(as_calls(model, [example])[0].run, model)
    with inference(model):
        check = OutputCheck(run)
        if example is not None and not any(output.isfinite().any() for output in check.expected):
            raise ValueError("shrink found no finite value in the outputs on example; pass a batch of typical inputs")
        trial = try_shrinking(model, layers, check)
        if trial.changes is None:
            raise ValueError(
                f"shrink left the model as it was, since without its dead units {trial.failure}. {FAILURE_HINT}. "
                "Mend that, shrink a part of it, or use to_sparse"
            )
        if (
            example is None
            and trial.keep_reasons
            and (set(trial.keep_reasons.values()) != {KEPT_FOR_PADDING} or not trial.changes)
        ):
            raise ValueError(
                f"shrink cannot drop dead units of:{by_reason(trial.keep_reasons)}\nPass an example to drop any others"
            )
        edits, messages = config_changes(model, trial.changes, check)
    # The warnings come first, so that one which is turned into an error finds the model as it was.
    if trial.keep_reasons:
        hint = f"\nWithout all of them {trial.failure}. {FAILURE_HINT}" if trial.failure else ""
        warnings.warn(f"shrink keeps dead units of:{by_reason(trial.keep_reasons)}{hint}", stacklevel=2)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    commit(trial.changes | edits)
    return model
