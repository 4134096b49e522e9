"""Writing a shrunk model's widths into its Hugging Face config.

No table says what a field means. An edit is kept if the model that transformers builds from it, on the meta device, is
nearer to the shrunk one. The edits stand only if the two then agree in every shape, and the outputs stay the same.
"""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.messages import listed
from .changes import Changes, applied
from .sizes import head_ratios
from .trial import Check

_WIDTH = re.compile(r"intermediate|inner|mlp|ff|hidden_dim")  # In the name of a field that may hold an MLP's width.
_WAY_OUT = (
    "so from_pretrained will refuse a saved copy. Save model.state_dict() instead, and load it into a fresh model with "
    "pruning.load_shrunk"
)


class _Fields:
    """A config, which can be a key of `Changes` though it has no hash."""

    def __init__(self, config: Any) -> None:
        vars(self)["config"] = config

    def __getattr__(self, name: str) -> Any:
        return getattr(self.config, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.config, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.config, name)


def config_changes(model: nn.Module, changes: Changes, check: Check) -> tuple[Changes, list[str]]:
    """Return the edits that make the model's configs fit these changes, and a message for each config that cannot."""
    changed, holders = {module for module, _ in changes}, list(_pretrained_models(model))
    edits: Changes = {}
    messages = []
    for holder in (holder for holder in holders if not changed.isdisjoint(holder.modules())):
        own, misfits = _fitted(holder, changes)
        if not misfits and check.failure(changes | edits | own) is None:
            edits |= own
        else:
            widths = f"the new widths of {listed(misfits)}" if misfits else "the new widths"
            way_out = f"{_WAY_OUT}. Or exclude those layers when you prune" if misfits and own else _WAY_OUT
            messages.append(f"the config of {type(holder).__name__} cannot hold {widths}, {way_out}")
    is_saved_with_config = hasattr(model, "from_pretrained") or type(model).__module__.startswith("transformers.")
    if changes and not holders and is_saved_with_config:
        messages.append(f"shrink can write only the config of a whole model of transformers, {_WAY_OUT}")
    return edits, messages


def _pretrained_models(module: nn.Module) -> Iterator[Any]:
    """Yield the outermost models of transformers. They are known by name, without an import."""
    if any(kind.__name__ == "PreTrainedModel" for kind in type(module).__mro__):
        yield module
    else:
        for child in module.children():
            yield from _pretrained_models(child)


def _fitted(holder: Any, changes: Changes) -> tuple[Changes, list[str]]:
    """Return the edits that fit one model's config best, and the names of the modules that it then misdescribes."""
    candidates = list(_candidates(holder, changes))
    with applied(changes):
        wanted = _shapes(holder)
    if (original := _built(holder, {})) is None:
        return {}, [type(holder).__name__]

    def misfits(built: nn.Module) -> set[str]:
        """A module that only one of the two has, such as a pooler that was left out, is not for the config to mend."""
        shapes, modules = _shapes(built), dict(built.named_modules(remove_duplicate=False))
        return {name for name in wanted if shapes.get(name) != wanted[name] and name.rpartition(".")[0] in modules}

    edits: Changes = {}
    best, left = original, misfits(original)
    for candidate in candidates:
        if left and (built := _built(holder, edits | candidate)) and (own := misfits(built)) < left:
            edits, best, left = edits | candidate, built, own
    names = list(dict.fromkeys(name.rpartition(".")[0] for name in wanted if name in left))
    return edits | _derived(holder, original, best), names


def _candidates(holder: Any, changes: Changes) -> Iterator[Changes]:
    """Yield edits that scale a field as some of the model's tensors are scaled."""
    modules = set(holder.modules())
    tensors = {key: new for key, new in changes.items() if key[0] in modules and isinstance(new, Tensor)}
    shapes = [(old.shape, new.shape) for key, new in tensors.items() if (old := getattr(*key)) is not None]
    sizes = sorted({pair for old, new in shapes for pair in zip(old, new, strict=True) if pair[0] != pair[1]})
    for config in map(_Fields, _configs(holder.config)):
        for name, value in vars(config.config).items():
            if _WIDTH.search(name):
                values = (new if value is None else _scaled(value, Fraction(new, old)) for old, new in sizes)
                yield from ({(config, name): new} for new in dict.fromkeys(values) if new is not None)
        for ratios in dict.fromkeys(head_ratios(holder, tensors).values()):
            yield _fewer_heads(config, *ratios)


def _configs(config: Any) -> Iterator[Any]:
    yield config
    for value in vars(config).values():
        if hasattr(value, "to_json_string"):
            yield from _configs(value)


def _scaled(value: Any, ratio: Fraction) -> float | None:
    if type(value) not in (int, float):
        return None
    scaled = Fraction(value) * ratio
    return int(scaled) if type(value) is int and scaled.denominator == 1 else float(scaled)


def _fewer_heads(config: Any, queries: Fraction, keys: Fraction) -> Changes:
    """Each config answers to these names. A head's size must be written out, since it no longer follows from them."""
    heads, key_heads, width, size = (
        getattr(config, name, None)
        for name in ("num_attention_heads", "num_key_value_heads", "hidden_size", "head_dim")
    )
    if not (isinstance(heads, int) and isinstance(width, int)):
        return {}
    fields = {"num_attention_heads": int(heads * queries), "head_dim": size or width // heads}
    if isinstance(key_heads, int):
        fields["num_key_value_heads"] = int(key_heads * keys)
    return {(config, name): value for name, value in fields.items()}


def _built(holder: Any, edits: Changes) -> nn.Module | None:
    """Return the model that the edited config would give once saved and loaded, without values."""
    try:
        with applied(edits), torch.random.fork_rng([]), torch.device("meta"):
            return type(holder)(type(holder.config).from_dict(holder.config.to_dict()))
    except Exception:  # A config or a model may refuse a value in any way.
        return None


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in model.state_dict().items() if isinstance(value, Tensor)}


def _derived(holder: nn.Module, original: nn.Module, edited: nn.Module) -> Changes:
    """Return the numbers that the modules work out from the edited fields, so that the check covers those too."""
    own, before = dict(holder.named_modules()), dict(original.named_modules())
    return {
        (own[name], key): value
        for name, module in edited.named_modules()
        if name in own and name in before
        for key, value in vars(module).items()
        if type(value) in (int, float) and value != vars(before[name]).get(key)
    }
