"""The optimizer for sparse networks."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from .._core import checks
from .._core.box import Box
from .._core.devices import refuse_capture
from .._core.precision import clear_autocast_cache
from .._core.private import eager
from ._base import CheckedOptimizer
from ._format import FORMAT
from ._groups import Group, check_bounds
from ._sparse import columns, rows, saving
from ._sparse.groups import check_pattern, pruned
from ._sparse.kernels import require_compiler, with_tensors
from ._sparse.step import Plan, apply_patterns_, finish_, plans, run_plan_
from ._sparse.update import update_

__all__ = ["AdaSPGE"]


class AdaSPGE(CheckedOptimizer):
    """AdamW on latent weights z, whose firm threshold the parameters hold. The paper's proof does not cover it.

    `x = sign(z) * min(|z|, max(|z| - threshold, 0) * cap / (cap - 1))`, and the gradient is taken at x. Small weights
    are exactly zero yet can return, and large ones are not shrunk. A weight that you change between steps replaces
    its latent. Every option is per group, and the group key "sparse", true by default, says whether it is pruned.

    Args:
        params: Parameters, or the groups of `param_groups`.
        lr: As in AdamW, like `betas`, `eps` and `weight_decay`.
        threshold: At 0 this is AdamW. A `SparsityScheduler` overwrites it, and gives each parameter a scale that
            multiplies it. A mask that the scheduler holds lasts until you set another threshold. Under a scheduler it
            is a mean of the layers' thresholds, which all move in proportion if you set it. A list gives each parameter
            exactly its entry.
        cap: Latents above `cap * threshold` pass unchanged. 1 is a hard threshold, which a pattern always has.
        damping: The latents of zero weights take this share of Adam's move. Their decay is whole.
        pattern: None for single weights, "rows", "columns", or "N:M" to keep N of each M inputs. With the groups of
            `param_groups`, a row's bias and batch norm go to zero with it.
        bounds: `(lower, upper)`, each a number, None or a tensor that broadcasts, on any device. A tight box costs more
            accuracy at a high sparsity, and a bound of 0 can leave more zeros than the target.
        fused: Whether to compile the update and the threshold into one kernel. That takes some seconds in each phase of
            a run, and needs a C++ compiler, or Triton on a GPU. Loading a state dict does not change it. It agrees with
            the plain step to rounding. `torch.compile(optimizer.step)` works too, but `fullgraph=True` and the capture
            of a CUDA graph are refused.

    State:
        - It is three copies of the weights and a byte for each, where AdamW has two. Half precision keeps float32
          latents.
        - While a mask is held, a kept weight that falls below the threshold stays just above zero.
        - Changing an option, or resuming on another device, does not count as editing a weight. Among the float32
          weights that the threshold zeroes or shrinks, a change of under 1e-5 of the latent passes for rounding.
        - Under DDP, ranks on like hardware stay bit-identical. Sharded weights are thresholded where they lie. Only a
          few numbers for each row or column are gathered, and under "N:M" the latents of a weight whose shard ends
          inside a block, as that of GPT-2's `Conv1D` can.

    Example:
        >>> x = torch.nn.Parameter(torch.tensor([2.0, 0.125]))
        >>> optimizer = AdaSPGE([x], lr=0.0625, threshold=0.5, weight_decay=0)
        >>> x.sum().backward()
        >>> optimizer.step()
        >>> x.tolist()
        [1.9375, 0.0]
    """

    _initial: ClassVar[Group] = {
        # param_groups writes these.
        "sparse": True,
        "transposed": False,
        "last": False,
        # The scheduler writes these: the threshold at which it has selected the masks that are held, and whether the
        # choice of columns is open.
        "held_threshold": None,
        "choosing_inputs": False,
    }
    _of_any_shape = columns.KEYS

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        threshold: float = 0.0,
        cap: float = 1.2,
        damping: float = 0.5,
        pattern: str | None = None,
        bounds: Box | None = None,
        fused: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "threshold": threshold,
            "cap": cap,
            "damping": damping,
            "pattern": pattern,
            "bounds": bounds,
            "fused": fused,
        }
        super().__init__(params, defaults)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state and state["param_groups"][0]["format"] < FORMAT:  # `load_state_dict` has no defaults.
            state = saving.migrated_pickle(state)
        super().__setstate__(state)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned."""
        self._check()
        value = None
        if closure is not None:
            with torch.enable_grad():
                value = closure()
        if torch.compiler.is_compiling():  # The caller's compiler gets the arithmetic alone, as one graph.
            waiting, arguments = self._plan_all()
            _update_all_(arguments)
            self._finish(waiting)
        else:
            for plan in plans(self.state, self.param_groups):
                run_plan_(plan)
            self._finish([])
        return value

    def state_dict(self) -> dict[str, Any]:
        """Return the state as tensors, numbers and strings. It has the same structure at any step."""
        with self.register_state_dict_post_hook(lambda _, state: saving.make_plain_(state), prepend=True):
            return super().state_dict()

    @eager
    def _check(self) -> None:
        refuse_capture(self)
        for position, group in enumerate(self.param_groups):
            _check_options(group)
            if "heads" not in group:  # The pattern may have been set since.
                rows.find_structure_(group, warn=True)
            check_pattern(group, position)

    @eager
    def _plan_all(self) -> tuple[list[Plan], list[list[Any]]]:
        waiting = list(plans(self.state, self.param_groups, is_compiled=True))
        return waiting, [
            [with_tensors(own, plan.batch) for own in plan.arguments] for plan in waiting if plan.arguments
        ]

    @eager
    def _finish(self, waiting: list[Plan]) -> None:
        for plan in waiting:
            finish_(plan)
        apply_patterns_(self.state, self.param_groups)
        clear_autocast_cache()

    def _migrate_(self, state_dict: dict[str, Any]) -> None:
        saving.migrate_(state_dict)

    def _adopt_(self, saved: Group, group: Group) -> None:
        super()._adopt_(saved, group)
        saved["fused"] = group["fused"]
        if len(saved.get("layer_names", ())) == len(group["params"]):
            own = saved | {key: group[key] for key in ("params", "layer_names") if key in group}
            rows.find_structure_(own, warn=False)
            saved.update(own | {"params": saved["params"]})

    def _check_group(self, group: Group) -> None:
        group.update(_check_options(group))
        group["threshold"] = checks.number("threshold", group["threshold"], ends="[]")
        rows.find_structure_(group, warn=True)
        check_pattern(group, len(self.param_groups))
        check_bounds(group, hold_zero=bool(pruned(group)))
        for device in {param.device for param in group["params"] if group["fused"] and not param.is_meta}:
            require_compiler(device)


def _update_all_(arguments: list[list[Any]]) -> None:
    for own in arguments:
        update_(*own)


def _check_options(group: Group) -> Group:
    """Return the scalar options as plain values. Each step checks them again, since schedulers and users write them."""
    options: Group = {key: checks.number(key, group[key]) for key in ("lr", "eps", "weight_decay")}
    if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
        raise ValueError(f"betas must be a pair such as (0.9, 0.999), got {group['betas']!r}")
    return options | {
        "betas": tuple(checks.number("each of betas", beta, 0, 1) for beta in group["betas"]),
        "cap": checks.number("cap", group["cap"], 1),
        "damping": checks.number("damping", group["damping"], 0, 1, "[]"),
        "sparse": checks.choice("sparse", group["sparse"], (True, False)),
        "fused": checks.choice("fused", group["fused"] or False, (True, False)),
    }
