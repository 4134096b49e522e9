"""Which norm belongs to a layer. Where no trace decides it, their widths, names and order are the evidence.

A norm in doubt belongs to none: a wrong tie would silence live units, while a missing one leaves only a constant.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from torch import nn

from .dataflow import Dataflow
from .outline import Outline, is_sequential

# The words of a name that say only what kind of module it is. What is left pairs `conv1` with `bn1`.
_KINDS = re.compile(r"(bn|batch|(batch)?norm(alization)?|conv(olution)?|fc|lin(ear)?|dense|layer|proj)s?")
# Torch's modules that leave each unit in its place.
_UNITWISE = re.compile(r".*(LU6?|Tanh|Sigmoid|swish|Mish|Softplus|Dropout.*|Pool\dd|Identity)")


class Norms(NamedTuple):
    """The norms of each layer: those that belong to it, and those that may."""

    tied: dict[nn.Module, list[nn.Module]]
    possible: dict[nn.Module, list[nn.Module]]


def find_norms(outline: Outline, flow: Dataflow) -> Norms:
    """Give each norm to its layer, or else name the layers that it may belong to."""
    sources = dict(_listed_pairs(outline, flow)) | flow.sources
    families: dict[nn.Module | None, list[nn.Module]] = defaultdict(list)
    for module, place in outline.places.items():
        is_open_layer = module in outline.widths and module not in flow.closed
        if is_open_layer or (module in outline.norms and module not in flow.traced_norms and module not in sources):
            families[place.owner].append(module)
    for family in families.values():
        sources |= _named_pairs(outline, family)

    norms = Norms(defaultdict(list), defaultdict(list))
    for norm, layer in sources.items():
        if layer is not None and _fits(outline, layer, norm):
            norms.tied[layer].append(norm)
    for layer, possible in _possible_norms(outline, flow, sources):
        if layer not in norms.tied and layer not in norms.possible:
            norms.possible[layer] = possible
    return Norms(dict(norms.tied), dict(norms.possible))


def _fits(outline: Outline, layer: nn.Module, norm: nn.Module) -> bool:
    return outline.widths[layer][1] == outline.norms[norm]


def _listed_pairs(outline: Outline, flow: Dataflow) -> Iterator[tuple[nn.Module, nn.Module | None]]:
    """Yield each norm that comes next after a layer in an `nn.Sequential` or an `nn.ModuleList`, with that layer."""
    chains: list[Any] = [each for each in outline.places if is_sequential(each) or isinstance(each, nn.ModuleList)]
    for chain in chains:
        others = [child for child in chain if not _UNITWISE.fullmatch(type(child).__name__)]
        for layer, norm in pairwise(others):
            if layer in outline.widths and norm in outline.norms and norm not in flow.traced_norms:
                yield norm, layer


def _named_pairs(outline: Outline, family: list[nn.Module]) -> dict[nn.Module, nn.Module | None]:
    """Return the layer of each of one module's norms, where the names say so, or only one layer has its width."""
    by_name, by_width = defaultdict(list), defaultdict(list)
    for layer in (module for module in family if module in outline.widths):
        by_name[_stem(outline, layer)].append(layer)
        by_width[outline.widths[layer][1]].append(layer)
    norms = [module for module in family if module in outline.norms]
    namesakes = {norm: layers[0] for norm in norms if len(layers := by_name[_stem(outline, norm)]) == 1}
    # In a pre-activation block, `bn1` comes before `conv1`, and has the width of its input.
    may_precede = all(outline.widths[layer][0] == outline.norms[norm] for norm, layer in namesakes.items())
    previous = {after: before for before, after in pairwise(family)}
    pairs: dict[nn.Module, nn.Module | None] = {}
    for norm in norms:
        layers = [namesakes[norm]] if norm in namesakes else by_width[outline.norms[norm]]
        if len(layers) == 1 and _fits(outline, layer := layers[0], norm):
            is_clear = len(family) == 2 or outline.widths[layer][0] != outline.norms[norm]
            if (is_clear and previous.get(norm) is layer) or (norm in namesakes and not may_precede):
                pairs[norm] = layer
    return pairs


def _stem(outline: Outline, module: nn.Module) -> tuple[str, ...]:
    words = re.findall(r"[a-z]+|\d+", outline.places[module].local_name.lower())
    return tuple(word for word in words if not _KINDS.fullmatch(word))


def _possible_norms(
    outline: Outline, flow: Dataflow, sources: dict[nn.Module, nn.Module | None]
) -> Iterator[tuple[nn.Module, list[nn.Module]]]:
    """Yield layers with the norms of their width that have no known source. The likelier ones come first."""
    yield from ((layer, [norm]) for norm, layer in flow.suspects.items() if _fits(outline, layer, norm))
    beside, anywhere = defaultdict(list), defaultdict(list)
    for norm, units in outline.norms.items():
        if norm not in sources and norm not in flow.suspects:
            beside[outline.places[norm].owner, units].append(norm)
            anywhere[units].append(norm)
    for layer, (_, units) in outline.widths.items():
        if layer not in flow.closed and (norms := beside[outline.places[layer].owner, units] or anywhere[units]):
            yield layer, norms
