"""The optimizer for sparse networks."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import checks, sharding
from .._core.box import Box, project_
from .._thresholds.patterns import Pattern, as_pattern
from ._base import CheckedOptimizer, Group, check_bounds, gradients, named, trainable
from ._batch import Batch, batches, wide

__all__ = ["AdaSPGE"]

_LEAST_HALF = 2.0**-24  # float16's smallest positive number.


class AdaSPGE(CheckedOptimizer):
    """AdamW on latent weights z, whose firm threshold the parameters hold. The paper's proof does not cover it.

    `x = sign(z) * min(|z|, max(|z| - threshold, 0) * cap / (cap - 1))`, and the gradient is taken at x. Small weights
    are exactly zero yet can return, and large ones are not shrunk. A weight that you change between steps replaces
    its latent. Every option is per group, and the group key "sparse", true by default, says whether it is pruned.

    Args:
        params: Parameters, or the groups of `param_groups`.
        lr: As in AdamW, like `betas`, `eps` and `weight_decay`.
        threshold: At 0 this is AdamW. A `SparsityScheduler` overwrites it.
        cap: Latents above `cap * threshold` pass unchanged. 1 is a hard threshold.
        damping: The latents of zero weights take this share of Adam's move. Their decay is whole.
        pattern: None for single weights, "rows", "columns", or "N:M" to keep N of each M inputs.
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
    _counters: ClassVar[Group] = {"sparse": True, "transposed": False, "last": False}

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
        super().__init__(params, {k: v for k, v in locals().items() if k not in ("self", "params", "__class__")})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned."""
        value = None
        if closure is not None:
            with torch.enable_grad():
                value = closure()
        for group in self.param_groups:
            _check_options(group)
        for group in self.param_groups:
            for batch in group_batches(group, [param for param in trainable(group) if param.grad is not None]):
                self._update(group, batch)
        return value

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the thresholds as plain numbers."""
        state = super().state_dict()
        for group in state["param_groups"]:
            if isinstance(group["threshold"], Tensor):
                group["threshold"] = group["threshold"].tolist()
        return state

    def _update(self, group: Group, batch: Batch) -> None:
        lr = float(group["lr"])
        z = self._latents(group, batch)
        move = self._adam(group, batch)
        if not lr:
            return
        threshold = batch_threshold(group, batch)
        if threshold is not None and group["damping"] != 1:
            # A weight that is zero with its latent, as after a zero initialisation, has not been cut.
            cut = z.sign().sub_(batch.join(batch.params).sign()).abs_()
            move.addcmul_(move, cut, value=group["damping"] - 1)
        if group["weight_decay"]:
            move.add_(z, alpha=lr * group["weight_decay"])
        self._publish(group, batch, project_(z.sub_(move), batch.box(group["bounds"])), threshold)

    def _adam(self, group: Group, batch: Batch) -> Tensor:
        """Advance the moments, and return Adam's move."""
        states, (beta1, beta2) = [self.state[param] for param in batch.params], group["betas"]
        means, squares = (batch.local([state[key] for state in states]) for key in ("exp_avg", "exp_avg_sq"))
        grads = batch.local(gradients(batch.params))
        if grads[0].dtype != means[0].dtype:
            grads = batch.split(batch.join(grads))
        for state in states:
            state["step"] += 1
        torch._foreach_lerp_(means, grads, 1 - beta1)
        mean, square, gradient = batch.join(means), batch.join(squares), batch.join(grads)
        batch.write_(square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2), squares)
        # Both bias corrections, folded into the step length and eps.
        counts = [state["step"] for state in states]
        root = batch.each([(1 - beta2**count) ** 0.5 for count in counts])
        length = batch.each([float(group["lr"]) / (1 - beta1**count) for count in counts]) * root
        # On the CPU this root takes a third of the time of sqrt, which goes through MKL.
        denominator = square.rsqrt().reciprocal_().add_(group["eps"] * root)
        return torch.div(mean, denominator, out=denominator).mul_(length)

    def _latents(self, group: Group, batch: Batch) -> Tensor:
        """Return the joined latents, with the weights that were changed from outside in place of their own."""
        states = [self._state(group, param) for param in batch.params]
        x = batch.join(batch.params)
        if "latent" not in states[0]:
            return x
        edited = torch.ne(batch.join([state["written"] for state in states]), x, out=torch.empty_like(x))
        return batch.join([state["latent"] for state in states]).lerp_(x, edited)

    def _publish(self, group: Group, batch: Batch, z: Tensor, threshold: float | Tensor | None) -> None:
        """Store the latents, and write their threshold to the parameters."""
        states = [self.state[param] for param in batch.params]
        if "latent" not in states[0]:
            batch.write_(z, batch.params)
            return
        batch.write_(z, [state["latent"] for state in states])
        x = z
        if threshold is not None:
            pattern = group_pattern(group)
            if group["pattern"] is None:
                x = pattern.threshold(z, threshold, group["cap"])
            else:
                x = sharding.share(
                    pattern.threshold(sharding.assemble(z, batch.params[0]), threshold, group["cap"]), batch.params[0]
                )
            if batch.params[0].dtype == torch.float16:  # Rounding must not add zeros.
                x = x.abs().clamp_(min=_LEAST_HALF).mul_(x.sign())
        batch.write_(project_(x, batch.box(group["bounds"])), batch.params, [state["written"] for state in states])

    def _state(self, group: Group, param: Tensor) -> dict[str, Any]:
        state, dtype = self.state[param], wide(param.dtype)
        if not state:
            state.update(
                step=0, exp_avg=torch.zeros_like(param, dtype=dtype), exp_avg_sq=torch.zeros_like(param, dtype=dtype)
            )
        if "latent" not in state and (is_pruned(group) or param.dtype != dtype):
            state.update(latent=param.detach().to(dtype, copy=True), written=param.detach().clone())
        return state

    def _check_group(self, group: Group) -> None:
        group.update(_check_options(group))
        group["threshold"] = checks.number("threshold", group["threshold"], ends="[]")
        pattern = group_pattern(group)
        for name, param in named(group, len(self.param_groups)) if is_pruned(group) else ():
            if param.requires_grad and param.numel():
                pattern.check(name, param.shape)
        check_bounds(group, hold_zero=is_pruned(group))


def group_pattern(group: Group) -> Pattern:
    """Return the group's pattern."""
    return as_pattern(group["pattern"], group["transposed"])


def is_pruned(group: Group) -> bool:
    """Whether the group is thresholded. The rows of the last layer are the model's outputs, so they stay."""
    return bool(group["sparse"]) and not (group["last"] and group["pattern"] == "rows")


def group_batches(group: Group, params: Sequence[Tensor]) -> list[Batch]:
    """Return batches in which each parameter keeps its shape if the pattern needs it."""
    return [Batch([param]) for param in params] if is_pruned(group) and group["pattern"] else batches(params)


def batch_threshold(group: Group, batch: Batch) -> float | Tensor | None:
    """Return the batch's threshold, or None for none.

    A group holds one threshold, or one for each parameter: as numbers, or as a tensor that is never read.
    """
    threshold = group["threshold"] if is_pruned(group) else 0.0
    if isinstance(threshold, Tensor):
        threshold = threshold.to(batch.params[0].device, wide(batch.params[0].dtype))
    if isinstance(threshold, list) or (isinstance(threshold, Tensor) and threshold.ndim):
        places = {id(param): place for place, param in enumerate(group["params"])}
        threshold = batch.each([threshold[places[id(param)]] for param in batch.params])
    return threshold if isinstance(threshold, Tensor) else threshold or None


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
