"""The schedule of AdaSPGE's threshold."""

import math
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler

from .._core import checks, sharding
from .._core.private import eager
from .._core.wording import listed
from .._core.wrappers import is_called_by_accelerate, unwrap
from .._thresholds.patterns import Blocks, Pattern, as_share, require_share
from ._contests import cut_each_layer_, cut_globally_
from ._followers import ungated
from ._format import FORMAT, check_format
from ._groups import Group, has_joined, is_pruned, named, trainable
from ._latents import group_pattern
from .ada_spge import AdaSPGE

__all__ = ["SparsityScheduler"]

_SAVED = ("target", "total_steps", "start", "end", "scope", "last_epoch")
_RAMP_UPDATES = 60  # The threshold is chosen at least this often along the ramp,
_LONGEST_WAIT = 8  # and at least once in this many steps. It moves little between them.
_LOOK_INTERVAL = 100  # Steps between looks at the weights off the CPU, where a look waits for the device.
_NEARLY_EMPTY = 0.1  # Of the average share of nonzeros. A layer that loses a fair contest keeps more than this.


class SparsityScheduler(LRScheduler):
    """Sets the threshold of `AdaSPGE` so that the share of zeros follows a cubic ramp to `target`.

    From the ramp's end on, the count of zeros is exact after each `step`. Of equal weights the earlier go first.
    It warns once of layers that the others have nearly emptied. Its steps leave the learning rate alone.
    It is an `LRScheduler` so that trainers, accelerate, `ChainedScheduler` and `SequentialLR` accept it.

    Args:
        optimizer: The `AdaSPGE` to schedule.
        target: The final share of zeros in the pruned groups, such as 0.9.
        total_steps: The number of optimizer steps in the run, however many processes take them. Stepping past it
            holds the target.
        start: The share of the run at which the ramp starts.
        end: The share at which it ends. `start=0, end=0` holds the target from the first step.
        scope: "global" lets layers compete, though none is emptied: a weight's size counts relative to its layer's, and
            by how much that layer matters to the loss. "layer" takes each to the target.
    """

    _has_warned = False
    _seen: int | None = None  # The optimizer's count of updates when accelerate last called.

    def __init__(
        self,
        optimizer: AdaSPGE,
        target: float,
        total_steps: int,
        *,
        start: float = 0.1,
        end: float = 0.7,
        scope: str = "global",
    ) -> None:
        # LRScheduler.__init__ would take a step and record learning rates.
        self.optimizer: AdaSPGE = unwrap(optimizer)
        if not isinstance(self.optimizer, AdaSPGE):
            raise TypeError(f"optimizer must be an AdaSPGE, got {type(optimizer).__name__}; SPGE goes with MuScheduler")
        self.target, self.total_steps = as_share("target", target), checks.integer("total_steps", total_steps, 1)
        self.start = checks.number("start, a share of total_steps,", start, 0, 1, "[]")
        self.end = checks.number("end, a share of total_steps that is not before start,", end, self.start, 1, "[]")
        self.scope = checks.choice("scope", scope, ("global", "layer"))
        self.last_epoch = 0
        if not self._groups():
            self._explain_nothing_to_prune()

    @property
    def sparsity(self) -> float:
        """The share of zeros that the ramp has reached."""
        return self._share(self.last_epoch)

    @eager
    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Advance the ramp, choose the threshold, and apply it to the parameters."""
        if self._is_repeated():
            return
        groups, steps = self._groups(), self.last_epoch + 1
        self._refuse_nan(steps)
        share = self._share(steps)
        ramp_steps = int((self.end - self.start) * self.total_steps)
        wait = max(min(ramp_steps // _RAMP_UPDATES, _LONGEST_WAIT), 1)
        if share and (share == self.target or steps % wait == 0):
            # From the ramp's end each step has a contest, but the layers' scales move little.
            rescale = self._is_on_ramp(steps) or steps % _LONGEST_WAIT == 0
            cut_ = cut_each_layer_ if self.scope == "layer" else partial(cut_globally_, rescale=rescale)
            with ungated(self.optimizer.state, self.optimizer.param_groups):
                cut_(self.optimizer.state, self.optimizer._ledger, groups, partial(self._exact, share))
        if share == self.target and not self._has_warned:
            self._warn_of_emptied(steps)
        self.last_epoch = steps

    def get_last_lr(self) -> list[Any]:
        """Return the optimizer's learning rates, for trainers that log them."""
        return [group["lr"] for group in self.optimizer.param_groups]

    get_lr = get_last_lr

    def state_dict(self) -> dict[str, Any]:
        """Return the settings and the step count. The threshold is in the optimizer's state."""
        return {"format": FORMAT} | {key: getattr(self, key) for key in _SAVED}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`."""
        check_format(state_dict, self, _SAVED)
        for key in _SAVED:
            setattr(self, key, state_dict[key])
        self._seen = None
        if state_dict["format"] == 1:
            self.optimizer._ledger.is_raw = True

    @property
    def _step_count(self) -> int:
        """accelerate adds to this, and stops calling once it passes `total_steps`. Later steps must hold the target."""
        return 0

    @_step_count.setter
    def _step_count(self, _: int) -> None:
        pass

    def _initial_step(self) -> None:
        """`SequentialLR` calls this on its first scheduler."""
        self.last_epoch = 0

    def _update_lr(self, epoch: int | None = None) -> None:
        """`SequentialLR` hands over with this. As with torch's own, the rate starts again from its first value."""
        self.last_epoch = epoch or 0
        for group in self.optimizer.param_groups:
            group["lr"] = group.get("initial_lr", group["lr"])

    def _is_repeated(self) -> bool:
        """Whether accelerate has already called since the optimizer's last step. It does so once for each process."""
        if not is_called_by_accelerate():
            return False
        before, self._seen = self._seen, sum(state.get("step", 0) for state in self.optimizer.state.values())
        return before == self._seen

    def _share(self, steps: int) -> float:
        first, last = self.start * self.total_steps, self.end * self.total_steps
        if steps >= int(last + 1e-9):
            return self.target
        if steps <= first:
            return 0.0
        return self.target * (1 - ((last - steps) / (last - first)) ** 3)

    def _is_on_ramp(self, steps: int) -> bool:
        """Whether no earlier step has reached the target."""
        return steps == 1 or self._share(steps - 1) < self.target

    def _exact(self, share: float, pattern: Pattern) -> float:
        """Return the share that is meant. The target of an N:M pattern may be rounded, as 0.667 for 1:3."""
        return pattern.share if isinstance(pattern, Blocks) and share == self.target else share

    def _groups(self) -> list[Group]:
        groups = [group for group in self.optimizer.param_groups if is_pruned(group) and trainable(group)]
        for group in groups:
            require_share("target", self.target, group_pattern(group))
            sharding.require_reachable(group["params"][0])
        return groups

    def _pruned(self) -> list[tuple[str, Tensor]]:
        """Return the parameters of the pruned groups with their names, frozen ones too."""
        groups = enumerate(self.optimizer.param_groups)
        return [pair for position, group in groups if is_pruned(group) for pair in named(group, position)]

    def _explain_nothing_to_prune(self) -> None:
        """Refuse the optimizer, unless it trains other parameters and has frozen layers that may join later."""
        frozen = [name for name, _ in self._pruned()]
        if not frozen or not any(map(trainable, self.optimizer.param_groups)):
            raise ValueError(
                "optimizer has no trainable weight to prune; check exclude and the groups' 'sparse', "
                "and note that pattern='rows' leaves the last layer whole"
            )
        warnings.warn(
            f"nothing is pruned while {listed(frozen)} are frozen, and LoRA adapters never are; unfreeze them, or "
            "prune them with prune_model",
            stacklevel=3,
        )

    def _warn_of_emptied(self, steps: int) -> None:
        """Look when the wait for a device is due anyway. The CPU also looks as the ramp ends, and as the run does."""
        is_an_end = self._is_on_ramp(steps) or steps == self.total_steps
        if not (is_an_end or steps % _LOOK_INTERVAL == 0):
            return
        emptied = []
        for name, param in self._pruned():
            if param.requires_grad and param.numel() and _may_look(param, steps):
                kept = int(sharding.reduce_(sharding.local(param).count_nonzero(), param)) / param.numel()
                if kept <= _NEARLY_EMPTY * (1 - self.target):
                    emptied.append(f"{name} (keeps {kept:.2%})")
        if emptied:
            warnings.warn(
                f"at a target of {self.target:.1%} zeros, training has nearly emptied {listed(emptied)}, since layers "
                "compete for the nonzeros; pass scope='layer', or name these in exclude",
                stacklevel=6,  # Past the decorators of `step`.
            )
            self._has_warned = True

    def _refuse_nan(self, steps: int) -> None:
        for name, param in self._pruned():
            if has_joined(param, self.optimizer) and _may_look(param, steps):
                total = sharding.reduce_(sharding.local(param).sum(dtype=torch.float32), param).item()
                if math.isnan(total):
                    raise ValueError(f"training has diverged: {name} holds NaN; lower lr, or clip the gradients")


def _may_look(param: Tensor, steps: int) -> bool:
    return param.is_cpu or (steps % _LOOK_INTERVAL == 0 and not param.is_meta)
