"""Writing a shrunk model's widths into its Hugging Face config.

There is no table of what each config's fields mean, so edits are found by trial. An edit is kept if the model that
transformers builds from it, on the meta device, is nearer to the shrunk one. The edits are applied only if the two then
agree in every shape, and the outputs stay the same.
"""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.messages import listed
from .._operations import inherits_from
from .changes import Changes, applied
from .sizes import head_ratios
from .verify import OutputCheck

# A field with one of these in its name may hold an MLP's width.
_WIDTH = re.compile(r"intermediate|inner|mlp|ff|hidden_dim")
_ADVICE = (
    "so from_pretrained will refuse a saved copy. Save model.state_dict() instead, and load it into a fresh model with "
    "pruning.load_shrunk"
)


class _ConfigProxy:
    """A hashable proxy for a config, so that it can be in a key of `Changes`."""

    def __init__(self, config: Any) -> None:
        vars(self)["config"] = config

    def __getattr__(self, name: str) -> Any:
        return getattr(self.config, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.config, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.config, name)


def config_changes(model: nn.Module, changes: Changes, check: OutputCheck) -> tuple[Changes, list[str]]:
    """Return the edits that make the model's configs fit these changes, and a message for each config that cannot."""
    changed, pretrained_models = {module for module, _ in changes}, list(_pretrained_models(model))
    edits: Changes = {}
    messages = []
    for pretrained in (pretrained for pretrained in pretrained_models if not changed.isdisjoint(pretrained.modules())):
        own, misfits = _fitted(pretrained, changes)
        if not misfits and check.failure(changes | edits | own) is None:
            edits |= own
        else:
            widths = f"the new widths of {listed(misfits)}" if misfits else "the new widths"
            advice = f"{_ADVICE}. Or exclude those layers when you prune" if misfits and own else _ADVICE
            messages.append(f"the config of {type(pretrained).__name__} cannot hold {widths}, {advice}")
    is_saved_with_config = hasattr(model, "from_pretrained") or type(model).__module__.startswith("transformers.")
    if changes and not pretrained_models and is_saved_with_config:
        messages.append(f"shrink can write only the config of a whole model of transformers, {_ADVICE}")
    return edits, messages


def _pretrained_models(module: nn.Module) -> Iterator[Any]:
    """Yield the outermost models of transformers. They are known by name, without an import."""
    if inherits_from(module, "PreTrainedModel"):
        yield module
    else:
        for child in module.children():
            yield from _pretrained_models(child)


def _fitted(pretrained: Any, changes: Changes) -> tuple[Changes, list[str]]:
    """Return the edits that fit one model's config best, and the names of the modules that it then misdescribes."""
    candidates = list(_candidates(pretrained, changes))
    with applied(changes):
        wanted = _shapes(pretrained)
    if (original := _built(pretrained, {})) is None:
        return {}, [type(pretrained).__name__]

    def misfits(built: nn.Module) -> set[str]:
        """Return the names of the tensors whose shapes differ from the shrunk model's.

        A module that only one of the two has, such as a pooler that was left out, is not for the config to mend.
        """
        shapes, modules = _shapes(built), dict(built.named_modules(remove_duplicate=False))
        return {name for name in wanted if shapes.get(name) != wanted[name] and name.rpartition(".")[0] in modules}

    edits: Changes = {}
    best, left = original, misfits(original)
    for candidate in candidates:
        if left and (built := _built(pretrained, edits | candidate)) and (own := misfits(built)) < left:
            edits, best, left = edits | candidate, built, own
    names = list(dict.fromkeys(name.rpartition(".")[0] for name in wanted if name in left))
    return edits | _derived(pretrained, original, best), names


def _candidates(pretrained: Any, changes: Changes) -> Iterator[Changes]:
    """Yield edits that scale a field as some of the model's tensors are scaled."""
    modules = set(pretrained.modules())
    tensors = {key: new for key, new in changes.items() if key[0] in modules and isinstance(new, Tensor)}
    shapes = [(old.shape, new.shape) for key, new in tensors.items() if (old := getattr(*key)) is not None]
    sizes = sorted({pair for old, new in shapes for pair in zip(old, new, strict=True) if pair[0] != pair[1]})
    for config in map(_ConfigProxy, _configs(pretrained.config)):
        for name, value in vars(config.config).items():
            if _WIDTH.search(name):
                values = (new if value is None else _scaled(value, Fraction(new, old)) for old, new in sizes)
                yield from ({(config, name): new} for new in dict.fromkeys(values) if new is not None)
        for ratios in dict.fromkeys(head_ratios(pretrained, tensors).values()):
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
    """Return the edits that scale the numbers of query heads and of key heads by these ratios.

    Every config accepts these field names. `head_dim` must be set, since it is no longer `hidden_size / heads`.
    """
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


def _built(pretrained: Any, edits: Changes) -> nn.Module | None:
    """Return the model that the edited config would give once saved and loaded, without values."""
    try:
        with applied(edits), torch.random.fork_rng([]), torch.device("meta"):
            return type(pretrained)(type(pretrained.config).from_dict(pretrained.config.to_dict()))
    except Exception:  # A config or a model may refuse a value in any way.
        return None


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in model.state_dict().items() if isinstance(value, Tensor)}


def _derived(pretrained: nn.Module, original: nn.Module, edited: nn.Module) -> Changes:
    """Return the modules' numeric attributes that follow from the edited fields, so that the check covers them too."""
    own, before = dict(pretrained.named_modules()), dict(original.named_modules())
    return {
        (own[name], key): value
        for name, module in edited.named_modules()
        if name in own and name in before
        for key, value in vars(module).items()
        if type(value) in (int, float) and value != vars(before[name]).get(key)
    }
