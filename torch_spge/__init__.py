"""Exact sparsity for PyTorch."""

from . import losses, pruning
from .monitoring import TensorBoardLogger
from .optim import SPGE, AdaSPGE, MuScheduler, SparsityScheduler
from .optim.spge import stationarity
from .penalty import capped_l1, prox_capped_l1
from .pruning._layers.groups import param_groups
from .regression.lipschitz import lipschitz
from .regression.solution import Solution
from .regression.solve import solve, solve_cv, solve_path

__all__ = [
    "SPGE",
    "AdaSPGE",
    "MuScheduler",
    "Solution",
    "SparsityScheduler",
    "TensorBoardLogger",
    "capped_l1",
    "lipschitz",
    "losses",
    "param_groups",
    "prox_capped_l1",
    "pruning",
    "solve",
    "solve_cv",
    "solve_path",
    "stationarity",
]
