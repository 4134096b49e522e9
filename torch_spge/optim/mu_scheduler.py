"""The schedule of the smoothing parameter."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .. import step
from .._core import checks
from ..losses import SmoothedLoss
from ..penalty import capped_l1
from ._base import check_format, stamped
from ._batch import read
from .spge import SPGE, next_extrapolation, require_spge

__all__ = ["MuScheduler"]

_SAVED = ("mu0", "sigma", "alpha", "kappa", "mu_min", "mu", "merit", "_value", "_steps", "_seen")


class MuScheduler:
    """Lowers mu whenever a step of `SPGE` fails the paper's H test.

    mu stays while the merit falls by `alpha * mu**2` a step. Otherwise it becomes `mu0 / (k + 1)**sigma` at step k.
    It is written to the loss and to each group's "mu", never to "lr".

    Warning:
        DDP averages gradients, not losses. Without `process_group` each rank tests its own loss, and they drift apart.

    Args:
        optimizer: The `SPGE` to schedule.
        loss: The smoothed loss that the closure calls.
        mu0: The first mu, about the size of a first residual. At most 1 for a smooth loss.
        sigma: How fast mu falls, in (0, 1).
        alpha: The fall in merit that keeps mu, over `mu**2`.
        kappa: The loss's own by default. A summed loss needs that times its number of elements.
        mu_min: `done` turns true once mu is at most this.
        process_group: The ranks over which to average the value.

    Attributes:
        mu: The coming step's smoothing parameter.
        merit: The paper's `H + kappa * mu` after the last step; infinite before the first.
    """

    def __init__(
        self,
        optimizer: SPGE,
        loss: SmoothedLoss,
        *,
        mu0: float = 1.0,
        sigma: float = 0.9,
        alpha: float = 1.0,
        kappa: float | None = None,
        mu_min: float = 1e-3,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        self.optimizer = require_spge(optimizer)
        loss = getattr(loss, "_orig_mod", loss)  # Inside torch.compile's wrapper.
        if not isinstance(loss, SmoothedLoss):
            raise TypeError(f"loss must be a SmoothedLoss, got {loss!r}; take one from torch_spge.losses")
        self.mu0 = checks.positive("mu0", mu0)
        if self.mu0 > loss._largest_mu:
            raise ValueError(f"mu0={mu0} would overshoot with {loss!r}, which is no flatter above 1; use mu0 <= 1")
        if kappa is None and loss.kappa and loss.reduction != "mean":
            raise ValueError(
                f"kappa=None needs a mean, but the loss has reduction={loss.reduction!r}; "
                f"pass kappa={loss.kappa} * (the number of elements summed)"
            )
        self.sigma = checks.number("sigma", sigma, 0, 1, "()")
        self.alpha = checks.positive("alpha", alpha)
        self.kappa = checks.number("kappa", loss.kappa if kappa is None else kappa)
        self.mu_min = checks.number("mu_min", mu_min)
        self.loss, self.process_group = loss, process_group
        self.mu, self.merit, self._value = self.mu0, math.inf, math.nan
        self._steps, self._seen = 0, self.optimizer.param_groups[0]["steps"]
        self._publish()

    @property
    def done(self) -> bool:
        """Whether mu has reached `mu_min`, which is the paper's stopping rule."""
        return self.mu <= self.mu_min

    @torch.no_grad()
    def step(self, value: Tensor | float) -> None:
        """Run the H test on `value`, the smoothed loss at the new x. After a skipped optimizer step it does nothing."""
        value, penalty, moves = self._measure(value)
        if not math.isfinite(value + penalty + sum(moves)):
            raise ValueError(
                f"the run has diverged: value is {value} and the penalty is {penalty}; "
                "lower lr to at most 1 / lipschitz(A, loss), and check the data for NaN"
            )
        groups = self.optimizer.param_groups
        if groups[0]["steps"] == self._seen:
            return

        def merit(mu_next: float) -> float:
            weights = (step.inertia(g["last_lr"], self.mu, mu_next, next_extrapolation(g, mu_next)[0]) for g in groups)
            return (
                value + penalty + self.kappa * self.mu + sum(w * move for w, move in zip(weights, moves, strict=True))
            )

        self._steps += 1
        fell = merit(self.mu) - self.merit <= -self.alpha * self.mu**2
        mu_next = self.mu if fell else self.mu0 / self._steps**self.sigma
        self.merit, self.mu, self._value, self._seen = merit(mu_next), mu_next, value, groups[0]["steps"]
        self._publish()

    def state_dict(self) -> dict[str, Any]:
        """Return the settings and the progress, as plain numbers."""
        return stamped({key.lstrip("_"): getattr(self, key) for key in _SAVED})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`, and write its mu to the loss and the optimizer."""
        check_format(state_dict, self, self.state_dict())
        for key in _SAVED:
            setattr(self, key, state_dict[key.lstrip("_")])
        self._publish()

    def _publish(self) -> None:
        self.loss.mu = self.mu
        for group in self.optimizer.param_groups:
            group["mu"] = self.mu

    def _measure(self, value: Tensor | float) -> tuple[float, float, list[float]]:
        """Return the value, the penalty and each group's `|x - previous|^2`, with one read from the device."""
        groups = self.optimizer.param_groups
        if not isinstance(value, Tensor):
            value = checks.number("value", value, -math.inf, math.inf, "[]") if value == value else math.nan
            value = torch.full((), value, dtype=torch.float64, device=groups[0]["params"][0].device)
        if value.numel() != 1:
            raise ValueError(f"value must be one number, got shape {tuple(value.shape)}; pass the reduced loss")
        value = value.detach().reshape(()).to(torch.float64, copy=True)
        if self.process_group is not None:
            dist.all_reduce(value, group=self.process_group)
            value /= dist.get_world_size(self.process_group)
        owners: list[int] = []
        parts: list[Tensor] = []
        for index, group in enumerate(groups):
            for batch in self.optimizer._started(group):
                x = batch.join(batch.params)
                move = (x - batch.join(self.optimizer._previous(batch))).square().sum()
                count = capped_l1(x, group["v"]) if group["lam"] else torch.zeros_like(move)
                parts += batch.total(torch.stack([count, move])).unbind()
                owners.append(index)
        loss, *numbers = read([value, *parts])
        penalty, moves = 0.0, [0.0] * len(groups)
        for index, nonzeros, squares in zip(owners, numbers[::2], numbers[1::2], strict=True):
            penalty += groups[index]["lam"] * nonzeros
            moves[index] += squares
        return loss, penalty, moves
