"""Exact sparsity for PyTorch."""

import importlib
from types import ModuleType

from . import losses, pruning
from .monitoring import TensorBoardLogger
from .optim import SPGE, AdaSPGE, ContinuationScheduler, MuScheduler, SparsityScheduler
from .optim.spge import stationarity
from .penalty import capped_l1, prox_capped_l1
from .pruning._groups import param_groups
from .regression.lipschitz import lipschitz
from .regression.solution import Solution
from .regression.solve import solve, solve_cv, solve_path

__all__ = [
    "SPGE",
    "AdaSPGE",
    "ContinuationScheduler",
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


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # It needs matplotlib, so it is imported on first use.
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
