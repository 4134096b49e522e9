"""What the symbolic traces of a model prove about its output layers and its norms."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from torch import nn

from ..._core import private
from .module_tree import ModuleTree
from .tracing import Step

_ADDITIONS = {"add", "iadd"}
_PRODUCTS = re.compile(r"i?matmul|b?mm|addmm|einsum|(bi)?linear|conv(_transpose)?\dd|scaled_dot_product_attention")
# These operations on one activation treat each unit separately, and keep the order of the units.
_UNITWISE = re.compile(
    r"(leaky_|p|r)?relu6?|[cgs]?elu|silu|mish|(hard)?(tanh|sigmoid|swish)|softplus|softsign|abs|neg|clamp|pow|square"
    r"|i?(add|sub|mul|truediv)|div|.*dropout.*|.*pool\dd|interpolate|pad|contiguous|clone|to|type_as|float|half"
    r"|(un)?squeeze|mean|amax"
)
_RESHAPES = {"view", "reshape", "view_as", "reshape_as", "flatten", "unflatten"}
_TRANSPOSES = {"transpose", "permute", "movedim", "swapaxes", "mT"}


@dataclass
class Dataflow:
    """The facts that tracing has found. Without tracing, all are empty.

    Attributes:
        output_layers: The layers whose outputs the model returns.
        hidden: The other layers, and the untraceable modules that contain no output layer.
        returned: The layers whose outputs a traced submodule returns, though it also consumes them.
        unreached: The modules that the model's trace never calls, as when an optional argument turns them on.
        failure: What has stopped the model's own trace, if anything has.
        producers: For each norm whose input is known, the layer that produces it, or None if no single layer does.
        possible_producers: For each norm that gets a layer's output through an operation that may reorder the units,
            that layer.
        fully_traced: The layers whose outputs no code outside the traces can pass to a norm.
        traced_norms: The norms that a trace calls.
    """

    output_layers: set[nn.Module] = field(default_factory=set)
    hidden: set[nn.Module] = field(default_factory=set)
    returned: set[nn.Module] = field(default_factory=set)
    unreached: set[nn.Module] = field(default_factory=set)
    failure: str = ""
    producers: dict[nn.Module, nn.Module | None] = field(default_factory=dict)
    possible_producers: dict[nn.Module, nn.Module] = field(default_factory=dict)
    fully_traced: set[nn.Module] = field(default_factory=set)
    traced_norms: set[nn.Module] = field(default_factory=set)


def read_dataflow(model: nn.Module, tree: ModuleTree, traces: dict[nn.Module, list[Step]], failure: str) -> Dataflow:
    """Return what the traces of the model and of its submodules show."""
    flow = Dataflow(failure=failure)
    # No layer consumes what these modules return. A module's trace comes before those of its submodules.
    ends = {model}
    for module, steps in traces.items():
        unconsumed = _find_output_layers(flow, tree, steps, is_end=module in ends)
        if module in ends:
            ends |= unconsumed
    if model in traces:
        called = {inner for step in traces[model] if step.module is not None for inner in step.module.modules()}
        flow.unreached = set(model.modules()) - called
    _find_producers(flow, tree, [step for steps in traces.values() for step in steps])
    return flow


def _find_output_layers(flow: Dataflow, tree: ModuleTree, steps: list[Step], is_end: bool) -> set[nn.Module]:
    """Add one trace's output layers to `flow`, and return the modules that have no layer downstream.

    An output layer has no layer downstream, or reaches the output without passing a layer, a product or an addition.
    """
    consumed: set[Step] = set()
    returned = {steps[-1]}
    for step in reversed(steps):
        is_product = bool(_PRODUCTS.fullmatch(step.name))
        is_layer = step.module in tree.with_layers or (step.has_matrix and (is_product or step.name == "module"))
        if is_layer or step in consumed:
            consumed.update(step.inputs)
        joins = len(step.inputs) > 1 and (is_product or step.name in _ADDITIONS)
        if step in returned and not (is_layer or joins):
            returned.update(step.inputs)
    calls = {step: step.module for step in steps if step.module is not None}
    last = {module for step, module in calls.items() if step in returned or step not in consumed}
    flow.hidden |= set(calls.values()) - last
    if is_end:
        flow.output_layers |= last & tree.widths.keys()
        flow.output_layers |= {module.out_proj for module in last if isinstance(module, nn.MultiheadAttention)}
    else:
        flow.returned |= {module for step, module in calls.items() if step in returned and step in consumed}
    return {module for step, module in calls.items() if step not in consumed}


def _find_producers(flow: Dataflow, tree: ModuleTree, steps: list[Step]) -> None:
    """Follow the input of each norm back to the layer that produced it."""
    # Each step maps to the step where its units originate, and to the kinds of operation on the way from there.
    origins: dict[Step, tuple[Step, frozenset[str]]] = {}
    calls: dict[nn.Module, set[tuple[Step, frozenset[str]]]] = defaultdict(set)
    escaping = set()
    for step in steps:
        known = [origins[each] for each in step.inputs if each in origins]
        is_opaque = step.module in tree.with_layers and step.module not in tree.widths
        if is_opaque or step.name == "output":
            escaping |= {origin.module for origin, _ in known}
        if step.module in tree.norms:
            calls[step.module].update(known)
        if (
            len({origin for origin, _ in known}) != 1
            or step.module in tree.with_layers
            or _PRODUCTS.fullmatch(step.name)
        ):
            origins[step] = step, frozenset()
        else:
            origins[step] = known[0][0], frozenset({_kind(step)}).union(*(kinds for _, kinds in known))
    flow.fully_traced = {step.module for step in steps if step.module in tree.widths} - escaping
    flow.traced_norms = set(calls)
    for norm, inputs in calls.items():
        origin_modules = {origin.module for origin, _ in inputs}
        layer = origin_modules.pop() if len(origin_modules) == 1 else None
        if layer is not None and layer in tree.widths:
            # A reshape together with a transpose may shuffle the channels.
            if any("unknown" in kinds or kinds >= {"reshape", "transpose"} for _, kinds in inputs):
                flow.possible_producers[norm] = layer
            else:
                flow.producers[norm] = layer
        elif origin_modules or not any(origin.name in ("input", "module") for origin, _ in inputs):
            flow.producers[norm] = None  # The norm is shared by several layers, or gets a sum, a product or the like.


def _kind(step: Step) -> str:
    if step.module is not None:
        return "unitwise" if private.is_batch_or_instance_norm(step.module) else "unknown"
    if step.name in _RESHAPES:
        return "reshape"
    if step.name in _TRANSPOSES:
        return "transpose"
    return "unitwise" if _UNITWISE.fullmatch(step.name) else "unknown"
