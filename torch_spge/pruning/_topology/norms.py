"""Which norm follows which layer. Where no trace decides it, their widths, names and order are the evidence.

An uncertain norm is tied to no layer: a wrong tie would zero live units, while a missing one leaves only a constant.

Without a trace, a norm is tied to:
    - the layer before it in an `nn.Sequential` or `nn.ModuleList`;
    - its module's only layer, or the only one that changes the width to its own, if it comes next after that;
    - the layer that is named like it, as `conv1` is like `bn1`, unless the widths fit a pre-activation block too.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from torch import nn

from .dataflow import Dataflow
from .module_tree import ModuleTree, is_sequential

# These words in a name say only what kind of module it is. The rest of the name pairs `conv1` with `bn1`.
_KINDS = re.compile(r"(bn|batch|(batch)?norm(alization)?|conv(olution)?|fc|lin(ear)?|dense|layer|proj)s?")
# These modules of torch keep the order of the units.
_UNITWISE = re.compile(r".*(LU6?|Tanh|Sigmoid|swish|Mish|Softplus|Dropout.*|Pool\dd|Identity)")


class Norms(NamedTuple):
    """For each layer, the norms that are known to follow it, and those that may."""

    tied: dict[nn.Module, list[nn.Module]]
    possible: dict[nn.Module, list[nn.Module]]


def find_norms(tree: ModuleTree, flow: Dataflow) -> Norms:
    """Assign each norm to the layer that produces its input, or else list it for the layers that may."""
    producers = dict(_listed_pairs(tree, flow)) | flow.producers
    by_owner: dict[nn.Module | None, list[nn.Module]] = defaultdict(list)
    for module, location in tree.locations.items():
        is_open_layer = module in tree.widths and module not in flow.fully_traced
        if is_open_layer or (module in tree.norms and module not in flow.traced_norms and module not in producers):
            by_owner[location.owner].append(module)
    for siblings in by_owner.values():
        producers |= _named_pairs(tree, siblings)

    norms = Norms(defaultdict(list), defaultdict(list))
    for norm, layer in producers.items():
        if layer is not None and _fits(tree, layer, norm):
            norms.tied[layer].append(norm)
    for layer, possible in _possible_norms(tree, flow, producers):
        if layer not in norms.tied and layer not in norms.possible:
            norms.possible[layer] = possible
    return Norms(dict(norms.tied), dict(norms.possible))


def _fits(tree: ModuleTree, layer: nn.Module, norm: nn.Module) -> bool:
    return tree.widths[layer][1] == tree.norms[norm]


def _listed_pairs(tree: ModuleTree, flow: Dataflow) -> Iterator[tuple[nn.Module, nn.Module | None]]:
    """Yield each norm that comes next after a layer in an `nn.Sequential` or an `nn.ModuleList`, with that layer."""
    containers: list[Any] = [each for each in tree.locations if is_sequential(each) or isinstance(each, nn.ModuleList)]
    for container in containers:
        others = [child for child in container if not _UNITWISE.fullmatch(type(child).__name__)]
        for layer, norm in pairwise(others):
            if layer in tree.widths and norm in tree.norms and norm not in flow.traced_norms:
                yield norm, layer


def _named_pairs(tree: ModuleTree, siblings: list[nn.Module]) -> dict[nn.Module, nn.Module | None]:
    """Pair one module's norms with its layers, where their names match or only one layer has a norm's width."""
    by_name, by_width = defaultdict(list), defaultdict(list)
    for layer in (module for module in siblings if module in tree.widths):
        by_name[_name_key(tree, layer)].append(layer)
        by_width[tree.widths[layer][1]].append(layer)
    norms = [module for module in siblings if module in tree.norms]
    named_alike = {norm: layers[0] for norm in norms if len(layers := by_name[_name_key(tree, norm)]) == 1}
    # In a pre-activation block, `bn1` comes before `conv1`, and has the width of its input.
    may_precede = all(tree.widths[layer][0] == tree.norms[norm] for norm, layer in named_alike.items())
    previous = {after: before for before, after in pairwise(siblings)}
    pairs: dict[nn.Module, nn.Module | None] = {}
    for norm in norms:
        layers = [named_alike[norm]] if norm in named_alike else by_width[tree.norms[norm]]
        if len(layers) == 1 and _fits(tree, layer := layers[0], norm):
            is_clear = len(siblings) == 2 or tree.widths[layer][0] != tree.norms[norm]
            if (is_clear and previous.get(norm) is layer) or (norm in named_alike and not may_precede):
                pairs[norm] = layer
    return pairs


def _name_key(tree: ModuleTree, module: nn.Module) -> tuple[str, ...]:
    """Return the words of a module's name that do not just say its kind: ("1",) for both `conv1` and `bn1`."""
    words = re.findall(r"[a-z]+|\d+", tree.locations[module].local_name.lower())
    return tuple(word for word in words if not _KINDS.fullmatch(word))


def _possible_norms(
    tree: ModuleTree, flow: Dataflow, producers: dict[nn.Module, nn.Module | None]
) -> Iterator[tuple[nn.Module, list[nn.Module]]]:
    """Yield layers, each with the norms of its width that have no known producer. The likelier pairs come first."""
    yield from ((layer, [norm]) for norm, layer in flow.possible_producers.items() if _fits(tree, layer, norm))
    beside, anywhere = defaultdict(list), defaultdict(list)
    for norm, units in tree.norms.items():
        if norm not in producers and norm not in flow.possible_producers:
            beside[tree.locations[norm].owner, units].append(norm)
            anywhere[units].append(norm)
    for layer, (_, units) in tree.widths.items():
        if layer not in flow.fully_traced and (norms := beside[tree.locations[layer].owner, units] or anywhere[units]):
            yield layer, norms
