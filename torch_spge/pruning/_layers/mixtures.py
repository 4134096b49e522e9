"""Finding a model's mixtures of experts, and their routers."""

import re
from dataclasses import dataclass

from torch import Tensor, nn

from .adapter import adapter_for

CONTAINERS = nn.ModuleList, nn.ModuleDict

_ROUTER = re.compile(r"router|switch|gating|gate$|^gate_(?!(up_)?proj)", re.IGNORECASE)


@dataclass
class Mixture:
    """A module that routes tokens to experts.

    Attributes:
        experts: The children that hold its experts, and the module itself if it has fused experts of its own.
        routers: The parameters that choose among the experts.
    """

    module: nn.Module
    experts: list[nn.Module]
    routers: list[Tensor]


def find_mixtures(model: nn.Module) -> list[Mixture]:
    """Return each module that has experts."""
    mixtures = []
    for module in model.modules():
        children = dict(module.named_children())
        named = _named_routers(module)
        experts = [child for name, child in children.items() if _holds_experts(name, child, named)]
        # A fused module with one parameter is a single projection, whose tokens have been routed already.
        if _is_fused(module) and len(list(module.parameters())) > 1:
            experts.append(module)
        if experts:
            mixtures.append(Mixture(module, experts, named or _unnamed_router(module, experts[0])))
    return mixtures


def _holds_experts(name: str, child: nn.Module, routers: list[Tensor]) -> bool:
    if isinstance(child, CONTAINERS) and len(child) > 1 and "shared" not in name:
        return "expert" in name.lower() or any(router.ndim == 2 and len(router) == len(child) for router in routers)
    if _is_fused(child):
        return not _named_routers(child)  # A child with a router of its own is a whole mixture.
    return name == "experts"


def _is_fused(module: nn.Module) -> bool:
    adapters = (adapter_for(module, name) for name, _ in module.named_parameters(recurse=False))
    return any(adapter is not None and adapter.holds_experts for adapter in adapters)


def _named_routers(module: nn.Module) -> list[Tensor]:
    own = [param for name, param in module.named_parameters(recurse=False) if _ROUTER.search(name) and param.ndim < 3]
    children = [child for name, child in module.named_children() if _ROUTER.search(name) and not _is_fused(child)]
    return [*own, *(param for child in children for param in child.parameters())]


def _unnamed_router(module: nn.Module, experts: nn.Module) -> list[Tensor]:
    """Return the parameters of the linear layers that have an output for each expert."""
    count = len(experts) if isinstance(experts, CONTAINERS) else len(next(experts.parameters(), ()))
    linear = (child for child in module.children() if isinstance(child, nn.Linear) and child.out_features == count)
    return [param for child in linear for param in child.parameters()]
