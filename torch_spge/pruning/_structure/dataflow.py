"""What the traces of a model prove about its heads and its norms."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from torch import nn

from ..._core import private
from .outline import Outline
from .tracing import Step

_ADDITIONS = {"add", "iadd"}
_PRODUCTS = re.compile(r"i?matmul|b?mm|addmm|einsum|(bi)?linear|conv(_transpose)?\dd|scaled_dot_product_attention")
# Operations on one activation that treat each unit alone, and leave it in its place.
_UNITWISE = re.compile(
    r"(leaky_|p|r)?relu6?|[cgs]?elu|silu|mish|(hard)?(tanh|sigmoid|swish)|softplus|softsign|abs|neg|clamp|pow|square"
    r"|i?(add|sub|mul|truediv)|div|.*dropout.*|.*pool\dd|interpolate|pad|contiguous|clone|to|type_as|float|half"
    r"|(un)?squeeze|mean|amax"
)
_RESHAPES = {"view", "reshape", "view_as", "reshape_as", "flatten", "unflatten"}
_TRANSPOSES = {"transpose", "permute", "movedim", "swapaxes", "mT"}


@dataclass
class Dataflow:
    """The facts that tracing has found. Without tracing there are none.

    Attributes:
        heads: The layers that put out what the model returns.
        hidden: The layers that do not, and the opaque modules in which none does.
        returned: The layers that put out what a traced part returns, though that part reads them too.
        unreached: The modules that the model's trace never calls, as when an optional argument turns them on.
        failure: What has stopped the model's own trace, if anything has.
        sources: For each norm whose inputs are known, the layer whose units it gets, if there is one.
        suspects: For each norm that gets a layer's output through an operation that may reorder it, that layer.
        closed: The layers whose outputs no code outside the traces can pass to a norm.
        traced_norms: The norms that a trace calls.
    """

    heads: set[nn.Module] = field(default_factory=set)
    hidden: set[nn.Module] = field(default_factory=set)
    returned: set[nn.Module] = field(default_factory=set)
    unreached: set[nn.Module] = field(default_factory=set)
    failure: str = ""
    sources: dict[nn.Module, nn.Module | None] = field(default_factory=dict)
    suspects: dict[nn.Module, nn.Module] = field(default_factory=dict)
    closed: set[nn.Module] = field(default_factory=set)
    traced_norms: set[nn.Module] = field(default_factory=set)


def read_dataflow(model: nn.Module, outline: Outline, traces: dict[nn.Module, list[Step]], failure: str) -> Dataflow:
    """Return what the traces of the model and of its parts show."""
    flow = Dataflow(failure=failure)
    ends = {model}  # No layer reads what these return. A module's trace comes before its parts'.
    for module, steps in traces.items():
        unread = _find_heads(flow, outline, steps, is_end=module in ends)
        if module in ends:
            ends |= unread
    if model in traces:
        called = {inner for step in traces[model] if step.module is not None for inner in step.module.modules()}
        flow.unreached = set(model.modules()) - called
    _find_sources(flow, outline, [step for steps in traces.values() for step in steps])
    return flow


def _find_heads(flow: Dataflow, outline: Outline, steps: list[Step], is_end: bool) -> set[nn.Module]:
    """A head has no layer downstream, or reaches the output without passing a layer, a product or an addition.

    Return the modules that have no layer downstream.
    """
    read: set[Step] = set()
    returned = {steps[-1]}
    for step in reversed(steps):
        is_product = bool(_PRODUCTS.fullmatch(step.name))
        is_layer = step.module in outline.with_layers or (step.has_matrix and (is_product or step.name == "module"))
        if is_layer or step in read:
            read.update(step.inputs)
        joins = len(step.inputs) > 1 and (is_product or step.name in _ADDITIONS)
        if step in returned and not (is_layer or joins):
            returned.update(step.inputs)
    calls = {step: step.module for step in steps if step.module is not None}
    last = {module for step, module in calls.items() if step in returned or step not in read}
    flow.hidden |= set(calls.values()) - last
    if is_end:
        flow.heads |= last & outline.widths.keys()
        flow.heads |= {module.out_proj for module in last if isinstance(module, nn.MultiheadAttention)}
    else:
        flow.returned |= {module for step, module in calls.items() if step in returned and step in read}
    return {module for step, module in calls.items() if step not in read}


def _find_sources(flow: Dataflow, outline: Outline, steps: list[Step]) -> None:
    """Follow the input of each norm back to the layer that made it."""
    origins: dict[Step, tuple[Step, frozenset[str]]] = {}  # With the kinds of operation on the way from there.
    calls: dict[nn.Module, set[tuple[Step, frozenset[str]]]] = defaultdict(set)
    escaping = set()
    for step in steps:
        known = [origins[each] for each in step.inputs if each in origins]
        is_opaque = step.module in outline.with_layers and step.module not in outline.widths
        if is_opaque or step.name == "output":
            escaping |= {origin.module for origin, _ in known}
        if step.module in outline.norms:
            calls[step.module].update(known)
        if (
            len({origin for origin, _ in known}) != 1
            or step.module in outline.with_layers
            or _PRODUCTS.fullmatch(step.name)
        ):
            origins[step] = step, frozenset()
        else:
            origins[step] = known[0][0], frozenset({_kind(step)}).union(*(kinds for _, kinds in known))
    flow.closed = {step.module for step in steps if step.module in outline.widths} - escaping
    flow.traced_norms = set(calls)
    for norm, inputs in calls.items():
        makers = {origin.module for origin, _ in inputs}
        layer = makers.pop() if len(makers) == 1 else None
        if layer is not None and layer in outline.widths:
            # A reshape together with a transpose may shuffle the channels.
            if any("unknown" in kinds or kinds >= {"reshape", "transpose"} for _, kinds in inputs):
                flow.suspects[norm] = layer
            else:
                flow.sources[norm] = layer
        elif makers or not any(origin.name in ("input", "module") for origin, _ in inputs):
            flow.sources[norm] = None  # It is shared by several layers, or gets a sum, a product or the like.


def _kind(step: Step) -> str:
    if step.module is not None:
        return "unitwise" if private.is_batch_or_instance_norm(step.module) else "unknown"
    if step.name in _RESHAPES:
        return "reshape"
    if step.name in _TRANSPOSES:
        return "transpose"
    return "unitwise" if _UNITWISE.fullmatch(step.name) else "unknown"
