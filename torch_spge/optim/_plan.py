"""What AdaSPGE's update of one batch needs, gathered beforehand so that `torch.compile` sees only arithmetic.

The compiler would compile again for each new value of a number. It also takes a lookup by a tensor for a constant, and
so would give one parameter the state of another of its shape.
"""

from typing import Any, NamedTuple, Self

from .._core.box import Box
from ._batch import Batch
from ._groups import Group
from ._latents import State, cut_to_check, started
from ._ledger import Cut, Ledger

_RATES = "blend", "eps", "length", "decay"


class Plan(NamedTuple):  # The compiler skips a function unless it finds tensors in its arguments, as in a tuple.
    """Each rate is a number, or a tensor in the batch's layout. Adam's bias corrections are in `eps` and `length`.

    Attributes:
        states: That of each of the batch's parameters.
        moves: Whether the learning rate is above 0.
        blend: The gradient's share of the new mean.
        decay: The share of itself that a latent loses, or None.
        last: The cut that the weights are held against, to find edits; or None for no need.
        cut: The one that this step applies.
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
    last: Cut | None
    cut: Cut

    @classmethod
    def of_next_step(cls, state: State, ledger: Ledger, group: Group, batch: Batch) -> Self:
        """Count a step of the batch's parameters, and return its plan."""
        lr, (beta1, beta2) = float(group["lr"]), group["betas"]
        states = started(state, ledger, group, batch)
        last, cut = None, ledger.next_cut(group, batch)
        if lr > 0 and "latent" in states[0]:
            last = cut_to_check(states, ledger, group, batch)
            ledger.record(batch, cut)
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
            last=last,
            cut=cut,
        )

    def with_tensors(self) -> Self:
        """Return the same plan with each rate as a tensor."""
        rates = {name: getattr(self, name) for name in _RATES}
        fields: dict[str, Any] = {name: self.batch.placed(r) for name, r in rates.items() if isinstance(r, float)}
        # Where a threshold leaves 0, the last cut gets one of 0, so that this step compiles as the next does.
        if self.last and (self.last.thresholds or self.cut.thresholds):
            fields["last"] = self._with_vector(self.last)
        if self.cut.thresholds:
            fields["cut"] = self._with_vector(self.cut)
        return self._replace(**fields)

    def _with_vector(self, cut: Cut) -> Cut:
        return cut._replace(thresholds=self.batch.vector(cut.thresholds or [0.0] * len(self.states)))
