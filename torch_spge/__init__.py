"""Exact sparsity for PyTorch."""

from . import losses
from .monitoring import TensorBoardLogger
from .optim.mu_scheduler import MuScheduler
from .optim.spge import SPGE, stationarity
from .penalty import capped_l1, prox_capped_l1
from .regression.lipschitz import lipschitz
from .regression.solution import Solution
from .regression.solve import solve, solve_path

__all__ = [
    "SPGE",
    "MuScheduler",
    "Solution",
    "TensorBoardLogger",
    "capped_l1",
    "lipschitz",
    "losses",
    "prox_capped_l1",
    "solve",
    "solve_path",
    "stationarity",
]
