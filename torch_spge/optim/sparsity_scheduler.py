"""The schedule of AdaSPGE's threshold."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler

from .._core import checks, sharding
from .._core.devices import refuse_capture
from .._core.messages import listed
from .._core.precision import clear_autocast_cache
from .._core.private import eager
from .._core.wrappers import is_called_by_accelerate, unwrap
from .._thresholds.patterns import Blocks, Lines, Pattern, as_share, require_share
from ._format import FORMAT, check_format
from ._groups import Group, has_joined, trainable
from ._sparse import inspection
from ._sparse.groups import group_pattern, is_held, named_pruned, trained_pruned
from ._sparse.selection import Request, select_
from .ada_spge import AdaSPGE

__all__ = ["SparsityScheduler"]

_SAVED = ("target", "total_steps", "start", "end", "scope", "last_epoch")
_RAMP_SELECTIONS = 60  # The fewest along the ramp.
_SELECTION_INTERVAL = 8  # The most steps between two selections. Few weights would change sides in fewer.
_SETTLING = 0.8  # The share of a run without a ramp after which its rows and columns stay, so that it recovers.


class SparsityScheduler(LRScheduler):
    """Sets the threshold of `AdaSPGE` so that the share of zeros follows a cubic ramp to `target`.

    From the ramp's end on, the count of zeros is exact after each `step`: it selects the zeros at every eighth, and
    the optimizer holds them in between. Of equal weights the earlier go first. A row or a column that a ramp has
    pruned does not return. It warns once of layers that the others have nearly emptied, and of inputs whose units
    differ too much for a fair choice of columns. Its steps leave the learning rate alone.
    It is an `LRScheduler` so that trainers, accelerate, `ChainedScheduler` and `SequentialLR` accept it.

    Args:
        optimizer: The `AdaSPGE` to schedule.
        target: The final share of zeros in the pruned groups, such as 0.9.
        total_steps: The number of optimizer steps in the run, however many processes take them. Stepping past it
            holds the target.
        start: The share of the run at which the ramp starts.
        end: The share at which it ends. `start=0, end=0` holds the target from the first step. A pruned row or column
            may then return, except in the last fifth of the run.
        scope: "global" lets layers compete, though none is emptied: a weight's size counts relative to its layer's, and
            by how much that layer matters to the loss. One that has had no gradient counts as a typical one, and short
            rows lose to long ones. "layer" takes each to the target.

    Corner cases:
        - A frozen layer is not counted. It joins the ramp where that stands, so unfreeze it before the ramp ends.
        - For a warm-up, put the LR schedulers in a `SequentialLR`, and step this beside it. This may also come last in
          one. It then counts from its milestone, and from there the learning rate is the one that you gave the
          optimizer.
        - If an edit changes the count of zeros, it is restored at once on the CPU. On a GPU that takes up to 8 steps,
          or 100 for rows and columns.
        - Under "columns", training cannot undo an input's offset, nor the lead that the initial weights give to large
          units. It warns of inputs above about 10, or far above most others, and of one in small units that goes within
          the first 100 steps.
        - Among equal weights, "earlier" goes by the order of the shards, and off the CPU it may go by that of memory.
        - A selection takes at most 16 temporary bytes for each pruned weight, or twice that in float64. With
          `scope="layer"` only the largest layer counts. On Apple's devices, measuring the layers' scales waits for the
          device.
    """

    _has_warned = False
    _counts = -1, -1  # The weights and their nonzeros after the last selection at the target. -1 is unknown.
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
        self._open_choice()

    @property
    def sparsity(self) -> float:
        """The share of zeros that the ramp has reached."""
        return self._share(self.last_epoch)

    @eager
    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Advance the ramp, choose the threshold, and apply it to the parameters."""
        refuse_capture(self)
        if self._is_repeated():
            return
        groups, steps = self._groups(), self.last_epoch + 1
        share = self._share(steps)
        is_reached = share == self.target
        joined = [(name, x) for name, x in self._pruned() if has_joined(x, self.optimizer)]
        weights = [(name, x) for name, x in joined if x.requires_grad and x.numel()]
        readable = inspection.readable(weights, steps)
        for name, weight in inspection.readable(joined, steps):
            inspection.refuse_nan(name, weight)

        def counts() -> tuple[int, int]:
            counted = sum(inspection.nonzeros(x) for _, x in weights) if len(readable) == len(weights) else -1
            return sum(x.numel() for _, x in weights), counted

        due = self._due_at_target(groups, steps, *counts()) if is_reached else self._due_on_ramp(groups, steps)
        if share and due:
            request = Request(partial(self._exact, share), self.scope, is_reached, self._lines_return(steps))
            select_(self.optimizer.state, self.optimizer.param_groups, due, request)
            clear_autocast_cache()
            self._counts = counts() if is_reached else (-1, -1)
        if is_reached and not self._has_warned and self._is_an_end(steps):
            all_groups, dense_steps = self.optimizer.param_groups, round(self.start * self.total_steps)
            for doubt in inspection.doubts(self.optimizer.state, all_groups, readable, self.target, dense_steps):
                warnings.warn(doubt, stacklevel=5)  # Past the decorators.
                self._has_warned = True
        self.last_epoch = steps
        self._open_choice()

    def get_last_lr(self) -> list[Any]:
        """Return the optimizer's learning rates, for trainers that log them."""
        return [group["lr"] for group in self.optimizer.param_groups]

    get_lr = get_last_lr

    def state_dict(self) -> dict[str, Any]:
        """Return the settings and the step count. The threshold is in the optimizer's state."""
        counts = dict(zip(("weights", "nonzeros"), self._counts, strict=True))
        return {"format": FORMAT} | {key: getattr(self, key) for key in _SAVED} | counts

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`."""
        check_format(state_dict, self, _SAVED)
        for key in _SAVED:
            setattr(self, key, state_dict[key])
        self._seen = None
        self._counts = state_dict.get("weights", -1), state_dict.get("nonzeros", -1)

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

    def _lines_return(self, steps: int) -> bool:
        """Whether pruned rows and columns may return at this step."""
        return self._share(1) == self.target and not _SETTLING * self.total_steps < steps <= self.total_steps

    def _due_on_ramp(self, groups: list[Group], steps: int) -> list[Group]:
        """Return the groups whose masks this step selects."""
        ramp_steps = int((self.end - self.start) * self.total_steps)
        return [] if steps % max(min(ramp_steps // _RAMP_SELECTIONS, _SELECTION_INTERVAL), 1) else groups

    def _due_at_target(self, groups: list[Group], steps: int, weights: int, nonzeros: int) -> list[Group]:
        """Return the same from the ramp's end on. All are due if an edit or a new layer has changed the counts."""
        has_changed = weights != self._counts[0] or nonzeros not in (-1, self._counts[1])
        if has_changed or self._is_on_ramp(steps) or not all(map(is_held, groups)):
            return groups
        if steps % _SELECTION_INTERVAL and steps != self.total_steps:
            return []
        return [group for group in groups if self._lines_return(steps) or not isinstance(group_pattern(group), Lines)]

    def _open_choice(self) -> None:
        """Tell the groups whether the coming step still counts for the choice of columns."""
        is_open = self._is_on_ramp(self.last_epoch + 1) or self._lines_return(self.last_epoch + 1)
        for group in self.optimizer.param_groups:
            group["choosing_inputs"] = is_open and group["pattern"] == "columns"

    def _is_an_end(self, steps: int) -> bool:
        """Whether to look for what needs a warning: as the ramp or the run ends, and when a device is read anyway."""
        return self._is_on_ramp(steps) or steps == self.total_steps or steps % inspection.READ_INTERVAL == 0

    def _is_on_ramp(self, steps: int) -> bool:
        """Whether no earlier step has reached the target."""
        return steps == 1 or self._share(steps - 1) < self.target

    def _exact(self, share: float, pattern: Pattern) -> float:
        """Return the share that is meant. The target of an N:M pattern may be rounded, as 0.667 for 1:3."""
        return pattern.share if isinstance(pattern, Blocks) and share == self.target else share

    def _groups(self) -> list[Group]:
        groups = [group for group in self.optimizer.param_groups if trained_pruned(group)]
        for group in groups:
            require_share("target", self.target, group_pattern(group))
            sharding.require_cpu_backend(group["params"][0])
        return groups

    def _pruned(self) -> list[tuple[str, Tensor]]:
        """Return the parameters of the pruned groups with their names, frozen ones too."""
        groups = enumerate(self.optimizer.param_groups)
        return [pair for position, group in groups for pair in named_pruned(group, position)]

    def _explain_nothing_to_prune(self) -> None:
        """Refuse the optimizer, unless it trains other parameters and has frozen layers that may join later."""
        frozen = [name for name, _ in self._pruned()]
        if not frozen or not any(map(trainable, self.optimizer.param_groups)):
            raise ValueError(
                "optimizer has no trainable weight to prune; check exclude and the groups' 'sparse', "
                "and note that pattern='rows' leaves the model's output layers whole"
            )
        warnings.warn(
            f"nothing is pruned while {listed(frozen)} are frozen, and LoRA adapters never are; unfreeze them, or "
            "prune them with prune_model",
            stacklevel=3,
        )
