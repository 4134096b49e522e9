"""What the families for classes share."""

from dataclasses import replace

from torch import Tensor

from ...losses import SmoothedLoss
from .family import Family
from .response import Response


class Classes(Family):
    """A loss whose targets are classes."""

    fits_numbers = False
    least_ridge = 2e-5  # With less, folds that happen to be separable ask for certainty.
    loss_per_nat = 4.0  # About the cost of one confident mistake, which such folds escape by luck.

    @staticmethod
    def strata(target: Tensor) -> Tensor | None:
        return target if target.ndim == 1 else None

    def noise_level(self, score: Tensor) -> Tensor:
        return self.value(score)


class TwoClasses(Classes):
    """A loss of the margin `target * (score + offset)`, where the target has been recoded as -1 and 1."""

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        signs = (response.target > 0).double() * 2 - 1
        super().__init__(loss, replace(response, target=signs))
