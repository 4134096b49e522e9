"""What the families for two classes share."""

from dataclasses import replace

from torch import Tensor

from ...losses import SmoothedLoss
from .._data.inputs import refuse_rows
from .family import Family, Response


class TwoClasses(Family):
    """A loss of the margin `target * (score + offset)`, where the target has been recoded as -1 and 1."""

    fits_numbers = False

    @staticmethod
    def check_target(target: Tensor) -> None:
        negative = -1 if (target == -1).any() else 0
        wrong = (target != 1) & (target != negative)
        rule = "b must hold two classes, as 0/1, -1/1 or booleans"
        refuse_rows(wrong, target, rule, "L0Classifier takes any labels")

    def __init__(self, loss: SmoothedLoss, response: Response) -> None:
        signs = (response.target > 0).double() * 2 - 1
        super().__init__(loss, replace(response, target=signs))
