"""The optimizers and their schedulers."""

from .ada_spge import AdaSPGE
from .mu_scheduler import MuScheduler
from .sparsity_scheduler import SparsityScheduler
from .spge import SPGE

__all__ = ["SPGE", "AdaSPGE", "MuScheduler", "SparsityScheduler"]
