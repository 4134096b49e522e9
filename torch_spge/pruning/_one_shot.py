"""Pruning a whole pretrained model, layer by layer."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import nn

from .._core import checks, sharding
from .._core.progress import checked_progress, progress_bar
from .._core.recorder import Recorder, checked_recorder
from ._calibration.batches import as_calls
from ._calibration.grams import Gram
from ._calibration.walk import visit_layers
from ._gradients.outputs import StandardisedOutputs
from ._layers.find import Layer, take_inventory
from ._operations import inference, refuse_exported
from ._recover import Recovery
from ._shares import UNIT_PATTERNS, Sparsity, checked_sparsity
from ._structured.pruner import StructuredPruner
from ._unstructured import UnstructuredPruner


def prune_model(
    model: nn.Module,
    batches: Iterable[Any],
    sparsity: Sparsity,
    *,
    pattern: str | None = None,
    exclude: Iterable[str] = (),
    recover: int = 0,
    sensitivity: bool = True,
    logger: Recorder | None = None,
    progress: bool | None = None,
) -> nn.Module:
    """Prune each layer in place so that the model's outputs change least, and return the model. Zeros stay zero.

    It warns, with names and causes, of the layers that it leaves dense, of experts that got few tokens, and where
    `sensitivity` or `recover` can get no gradients. Neither needs labels, or touches `grad` or `requires_grad`.

    Bad arguments, and batches that give non-finite activations, are refused before any weight changes. After a later
    error or Ctrl-C, the layers finished so far are pruned, the others are untouched, and a recovery is undone. No hook
    is left, and the mode is as it was. Calling again goes on from there.

    Args:
        model: Any module. Its layers are those that `param_groups` finds, and those under weight norm or torch's masks.
        batches: Typical inputs: tensors, tuples or dicts, from any iterable. They are read once, kept, and moved to the
            model's device.
        sparsity: The share of zeros in each layer, and in each expert, or that of its units or heads. Or a mapping from
            names or patterns, as in `exclude`, to shares. The narrowest key that names a layer counts, and what none
            names stays as it is. Keys that overlap only in part may differ only if a third names what they have in
            common, and a key that leaves nothing to prune is refused. Under "N:M" each share is the pattern's or 0. A
            layer's own zeros stay, so it may end above its share.
        pattern: None for single weights, "N:M" to keep N of each M inputs, "rows" for whole hidden units and channels,
            or "heads" for attention heads. After the last two, `shrink` makes the model smaller. They leave layers that
            have no such units alone, warn of units that cannot go, and refuse a model that has none that can.
        exclude: Names of modules or parameters to leave as they are, in full or as patterns such as "*.attn.*". A unit
            stays if a layer that produces or consumes it is excluded, or has a share of 0. Either's name gives it a
            share.
        recover: The number of passes over the batches that then train the pruned layers and the norms, with the zeros
            held, to give the outputs that the model gave before. If that error has not fallen, it retries at a quarter
            of the rate, and failing that undoes the training. It trains frozen layers and biases too, but nothing that
            is excluded or offloaded, and no embedding, router, adapter or running statistic.
        sensitivity: Whether a layer's outputs that matter more to the model count more. It costs a backward pass over
            the batches. Under "N:M" all outputs keep as many, so it is not used. The gates of a recurrent layer count
            alike. Where no finite gradient reaches a layer, or the backward pass fails or runs out of memory, it warns
            and does without.
        logger: A `TensorBoardLogger`, to record each layer's error and sparsity, and the error during recovery.
        progress: Whether to show a bar. None shows one on a terminal once the work is slow.

    Reading a batch:
        - A model that runs on a whole list, tuple or dict gets it whole. Otherwise a tuple's items go in order. Those
          beyond the model's arguments are left out, and so, with a warning, is one that cannot be the `attention_mask`
          on which it lands. One on another optional mask, or on a transformer's other optional inputs, is passed, with
          a warning.
        - Padding is left out by a two-dimensional `attention_mask` or `src_key_padding_mask`, and for a decoder by
          `decoder_attention_mask`, `tgt_key_padding_mask`, or else `labels` of -100. A mask that the model makes for
          itself is not seen, and convolutions see the padding.
        - A layer stays dense if no batch reaches it, or if its weight goes only into an unknown operation, such as a
          custom kernel. One that shifts its weight before the product gets zeros in the stored weight alone. An expert
          is fitted on the tokens that it is given, which are all of them if a mixture runs every expert and weights
          them afterwards.
        - `sensitivity` and `recover` go by all the floating tensors that the model returns, each feature over its
          deviation. Losses, caches and attention maps count only if there is nothing else. If a language model's output
          layer stays dense, its input counts in place of the logits. For another choice, wrap the model. Both use
          private generators with a fixed seed, and work under `no_grad` or `inference_mode`, on a model made outside
          the latter.

    Units and heads:
        - The share is met to the nearest unit. For both patterns, call it twice.
        - With grouped queries each group loses as many heads, or whole groups go. It warns if that cannot give the
          share.
        - Units stay where `shrink` must keep them, and where the code has a width written in. For `view(-1, 400)` write
          `flatten(1)`, and for `view(B, T, n_head, C // n_head)` write `view(B, T, n_head, -1)`.
        - `nn.MultiheadAttention`, T5, BLOOM and Phi-3 are among those that keep their heads.

    Time and memory:
        - The children of a `ModuleList`, `ModuleDict` or `Sequential` run one at a time, so time grows in proportion to
          depth. A layer outside them, a decision on values between them, and a block that reads activations from an
          attribute each cost a pass from the model's start.
        - It holds one block's inputs for all batches, and one layer's solve: over 20 bytes times the square of its
          inputs. A layer for which those are not free is refused at the start. Experts hold `4 * experts * inputs**2`
          bytes.
        - In float32, `sensitivity` holds about `58 * tokens * blocks * width` bytes for one sequence, and `recover` 84
          in place of 58. That needs batches that can be split along their first axis: otherwise pass small ones. For
          whole units, `sensitivity` adds a square matrix of the width for each block. An offloaded model stays on the
          device through a backward pass, so give it `sensitivity=False`.
        - `recover` keeps the nonzeros and the dense outputs on the host. After an interruption the latter are lost, so
          reload the model to recover it.

    Example:
        >>> import torch
        >>> model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 2))
        >>> int(prune_model(model, [torch.randn(64, 8)], 0.75)[0].weight.count_nonzero())
        32
    """
    sparsity, removes_units = checked_sparsity(sparsity, pattern), pattern in UNIT_PATTERNS
    recover, logger = checks.integer("recover, a number of passes,", recover), checked_recorder(logger)
    uses_sensitivity = checks.choice("sensitivity", sensitivity, (True, False)) and (pattern is None or removes_units)
    checked_progress(progress)
    sharding.reshard(model)
    # A generator is stored, since `exclude` is read more than once.
    exclude = exclude if isinstance(exclude, str) else tuple(exclude)
    inventory = take_inventory(model, exclude)
    refuse_exported(model, "prune_model")
    pruner: StructuredPruner | UnstructuredPruner
    pruner = (StructuredPruner if removes_units else UnstructuredPruner)(
        model, inventory, sparsity, pattern, exclude, logger
    )
    mixtures = {mixture.module for mixture in inventory.mixtures}
    calls = as_calls(model, batches, mixtures) if pruner.layers or removes_units else []
    if logger is not None:
        settings = {"sparsity": sparsity, "pattern": pattern, "recover": recover, "sensitivity": sensitivity}
        logger.describe(settings | {"batches": len(calls)})

    def prune(layer: Layer, gram: Gram) -> None:
        pruner.prune(layer, gram)
        if bar is not None:
            bar.update()

    with inference(model):
        try:
            trace = pruner.prepare(calls)
        except (RuntimeError, TypeError) as error:
            error.add_note(
                "prune_model changed nothing. Check that the model runs on a batch: a tuple's items go to it in order, "
                "so leave targets out, or pass a dict"
            )
            raise
        with progress_bar(progress, "prune", " layers", len(pruner.layers)) as bar:
            outputs = (
                StandardisedOutputs(model, calls, trace) if trace.blocks and (uses_sensitivity or recover) else None
            )
            if outputs and uses_sensitivity:
                pruner.measure_sensitivity(outputs)
            recovery = Recovery(outputs) if outputs and recover else None
            visited = visit_layers(model, calls, trace, prune, pruner.new_gram)
            for layer in pruner.layers:
                if layer.expert_key is not None and layer not in visited and not trace.is_read_outside_products(layer):
                    prune(layer, pruner.new_gram(layer, layer.storage.read().device))
        if recovery is not None:
            recovery.run(pruner.changed, pruner.excluded_ids, recover, logger, progress)
    for message in pruner.messages(trace):
        warnings.warn(message, stacklevel=2)
    return model
