"""Where a search starts: from zero, or for a network from the weights that it has."""

import torch
from torch import Tensor

from .._closure import Point, assign, checked_start, read_together, restoring, total
from .observer import Observer, random_signs
from .support import Coefficients

_NUDGE = 0.1  # The size of the weights that are compared with zero, if they are all zero themselves.


def starts_from_zero(observer: Observer, coefficients: Coefficients) -> bool:
    """Return whether zero is no saddle: each weight that has a gradient elsewhere has one there too.

    It refuses a closure that a line search cannot work with, and changes nothing.
    """
    params, weights, group = coefficients.params, coefficients.weights, observer.process_group
    with restoring(params, always=True) as given:
        (nonzeros,) = read_together([total(param.count_nonzero() for param in weights)], group)
        if not nonzeros:
            assign({param: random_signs(param, place) * _NUDGE for place, param in enumerate(weights)})
        elsewhere = _jacobian_probe(observer)
        coefficients.clear(params)
        at_zero = _jacobian_probe(observer)
        lost = total(((elsewhere[param] != 0) & ~(at_zero[param].abs() > 0)).sum() for param in weights)
        (is_saddle,) = read_together([lost], group)
        if is_saddle:
            assign(given)
        observer.loss._check_target(torch.atleast_1d(observer.observe().target), "target")
        checked_start(observer.closure, params, None, group)
    if is_saddle and not nonzeros:
        raise ValueError(
            "the penalised parameters are all zero, where this model gives them no gradient; initialise them at random"
        )
    return not is_saddle


def _jacobian_probe(observer: Observer) -> Point:
    """Return `J.T @ u` for one fixed u, whose entries differ so that no column's sum cancels exactly."""

    def direction(prediction: Tensor) -> Tensor:
        return torch.arange(prediction.numel(), device=prediction.device).to(prediction).cos().view(prediction.shape)

    return observer.pullback(direction, observer.pullback(torch.zeros_like))
