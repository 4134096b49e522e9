"""The constant that sets SPGE's step for a linear model."""

import math
from typing import Any

import torch

from .._core.precision import full_precision
from ..losses import SmoothedLoss
from ._data.inputs import as_matrix, as_vector, require_finite_matrix
from ._data.matrix import Matrix
from ._data.operator import OperatorMatrix
from ._families.registry import as_loss

__all__ = ["lipschitz"]

_LANCZOS_STEPS = 64  # Exact for a matrix of this rank or less, and within about 1e-6 for a large random one.
_MARGIN = 1.001  # For a run that has not converged: Lanczos approaches from below.


@torch.no_grad()
def lipschitz(A: Any, loss: SmoothedLoss | str, target: Any = None) -> float:
    """Return L such that the gradient of `loss(A @ x, target)` is Lipschitz with constant `L / mu`. Use `lr = 1 / L`.

    Args:
        A: The inputs, in any form that `solve` takes. For a model with a bias, append a column of ones.
        loss: The loss, with the reduction that the run will use, or its name.
        target: The targets. Only `CoxLoss`, and `CensoredLoss` with p > 1, need them. An operator on tensors works on
            their device.

    Raises:
        ValueError: For `PoissonLoss`, which has no such constant.

    Example:
        >>> round(lipschitz(torch.tensor([[1.0, 1.0]]), "l1"), 5)
        2.0
    """
    loss, matrix = as_loss(loss), as_matrix(A, target)
    if not matrix.m:
        raise ValueError(f"A has no rows, got shape {(matrix.m, matrix.n)}; pass at least one")
    if isinstance(matrix, OperatorMatrix):
        with full_precision(matrix.device):
            matrix.require_adjoint()
    else:
        require_finite_matrix(matrix)
    if target is not None and not (isinstance(target, torch.Tensor) and target.ndim > 1):
        dtype = torch.float64 if matrix.device.type == "cpu" else matrix.dtype
        target = as_vector("target", target, matrix, several=True, dtype=dtype).movedim(-1, 0)
    curvature = loss.curvature(target)
    with full_precision(matrix.device):
        return curvature * _squared_norm(matrix) / (matrix.m if loss.reduction == "mean" else 1)


def _squared_norm(matrix: Matrix) -> float:
    """Return the largest eigenvalue of A^T A, by Lanczos iteration with full orthogonalisation.

    The basis stays on the host, since Apple's devices have no float64.
    """
    start = torch.randn(matrix.n, dtype=torch.float64, device="cpu", generator=torch.Generator().manual_seed(0))
    basis, images = (start / start.norm())[None], []
    noise = 100 * torch.finfo(matrix.dtype).eps
    estimate = 0.0
    for _ in range(_LANCZOS_STEPS):
        vector = basis[-1].to(matrix.dtype).to(matrix.device)
        image = matrix.correlate(matrix.times(vector)[None])[0].cpu().double()
        images.append(image)
        before, estimate = estimate, float(torch.linalg.eigvalsh(basis @ torch.stack(images).T)[-1])
        rest = image - (basis @ image) @ basis
        rest -= (basis @ rest) @ basis
        if rest.norm() <= noise * estimate or math.isclose(before, estimate, rel_tol=1e-14):
            return estimate
        basis = torch.cat([basis, (rest / rest.norm())[None]])
    return estimate * (1 if math.isclose(before, estimate, rel_tol=1e-9) else _MARGIN)
