"""The statistics of a consumer's inputs that removing units needs: their Gram, their means, and a ridge for each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.precision import full_precision
from .._calibration.grams import Gram
from .._layers.find import Layer
from .importance import Importance

# This share of the uncentred diagonal is added to the centred Gram. Without it, rounding would give a constant input
# correlations.
_ROUNDING = 1e-4
_RIDGE_SLOPE = 0.025  # From 0.01 to 0.04 the held-out errors of language models are about alike.
_MAX_RIDGE = 2


@dataclass(frozen=True)
class Moments(Gram):
    """The Gram of one matrix's inputs x, with each sample weighted by its importance w.

    Attributes:
        origin: The (in,) shift that is subtracted from the inputs, or None if they are not to be centred. It is the
            mean of the first samples, so that a large mean costs the Gram no digits.
        powers: The sums of `w`, of `w * x` and of `(w * x**2)**2`, as (3, in).
    """

    origin: Tensor | None
    powers: Tensor
    importance: Importance | None

    @classmethod
    def of(cls, layer: Layer, device: torch.device, centres: bool, importance: Importance | None) -> "Moments":
        gram = Gram.empty(layer, device)
        powers = gram.sums.new_zeros(3, layer.adapter.width)
        return cls(gram.sums, gram.samples, torch.zeros_like(powers[0]) if centres else None, powers, importance)

    def add_(self, rows: Tensor, matrices: Tensor) -> None:
        x = rows.flatten(0, 1).to(self.sums.dtype)
        weights = x.new_ones(len(x), 1) if self.importance is None else self.importance.weigh_samples(x)[:, None]
        if self.origin is not None:
            x = x - (self.origin if self.powers[0, 0] else self.origin.copy_(x.mean(0)))
        x = x * (roots := weights.sqrt())
        super().add_(x[None], matrices[:1])
        self.powers[0] += weights.sum()
        self.powers[1] += (x * roots).sum(0)
        self.powers[2] += x.square_().square_().sum(0)

    @property
    def ridges(self) -> Tensor:
        """Each input's ridge, relative to its entry on the Gram's diagonal: `slope * in / effective samples`.

        An input's effective number of samples is `sum(x**2)**2 / sum(x**4)`. If a unit that seldom fires had the ridge
        of one that always does, it would seem easy to replace, and a good substitute for others.
        """
        samples = (self.sums[0].diagonal() / self.powers[2].sqrt()).square().nan_to_num(1, 1).clamp(min=1)
        return (_RIDGE_SLOPE * len(samples) / samples).clamp(max=_MAX_RIDGE)

    def gram_and_mean(self) -> tuple[Tensor, Tensor | None]:
        """Return the (in, in) Gram, and the mean that it is centred on, if it is."""
        if self.origin is None:
            return self.sums[0], None
        offset = (self.powers[1] / self.powers[0]).nan_to_num(0)
        with full_precision(self.sums.device):
            centred = torch.addr(self.sums[0], offset, self.powers[1], alpha=-1)
        centred.diagonal().add_(self.sums[0].diagonal(), alpha=_ROUNDING)
        return centred, self.origin + offset
