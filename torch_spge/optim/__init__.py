"""The optimizers and their schedulers."""

from .ada_spge import AdaSPGE
from .continuation_scheduler import ContinuationScheduler
from .mu_scheduler import MuScheduler
from .sparsity_scheduler import SparsityScheduler
from .spge import SPGE

__all__ = ["SPGE", "AdaSPGE", "ContinuationScheduler", "MuScheduler", "SparsityScheduler"]
