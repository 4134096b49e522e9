"""The extended BIC, by which `solve` and `ContinuationScheduler` choose a size. It is a deviance plus a cost."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

_LEAST_DISPERSION = 1e-200  # A perfect fit has none.
_SATURATED = 0.8  # Columns over rows, from which a fit is so near interpolation that noise looks real.
_SCALING_STEPS = 12  # Newton steps in a variable or two, which have long converged unless the classes are separated.


def cost(size: int, columns: int, rows: int, terms: int) -> float:
    """Return `log(rows)` for each of a fit's columns, and `2 log(terms)` for picking each of its `size` terms."""
    return columns * math.log(max(rows, 2)) + 2 * size * math.log(max(terms, 1))


def fall_in_deviance(fall: float, rows: float, dispersion: float, other_dispersion: float) -> float:
    """Return a fall of the mean loss in chi-squareds, given the dispersions of the two fits.

    It divides by their logarithmic mean. For the squared loss that gives about `rows` times the fall of `log(loss)`.
    """
    a, b = max(dispersion, _LEAST_DISPERSION), max(other_dispersion, _LEAST_DISPERSION)
    return 2 * rows * fall / (a if math.isclose(a, b) else (a - b) / math.log(a / b))


def saturation(rows: int) -> float:
    """Return the number of columns from which a fit cannot be judged."""
    return _SATURATED * rows


def size_limit(terms: int, rows: int) -> int:
    """Return the largest size to judge: all terms, or half the rows if all would saturate the fit."""
    return rows // 2 if terms >= saturation(rows) else terms


def least_logistic_loss(margins: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the logistic loss of the best combination of (count, rows) margins, to judge a loss that is no likelihood.

    `mean` averages over the rows.
    """
    multiples = margins.new_zeros(len(margins))
    ridge = torch.eye(len(margins), dtype=margins.dtype, device=margins.device) * 1e-12
    for _ in range(_SCALING_STEPS):
        wrong = (-multiples @ margins).sigmoid_()
        hessian = mean(margins.unsqueeze(1) * (margins * (wrong - wrong.square())))
        step = torch.linalg.solve_ex(hessian + ridge * (1 + hessian), mean(margins * wrong))[0]
        multiples += step.nan_to_num_(0, 0, 0)
    return mean(functional.softplus(-multiples @ margins))
