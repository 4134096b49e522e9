"""Which family serves which loss. Nothing else in the solver looks at a loss's type."""

from collections.abc import Callable
from inspect import getattr_static
from typing import Any, TypeVar

from ...losses import SmoothedLoss
from .family import Family, Response

F = TypeVar("F", bound=type[Family])

_FAMILIES: dict[type, type[Family]] = {SmoothedLoss: Family}
_LOSSES_BY_NAME: dict[str, type[SmoothedLoss]] = {}


def register(loss_type: type[SmoothedLoss], name: str | None = None) -> Callable[[F], F]:
    """Return a decorator that makes a family serve a loss and its subclasses. With a name, `loss=name` works."""

    def decorate(family: F) -> F:
        family.loss_type = loss_type
        _FAMILIES[loss_type] = family
        if name is not None:
            _LOSSES_BY_NAME[name] = loss_type
        return family

    return decorate


def as_loss(loss: Any) -> SmoothedLoss:
    """Return the loss that `loss` is or names."""
    if isinstance(loss, SmoothedLoss):
        return loss
    if not (isinstance(loss, str) and loss in _LOSSES_BY_NAME):
        names = ", ".join(map(repr, _LOSSES_BY_NAME))
        hint = "; for a quantile, pass one such as torch_spge.losses.QuantileLoss(0.9)" if _is_quantile(loss) else ""
        raise ValueError(f"loss must be one of {names} or a SmoothedLoss instance, got {loss!r}{hint}")
    return _LOSSES_BY_NAME[loss]()


def family_of(loss: SmoothedLoss) -> type[Family]:
    """Return the family of the loss's nearest registered class. It owns the check of the targets, and the link."""
    return next(_FAMILIES[ancestor] for ancestor in type(loss).__mro__ if ancestor in _FAMILIES)


def family_named(loss_class: str) -> type[Family]:
    """Return the family of the registered loss with this class name, which is how a saved Solution refers to it."""
    for loss_type, family in _FAMILIES.items():
        if loss_type.__name__ == loss_class:
            return family
    raise ValueError(
        f"this fit was made with {loss_class}, which is unknown here; upgrade torch_spge, or import its family"
    )


def bind(loss: SmoothedLoss, response: Response) -> Family:
    """Return the maths of `loss` on a response.

    A family's closed forms are those of its own loss. A subclass with other values therefore gets autograd.
    """
    family = family_of(loss)
    for method in ("smoothed", "exact"):
        if getattr_static(loss, method) is not getattr_static(family.loss_type, method):
            return Family(loss, response)
    return family.bind(loss, response)


def _is_quantile(loss: Any) -> bool:
    return any(word in str(loss).lower() for word in ("quantile", "pinball"))
