"""The optimizer for sparse networks."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import checks
from .._core.box import Box, project_
from .._core.private import eager
from .._core.wrappers import reusable
from ._base import CheckedOptimizer
from ._followers import ungated
from ._format import FORMAT
from ._groups import Group, check_bounds, gradients, is_pruned, with_gradient
from ._latents import check_pattern, group_batches, read_latents, write_latents
from ._ledger import Ledger, without_ledger
from ._plan import Plan

__all__ = ["AdaSPGE"]


class AdaSPGE(CheckedOptimizer):
    """AdamW on latent weights z, whose firm threshold the parameters hold. The paper's proof does not cover it.

    `x = sign(z) * min(|z|, max(|z| - threshold, 0) * cap / (cap - 1))`, and the gradient is taken at x. Small weights
    are exactly zero yet can return, and large ones are not shrunk. A weight that you change between steps replaces
    its latent. Every option is per group, and the group key "sparse", true by default, says whether it is pruned.

    Args:
        params: Parameters, or the groups of `param_groups`.
        lr: As in AdamW, like `betas`, `eps` and `weight_decay`.
        threshold: At 0 this is AdamW. A `SparsityScheduler` overwrites it, and under its global scope gives each
            parameter a scale that multiplies it.
        cap: Latents above `cap * threshold` pass unchanged. 1 is a hard threshold.
        damping: The latents of zero weights take this share of Adam's move. Their decay is whole.
        pattern: None for single weights, "rows", "columns", or "N:M" to keep N of each M inputs. With the groups of
            `param_groups`, a row's bias and batch norm go to zero with it.
        bounds: `(lower, upper)`, each a number, None or a tensor that broadcasts.

    Example:
        >>> x = torch.nn.Parameter(torch.tensor([2.0, 0.125]))
        >>> optimizer = AdaSPGE([x], lr=0.0625, threshold=0.5, weight_decay=0)
        >>> x.sum().backward()
        >>> optimizer.step()
        >>> x.tolist()
        [1.9375, 0.0]
    """

    # What param_groups says of a group.
    _initial: ClassVar[Group] = {"sparse": True, "transposed": False, "last": False}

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
        }
        self._ledger = Ledger()
        super().__init__(params, defaults)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_ledger": vars(self._ledger)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state:  # A pickle or a copy. `load_state_dict` comes here too, without them.
            state = state | {"_ledger": Ledger(**state.get("_ledger", {"is_raw": True}))}
            for group in state["param_groups"]:
                group["format"] = FORMAT
        super().__setstate__(state)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned."""
        value = None
        if closure is not None:
            with torch.enable_grad():
                value = closure()
        plans = self._plans(torch.compiler.is_compiling())
        with ungated(self.state, self.param_groups):
            _update_all(plans)
        return value

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the thresholds as plain numbers."""

        def make_plain(_: Any, state: dict[str, Any]) -> None:
            for group in state["param_groups"]:
                if isinstance(group["threshold"], Tensor):
                    group["threshold"] = group["threshold"].tolist()
            self._ledger.save(state["param_groups"], self.param_groups)

        with self.register_state_dict_post_hook(make_plain, prepend=True):  # Before the user's hooks.
            return super().state_dict()

    def _take_attributes(self, saved: list[Group], state_dict: dict[str, Any]) -> dict[str, Any]:
        groups = state_dict["param_groups"] = list(map(without_ledger, state_dict["param_groups"]))
        pairs = list(zip(groups, self.param_groups, strict=False))
        params = {index: p for own, group in pairs for index, p in zip(own["params"], group["params"], strict=False)}
        ledger = Ledger.loaded(saved, params)
        for own, group in pairs:
            if own["format"] == 1 and len(own["params"]) == len(group["params"]):
                ledger.assume_applied(own | {"params": group["params"]})
        return {"_ledger": ledger}

    @eager
    def _plans(self, is_compiled: bool) -> Iterable[Plan]:
        """Check the options, and return a plan for each batch. Uncompiled, each is made in its turn, to save memory."""
        for position, group in enumerate(self.param_groups):
            _check_options(group)
            check_pattern(group, position)
        work = [(group, batch) for group in self.param_groups for batch in group_batches(group, with_gradient(group))]
        plans = (Plan.of_next_step(self.state, self._ledger, group, batch) for group, batch in work)
        return [plan.with_tensors() for plan in plans] if is_compiled else plans

    def _check_group(self, group: Group) -> None:
        group.update(_check_options(group))
        group["threshold"] = checks.number("threshold", group["threshold"], ends="[]")
        check_pattern(group, len(self.param_groups))
        check_bounds(group, hold_zero=is_pruned(group))


def _update_all(plans: Iterable[Plan]) -> None:
    """This is the one graph of a compiled step."""
    for plan in plans:
        _update(plan)


def _update(plan: Plan) -> None:
    group, batch = plan.group, plan.batch
    move = _adam(plan)
    if not plan.moves:
        return
    z = read_latents(plan.states, batch, plan.last, plan.box)
    if plan.cut.thresholds is not None and group["damping"] != 1:
        # A weight that is zero with its latent, as after a zero initialisation, has not been cut.
        cut = z.sign().sub_(batch.join(batch.params).sign()).abs_()
        move.addcmul_(move, cut, value=group["damping"] - 1)
    if plan.decay is not None:
        move.add_(z, alpha=plan.decay)
    write_latents(plan.states, batch, project_(z.sub_(move), plan.box), plan.cut, plan.box)


def _adam(plan: Plan) -> Tensor:
    """Advance the moments, and return Adam's move."""
    batch, beta2 = plan.batch, plan.group["betas"][1]
    means = batch.local([state["exp_avg"] for state in plan.states])
    squares = batch.local([state["exp_avg_sq"] for state in plan.states])
    grads = batch.local(gradients(batch.params))
    if grads[0].dtype != means[0].dtype:
        grads = batch.split(batch.join(grads))
    torch._foreach_lerp_(means, grads, plan.blend)
    mean, square, gradient = batch.join(means), batch.join(squares), batch.join(grads)
    batch.write_(square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2), squares)
    # On the CPU this root takes a third of the time of sqrt, which goes through MKL.
    denominator = square.rsqrt().reciprocal_().add_(plan.eps)
    return torch.div(mean, denominator, out=reusable(denominator)).mul_(plan.length)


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
    }
