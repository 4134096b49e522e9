"""Which family serves which loss. Nothing else in the solver looks at a loss's type."""

import warnings
from collections.abc import Callable
from inspect import getattr_static
from typing import Any, TypeVar

from torch import Tensor

from ...losses import SmoothedLoss
from .family import Family
from .outputs import SeveralOutputs
from .response import Response

F = TypeVar("F", bound=type[Family])

_POSITIVE_TIMES = 0.9  # Their least share. Counts and censored targets mostly have more zeros.

_FAMILIES: dict[type, type[Family]] = {SmoothedLoss: Family}
_LOSSES_BY_NAME: dict[str, type[SmoothedLoss]] = {}


def register(loss_type: type[SmoothedLoss], name: str | None = None) -> Callable[[F], F]:
    """Return a decorator that makes a family serve a loss and its subclasses. With a name, `loss=name` works."""

    def decorate(family: F) -> F:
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
        names = ", ".join(map(repr, sorted(_LOSSES_BY_NAME)))
        hint = "; for a quantile, pass one such as torch_spge.losses.QuantileLoss(0.9)" if _is_quantile(loss) else ""
        raise ValueError(f"loss must be one of {names} or a SmoothedLoss instance, got {loss!r}{hint}")
    return _LOSSES_BY_NAME[loss]()


def registered_class(loss: SmoothedLoss) -> type:
    """Return the nearest of the loss's classes that has a family."""
    return next(ancestor for ancestor in type(loss).__mro__ if ancestor in _FAMILIES)


def family_of(loss: SmoothedLoss) -> type[Family]:
    """Return the family of that class. It owns the check of the targets, and the link."""
    return _FAMILIES[registered_class(loss)]


def family_named(loss_class: str) -> type[Family]:
    """Return the family of the registered loss with this class name, which is how a saved Solution refers to it."""
    for loss_type, family in _FAMILIES.items():
        if loss_type.__name__ == loss_class:
            return family
    raise ValueError(
        f"this fit was made with {loss_class}, which is unknown here; upgrade torch_spge, or import its family"
    )


def check_target(loss: SmoothedLoss, target: Tensor) -> None:
    """Refuse a finite target, of one column or several, that the loss cannot take."""
    family = family_of(loss)
    if not (family.targets.are_entrywise or has_closed_forms(loss)):
        raise ValueError(
            f"loss={loss!r} changes the values of {registered_class(loss).__name__}, which couples rows or classes, "
            "so the solver cannot follow it; use the class itself, or train with SPGE"
        )
    family.check_target(target)
    if target.ndim == 1:
        return loss._check_target(target, "b")
    if family.targets.are_entrywise and _looks_like_survival(target):
        warnings.warn(
            f"b looks like times and events, but {loss!r} fits its two columns as two outputs; for survival times pass "
            'loss="cox", with the time first',
            UserWarning,
            stacklevel=2,
        )
    for place, own in enumerate(target):
        try:
            loss._check_target(own, "b")
        except ValueError as error:
            raise ValueError(f"in column {place} of b: {error}") from None


def bind(loss: SmoothedLoss, response: Response) -> Family:
    """Return the maths of `loss` on a response."""
    family = family_of(loss)
    if family.targets.are_entrywise and response.target.ndim > 1:
        return SeveralOutputs([bind(loss, response.output(place)) for place in range(len(response.target))])
    return family.bind(loss, response) if has_closed_forms(loss) else Family(loss, response)


def pilot_of(loss: SmoothedLoss) -> SmoothedLoss | None:
    """Return the loss of a first fit, if `bind` needs the deviation of its residual."""
    return family_of(loss).pilot(loss) if has_closed_forms(loss) else None


def has_closed_forms(loss: SmoothedLoss) -> bool:
    """Whether its family's maths is that of this loss. A subclass with other values gets autograd instead."""
    own = registered_class(loss)
    return all(getattr_static(loss, method) is getattr_static(own, method) for method in ("smoothed", "exact"))


def _looks_like_survival(target: Tensor) -> bool:
    """Whether one of two columns has just two values, 0 and 1 or 1 and 2, and the other many that are positive."""
    if len(target) != 2:
        return False
    for times, events in (target, target.flip(0)):
        is_flag = events.unique()[:3].tolist() in ([0, 1], [1, 2])
        if is_flag and len(times.unique()) > 2 and times.min() >= 0 and (times > 0).double().mean() > _POSITIVE_TIMES:
            return True
    return False


def _is_quantile(loss: Any) -> bool:
    return any(word in str(loss).lower() for word in ("quantile", "pinball"))
