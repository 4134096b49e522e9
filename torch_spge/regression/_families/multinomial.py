"""Many classes, with a score for each."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.checks import refuse_rows
from ...losses import MultinomialLoss, SmoothedLoss
from .._costs import costs_on
from .._data.blocks import Block, dense_values
from .._data.ranks import Ranks
from .family import Derivatives, Family, Freedom, ScaledGradient
from .registry import register
from .response import Response, Targets

_MANY_CLASSES = 8  # For each column. With more, a weight for each pair of classes costs more than the products do.


@register(MultinomialLoss, "multinomial")
class Multinomial(Family):
    """The cross-entropy of (classes, rows) scores, for a one-hot target of that shape.

    Adding one number to all of a row's scores changes nothing, so `canonical` centres each column's coefficients.
    """

    targets = Targets.CLASSES
    is_convex = True
    _perfect_loss = 1e-10
    search_dtype = torch.float32

    @staticmethod
    def check_target(target: Tensor) -> None:
        if target.ndim > 1:
            raise ValueError(
                f"b must hold one class number for each row, got shape {tuple(target.T.shape)}; for one-hot rows, pass "
                "b.argmax(1)"
            )
        wrong = (target < 0) | (target.frac() != 0)
        refuse_rows(wrong, target, "b must hold class numbers 0, 1, 2 and so on", "L0Classifier takes any labels")

    @staticmethod
    def recoded(target: Tensor, ranks: Ranks) -> Tensor:
        largest = float(ranks.max_(functional.pad(target, (1, 0)).max()))
        if not largest:
            raise ValueError("b holds only class 0, and the multinomial loss needs two classes or more; add their rows")
        # With a gap in the numbers, one lies among the first `rows + 1`.
        count = int(min(largest, ranks.total(len(target), target.device))) + 1
        is_seen = ranks.max_(target.new_zeros(count + 1).index_fill_(0, target.clamp(max=count).long(), 1))[:count]
        if not is_seen.all():
            raise ValueError(
                f"b has class numbers up to {largest:.0f} but no row of class {int((is_seen == 0).nonzero()[0])}; "
                "number the classes from 0 without gaps, as np.unique(b, return_inverse=True) does, or use L0Classifier"
            )
        return (target == torch.arange(count, device=target.device)[:, None]).double()

    @staticmethod
    def predict(score: Tensor) -> Tensor:
        return score.softmax(-1)

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        super().__init__(loss, response)
        classes = len(self.target)
        self.output_shape, self.importance = (classes,), self.target.new_ones(classes)
        self.units = replace(self.units, centre=self.importance * 0, scale=self.importance)
        if self.rows.mean(self.offset.abs()).any() and self.offset.ndim == 1:
            raise ValueError(
                "offset has one value for each row, which adds the same to all classes and so does nothing; pass one "
                f"for each of the {classes} classes, as (rows, {classes})"
            )
        self._is_other = 1 - torch.diag(self.importance)

    def value(self, score: Tensor) -> Tensor:
        return -self.rows.mean((score + self.offset).log_softmax(-2).mul_(self.target).sum(-2))

    def smoothed_value(self, score: Tensor, mu: float) -> Tensor:
        return self.value(score)

    def derivatives(self, score: Tensor, mu: float) -> Derivatives:
        chances = (score + self.offset).softmax(-2)
        others = self._is_other @ chances  # `1 - chances` would lose the digits that keep the Hessian definite.
        return Derivatives(torch.where(self.target > 0, -others, chances), chances * others)

    def hessian(self, score: Tensor, curvature: Tensor, columns: Block) -> Tensor:
        # A row's own is `diag(p) - p p^T`, for its chances p. `curvature` is the diagonal of that.
        chances, classes, size = (score + self.offset).softmax(-2), len(self.target), columns.size
        most = costs_on(score.device).small_entries
        if classes > _MANY_CLASSES * size:
            return self._hessian_by_rows(chances, curvature, columns, most)
        first, second = torch.tril_indices(classes, classes, -1, device=score.device)
        grams, count = [], max(most // (len(score) * self.rows.count), classes)  # Pairs of classes at a time.
        for place, (some, others) in enumerate(zip(first.split(count), second.split(count), strict=True)):
            weights = chances[:, some].mul_(chances[:, others]).neg_()
            grams.append(columns.grams(self.rows.weigh(weights if place else torch.cat([curvature, weights], dim=1))))
        places = torch.diag(torch.arange(classes, device=score.device))
        places[first, second] = places[second, first] = classes + torch.arange(len(first), device=score.device)
        return torch.cat(grams, dim=1)[:, places].transpose(2, 3).reshape(len(score), classes * size, classes * size)

    def _hessian_by_rows(self, chances: Tensor, curvature: Tensor, columns: Block, most: int) -> Tensor:
        """Return the same as one Gram, of each column times each class's chance. It needs no weights for each pair."""
        (batch, classes, _), size = chances.shape, columns.size
        values = dense_values(columns, chances[:, 0]) * self.rows.weigh(torch.ones_like(chances[:, :1])).sqrt()
        hessian = chances.new_zeros(batch, classes * size, classes * size)
        length = max(most // max(batch * classes * size, 1), 1)
        for own, part in zip(chances.split(length, -1), values.split(length, -1), strict=True):
            products = (own.unsqueeze(2) * part.unsqueeze(1)).flatten(1, 2)
            hessian.baddbmm_(products, products.mT, alpha=-1)
        blocks = self.rows.ranks.sum_(hessian).view(batch, classes, size, classes, size).diagonal(0, 1, 3)
        blocks.copy_(columns.grams(self.rows.weigh(curvature)).permute(0, 2, 3, 1))
        return hessian

    def hessian_vector_product(self, score: Tensor, curvature: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function that gives the slopes' change for a change of the score."""
        chances = (score + self.offset).softmax(-2)
        diagonal = curvature + chances.square()
        return lambda change: (diagonal * change).addcmul_(chances, (chances * change).sum(-2, keepdim=True), value=-1)

    def canonical(self, x: Tensor, box: Tensor | None) -> Tensor:
        shift = x.mean(-2, keepdim=True)
        if box is None:
            return x - shift
        lower, upper = box
        return (x - shift.clamp_((x - upper).amax(-2, keepdim=True), (x - lower).amin(-2, keepdim=True))).clamp_(*box)

    def scaled_gradient(self, score: Tensor, mu: float, cutoff: float | None) -> ScaledGradient:
        target, bound = self.target.to(score.dtype), self.curvature_bound(mu)
        return lambda prediction: prediction.softmax(-2).sub_(target).div_(bound)

    def dispersion(self, score: Tensor, size: int) -> Tensor:
        return score.new_ones(())

    def noise_level(self, score: Tensor) -> Tensor:
        return self.value(score)

    def freedom(self, score: Tensor) -> Freedom:
        return Freedom(len(self.target) - 1)
