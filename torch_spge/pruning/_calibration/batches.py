"""Turning batches (tensors, tuples or dicts) into the arguments of a model's `forward`."""

import inspect
import warnings
from collections.abc import Collection, Mapping
from inspect import Parameter
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import private
from .._operations import inference, tensors_in, unwrapped
from .calls import Call
from .padding import Padding

# The arguments that go to a decoder begin with one of these.
_TARGET_PREFIXES = "decoder_", "dec_", "tgt", "trg", "target"
_IGNORED_LABEL = -100  # The collators of transformers pad labels with this value.


def as_calls(model: nn.Module, batches: Any, mixtures: Collection[nn.Module] = ()) -> list[Call]:
    """Read the batches once, and return a call for each, without what `forward` does not accept, such as labels."""
    if isinstance(batches, Tensor | Mapping) or not (hasattr(batches, "__iter__") or hasattr(batches, "__getitem__")):
        raise ValueError(f"batches must be an iterable of batches, got a {type(batches).__name__}; wrap one as [batch]")
    binder = _BatchBinder(model, mixtures)
    calls = [binder.as_call(batch) for batch in batches]
    if not calls:
        raise ValueError("batches is empty; pass at least one batch of typical inputs (a generator can be read once)")
    for guess in binder.guesses:
        warnings.warn(f"{guess}. To be sure, pass each batch as a dict of the model's arguments", stacklevel=3)
    return calls


class _BatchBinder:
    """Binds batches to the arguments of one model's `forward`.

    Attributes:
        guesses: A warning for each thing that it had to guess, as an ordered set.
    """

    def __init__(self, model: nn.Module, mixtures: Collection[nn.Module]) -> None:
        self.guesses: dict[str, None] = {}
        self._accepted = inspect.signature(unwrapped(model).forward).parameters
        self._device = next((param.device for param in model.parameters() if not param.is_meta), torch.device("cpu"))
        self._model, self._mixtures = model, mixtures
        # For each type and length of batch, this says whether the model takes it as one argument.
        self._is_whole: dict[tuple[type, int], bool] = {}
        modules = list(model.modules())
        self._has_sequence_first = any(getattr(module, "batch_first", True) is False for module in modules)
        self._decodes_labels = any(getattr(getattr(m, "config", None), "is_encoder_decoder", False) for m in modules)

    def as_call(self, batch: Any) -> Call:
        if not isinstance(batch, Mapping | tuple | list):
            return self._call((batch,), {}, batch)
        if (kind := (type(batch), len(batch))) not in self._is_whole:
            self._is_whole[kind] = self._takes_whole(batch)
        return self._call(*(((batch,), {}) if self._is_whole[kind] else self._arguments(batch)), batch)

    def _takes_whole(self, batch: Any) -> bool:
        """Whether the model takes a container as one argument. Only running it tells, and a wrong call fails early."""
        if (on_whole := self._outputs(self._call((batch,), {}, batch))) is None:
            return False
        guesses = dict(self.guesses)
        on_items, self.guesses = self._outputs(self._call(*self._arguments(batch), batch)), guesses
        if on_items is None:
            return True
        is_same = len(on_whole) == len(on_items) and all(map(torch.equal, on_whole, on_items))
        if is_same or isinstance(batch, Mapping):
            return False
        if batch and isinstance(batch[0], Tensor):
            kind, how = type(batch).__name__, "whole, as one argument" if len(batch) > 1 else "as its one item"
            self.guesses[f"the model runs on a {kind} and on its items alike, and gets each batch {how}"] = None
        return len(batch) > 1

    def _outputs(self, call: Call) -> list[Tensor] | None:
        try:
            with inference(self._model):
                return list(tensors_in(call.run(self._model)))
        except Exception:  # A model may refuse an argument in any way.
            return None

    def _call(self, args: tuple[Any, ...], kwargs: dict[str, Any], batch: Any) -> Call:
        args, kwargs = private.pytree().tree_map_only(Tensor, self._copy_to_device, (args, kwargs))
        named = _fields(batch) | (_fields(args[0]) if args else {})
        named |= dict(zip(self._accepted, args, strict=False)) | kwargs
        if "use_cache" in self._accepted and "use_cache" not in named:  # A cache of keys and values is only a cost.
            kwargs["use_cache"] = False
        leaves, structure = private.pytree().tree_flatten((args, kwargs))
        return Call(leaves, structure, self._padding(named))

    def _copy_to_device(self, tensor: Tensor) -> Tensor:
        # It is copied, since a generator may fill the same tensor again.
        return tensor.detach().to(self._device, copy=True)

    def _arguments(self, batch: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return the positional and the keyword arguments that a batch stands for."""
        kinds = [parameter.kind for parameter in self._accepted.values()]
        if isinstance(batch, Mapping):
            if Parameter.VAR_KEYWORD in kinds:
                return (), dict(batch)
            if known := {key: value for key, value in batch.items() if key in self._accepted}:
                return (), known
        if isinstance(batch, tuple | list):
            n_positional = kinds.count(Parameter.POSITIONAL_ONLY) + kinds.count(Parameter.POSITIONAL_OR_KEYWORD)
            return self._without_targets(
                tuple(batch if Parameter.VAR_POSITIONAL in kinds else batch[:n_positional])
            ), {}
        return (batch,), {}

    def _without_targets(self, items: tuple[Any, ...]) -> tuple[Any, ...]:
        """Cut a tuple before an item that cannot be the mask it would go in as, and note items that may be targets."""
        for index, (item, (name, parameter)) in enumerate(zip(items, self._accepted.items(), strict=False)):
            if not index or parameter.default is Parameter.empty or not isinstance(item, Tensor):
                continue
            if name == "attention_mask" and item.ndim <= 2:
                if not _could_be_mask(item, items[0]):
                    self.guesses[f"item {index} of a batch is no {name}, so it is taken for targets and left out"] = (
                        None
                    )
                    return items[:index]
                if _marks_padding(item):
                    continue
            if "mask" in name or "attention_mask" in self._accepted:
                self.guesses[f"item {index} of a batch goes in as {name}, which is wrong if it holds targets"] = None
        return items

    def _padding(self, named: dict[str, Any]) -> Padding:
        """Return the padding that a call's named arguments mark."""
        targets = [value for name, value in named.items() if str(name).startswith(_TARGET_PREFIXES)]
        source = _mask(named, "attention_mask", "src_key_padding_mask", "memory_key_padding_mask")
        target = _mask(named, "decoder_attention_mask", "tgt_key_padding_mask")
        labels = named.get("labels")
        # The model is a decoder alone, which is given the encoder's outputs.
        if named.get("encoder_hidden_states") is not None:
            source, target = _mask(named, "encoder_attention_mask"), source
            targets += [named.get("input_ids"), named.get("inputs_embeds")]
        elif self._decodes_labels and isinstance(labels, Tensor) and labels.ndim == 2:
            targets.append(labels)
            target = labels != _IGNORED_LABEL if target is None else target
        # Torch's transformers keep one layout throughout. Other models may swap the batch and token axes.
        is_uniform = not self._has_sequence_first or any(str(name).endswith("key_padding_mask") for name in named)
        sequence_first = self._has_sequence_first if is_uniform else None
        return Padding(source, target, list(tensors_in(targets)), sequence_first, self._mixtures)


def _fields(value: Any) -> dict[str, Any]:
    """Return the named entries of a mapping, a named tuple or a dataclass."""
    if isinstance(value, Mapping):
        return dict(value)
    names = getattr(value, "_fields", None) or getattr(value, "__dataclass_fields__", ())
    return {name: getattr(value, name, None) for name in names}


def _mask(named: dict[str, Any], *names: str) -> Tensor | None:
    """Return the first of these masks that is given, true at real tokens.

    The masks of transformers mark real tokens, while torch's mark the padding.
    """
    for name in names:
        mask = named.get(name)
        if isinstance(mask, Tensor) and mask.ndim == 2:
            return mask == 0 if "padding" in name else mask != 0
    return None


def _could_be_mask(item: Tensor, inputs: Any) -> bool:
    fits = item.ndim == 2 and (not isinstance(inputs, Tensor) or item.shape[1] in inputs.shape[1:])
    return fits and bool(((item == 0) | (item == 1)).all())


def _marks_padding(mask: Tensor) -> bool:
    """Whether each row is some ones, with any zeros all at one end. Labels of 0 and 1 rarely are."""
    steps = mask.int().diff()
    return bool(mask.any(1).all() and ((steps <= 0).all() or (steps >= 0).all()))
