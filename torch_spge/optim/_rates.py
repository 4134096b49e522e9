"""The numbers of AdaSPGE's update that change from step to step. Compiled code must get them as tensors."""

from typing import Any, NamedTuple

from .._core import sharding
from ._batch import Batch, wide
from ._groups import Group
from ._latents import State, batch_threshold, started


class Rates(NamedTuple):
    """Each is a number, or a tensor in the batch's layout. Both of Adam's bias corrections are in `eps` and `length`.

    Attributes:
        moves: Whether the learning rate is above 0.
        blend: The gradient's share of the new mean.
        decay: The share of itself that a latent loses, or None.
        threshold: None if nothing is cut.
    """

    moves: bool
    blend: Any
    eps: Any
    length: Any
    decay: Any
    threshold: Any

    def as_tensors(self, batch: Batch) -> "Rates":
        """Return the same rates as tensors. `torch.compile` would compile again for each new value of a number."""
        like, dtype = sharding.local(batch.params[0]), wide(batch.params[0].dtype)
        rates: Any = (like.new_full((), rate, dtype=dtype) if isinstance(rate, float) else rate for rate in self)
        return Rates(*rates)


def advance(state: State, group: Group, batch: Batch) -> Rates:
    """Count a step of the batch's parameters, and return its rates."""
    lr, (beta1, beta2) = float(group["lr"]), group["betas"]
    states = started(state, group, batch)
    for own in states:
        own["step"] += 1
    root = batch.each([(1 - beta2 ** own["step"]) ** 0.5 for own in states])
    length = batch.each([lr / (1 - beta1 ** own["step"]) for own in states]) * root
    decay = lr * group["weight_decay"] if group["weight_decay"] else None
    return Rates(lr > 0, 1.0 - beta1, group["eps"] * root, length, decay, batch_threshold(group, batch))
