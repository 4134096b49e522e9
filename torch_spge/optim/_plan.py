"""What AdaSPGE's update of one batch needs, gathered beforehand so that `torch.compile` sees only arithmetic.

The compiler would compile again for each new value of a number. It also takes a lookup by a tensor for a constant, and
so would give one parameter the state of another of its shape.
"""

from typing import Any, NamedTuple, Self

from .._core import sharding
from .._core.box import Box
from ._batch import Batch, wide
from ._groups import Group
from ._latents import State, batch_threshold, started

_RATES = "blend", "eps", "length", "decay", "threshold"


class Plan(NamedTuple):  # The compiler skips a function unless it finds tensors in its arguments, as in a tuple.
    """Each rate is a number, or a tensor in the batch's layout. Adam's bias corrections are in `eps` and `length`.

    Attributes:
        states: That of each of the batch's parameters.
        moves: Whether the learning rate is above 0.
        blend: The gradient's share of the new mean.
        decay: The share of itself that a latent loses, or None.
        threshold: None if nothing is cut.
    """

    group: Group
    batch: Batch
    states: list[dict[str, Any]]
    box: Box | None
    moves: bool
    blend: Any
    eps: Any
    length: Any
    decay: Any
    threshold: Any

    @classmethod
    def of_next_step(cls, state: State, group: Group, batch: Batch) -> Self:
        """Count a step of the batch's parameters, and return its plan."""
        lr, (beta1, beta2) = float(group["lr"]), group["betas"]
        states = started(state, group, batch)
        for own in states:
            own["step"] += 1
        root = batch.each([(1 - beta2 ** own["step"]) ** 0.5 for own in states])
        return cls(
            group,
            batch,
            states,
            batch.box(group["bounds"]),
            moves=lr > 0,
            blend=1.0 - beta1,
            eps=group["eps"] * root,
            length=batch.each([lr / (1 - beta1 ** own["step"]) for own in states]) * root,
            decay=lr * group["weight_decay"] if group["weight_decay"] else None,
            threshold=batch_threshold(group, batch),
        )

    def with_tensors(self) -> Self:
        """Return the same plan with each rate as a tensor."""
        like, dtype = sharding.local(self.batch.params[0]), wide(self.batch.params[0].dtype)
        numbers = {name: rate for name in _RATES if isinstance(rate := getattr(self, name), float)}
        tensors: dict[str, Any] = {name: like.new_full((), rate, dtype=dtype) for name, rate in numbers.items()}
        return self._replace(**tensors)
