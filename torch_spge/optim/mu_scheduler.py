"""The schedule of the smoothing parameter."""

import math
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .. import step
from .._core import checks, private, sharding
from .._core.devices import refuse_capture, to_floats
from .._core.private import eager
from ..losses import SmoothedLoss, largest_mu
from ..penalty import capped_l1
from ._closure import as_scalar, read_together
from ._format import FORMAT, check_format
from ._groups import is_penalised, next_extrapolation
from .spge import SPGE, decide_together, nonzero_counts, previous_values, require_spge, started_batches

__all__ = ["MuScheduler"]

_SAVED = ("mu0", "sigma", "alpha", "kappa", "mu_min", "mu", "merit", "_value", "_steps", "_seen")
_STUCK_SHARE = 0.2  # Of the nonzeros. A run that has converged leaves few of them below v,
_STUCK_LEAST = 3  # and one or two are not many.
_STALLED_MU = 0.1  # A smooth loss whose steps are this much shorter,
_STALLED_STEPS = 100  # after this many, is not waited for until it is done.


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
        process_group: The ranks that train together. They average the value, and agree on mu and on each restart.

    Attributes:
        mu: The coming step's smoothing parameter.
        merit: The paper's `H + kappa * mu` after the last step; infinite before the first.
    """

    _passed: bool | None = None  # The outcome of the last H test, for the logger.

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
        loss = require_smoothed(loss)
        self.mu0 = checks.positive("mu0", mu0)
        if self.mu0 > largest_mu(loss):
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
        self.mu, self.merit = self.mu0, math.inf
        self._value = math.nan  # The last value that `step` was given.
        self._steps = 0  # The H tests so far.
        self._seen = self.optimizer.param_groups[0]["steps"]  # The optimizer's steps at the last test.
        self.optimizer._line_search.loss = loss
        if process_group is not None:
            decide_together(self.optimizer, process_group)
        self._publish()

    @property
    def done(self) -> bool:
        """Whether mu has reached `mu_min`, which is the paper's stopping rule."""
        return self.mu <= self.mu_min

    @eager
    @torch.no_grad()
    def step(self, value: Tensor | float | None = None) -> None:
        """Run the H test on `value`, the smoothed loss at the new x. After a skipped optimizer step it does nothing.

        With `lr=None` it needs no value, since the line search has computed it. At the end of a run it warns if every
        penalised entry is zero, or if many are stuck below v.
        """
        refuse_capture(self)
        had_stopped = self._has_stopped
        self._test(value)
        if self._has_stopped and not had_stopped:
            self._warn_if_stuck()

    def _test(self, given: Tensor | float | None) -> None:
        searched = any(group["lr"] is None for group in self.optimizer.param_groups)
        value, penalty, moves = self._recall(given) if searched else self._measure(given)
        if not math.isfinite(value + penalty + sum(moves)):
            raise ValueError(
                f"the run has diverged: value is {value} and the penalty is {penalty}; "
                "lower lr to at most 1 / lipschitz(A, loss), and check the data for NaN"
            )
        groups = self.optimizer.param_groups
        if groups[0]["steps"] == self._seen:
            return

        def merit(mu_next: float) -> float:
            motion = 0.0
            for group, move in zip(groups, moves, strict=True):
                beta_next, _ = next_extrapolation(group, mu_next)
                motion += step.inertia(group["last_lr"], self.mu, mu_next, beta_next) * move
            return value + penalty + self.kappa * self.mu + motion

        self._steps += 1
        self._passed = merit(self.mu) - self.merit <= -self.alpha * self.mu**2
        mu_next = self.mu if self._passed else self.mu0 / self._steps**self.sigma
        self.merit = merit(mu_next)
        self.mu, self._value, self._seen = mu_next, value, groups[0]["steps"]
        self._publish()

    def state_dict(self) -> dict[str, Any]:
        """Return the settings and the progress, as plain numbers."""
        return {"format": FORMAT} | {name.lstrip("_"): getattr(self, name) for name in _SAVED}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`, and write its mu to the loss and the optimizer."""
        check_format(state_dict, self, self.state_dict())
        for name in _SAVED:
            setattr(self, name, state_dict[name.lstrip("_")])
        self._publish()

    def _start_from(self, mu0: float, alpha: float, kappa: float) -> None:
        """Begin the schedule anew."""
        self.mu0, self.alpha, self.kappa = mu0, alpha, kappa
        self.mu, self.merit, self._steps, self._passed = mu0, math.inf, 0, None
        self._publish()

    def _publish(self) -> None:
        self.loss.mu = self.mu
        for group in self.optimizer.param_groups:
            group["mu"] = self.mu

    def _recall(self, given: Tensor | float | None) -> tuple[float, float, list[float]]:
        """Return what `_measure` does, from what the line search has left in the groups."""
        groups = self.optimizer.param_groups
        value = next((group["last_value"] for group in groups if group.get("last_value") is not None), 0.0)
        if given is not None:
            (value,) = read_together([as_scalar(given, groups[0]["params"][0])], self.process_group)
        penalty = sum(group["lam"] * group.get("last_count", 0.0) for group in groups)
        return value, penalty, [group.get("last_move", 0.0) for group in groups]

    def _measure(self, value: Tensor | float | None) -> tuple[float, float, list[float]]:
        """Return the value, the penalty and each group's `|x - previous|^2`, with one read from the device."""
        groups = self.optimizer.param_groups
        if value is None:
            raise ValueError(
                f"value is required with lr={groups[0]['lr']}, got None; pass the loss at the new parameters, or use "
                "lr=None, whose line search computes it"
            )
        scalars = [as_scalar(value, groups[0]["params"][0])]  # Then a count and a move for each batch.
        owners = []
        for index, group in enumerate(groups):
            for batch in started_batches(self.optimizer, group):
                x = batch.join(batch.params)
                move = (x - batch.join(previous_values(self.optimizer, batch))).square().sum()
                count = capped_l1(x, group["v"]) if is_penalised(group) else torch.zeros_like(move)
                totals = batch.total(torch.stack([count, move]))
                scalars += totals[0], totals[1]
                owners.append(index)
        loss, *numbers = to_floats(sharding.mean_over_ranks(scalars, self.process_group))
        penalty, moves = 0.0, [0.0] * len(groups)
        for index, nonzeros, squares in zip(owners, numbers[::2], numbers[1::2], strict=True):
            penalty += groups[index]["lam"] * nonzeros
            moves[index] += squares
        return loss, penalty, moves

    def _warn_if_stuck(self) -> None:
        """Warn if every penalised entry is zero, or many lie between zero and v."""
        if (counts := nonzero_counts(self.optimizer)) is None:
            return
        nonzeros, small = counts.tolist()
        group = next(filter(is_penalised, self.optimizer.param_groups))
        settings = f"lam={group['lam']:g} and v={group['v']:g}"
        if not nonzeros:
            message = f"every penalised weight is zero under {settings}; lower lam"
        elif small < max(_STUCK_SHARE * nonzeros, _STUCK_LEAST):
            return
        elif self._only_shortens_steps:
            message = (
                f"{small} of {nonzeros} nonzeros are stuck below v, since {self.loss!r} is smooth and MuScheduler only "
                f"shortens its steps, now to {self.mu:.2g} of lr; leave the scheduler out, or use lr=None"
            )
        else:
            message = (
                f"{small} of {nonzeros} nonzeros are stuck below v under {settings}; raise lam or lower v, or if the "
                f"steps became short too soon, lower sigma={self.sigma:g}"
            )
        warnings.warn(f"{message}. ContinuationScheduler needs none of these settings", RuntimeWarning, stacklevel=6)

    @property
    def _only_shortens_steps(self) -> bool:
        return not self.loss.kappa and self.optimizer.param_groups[0]["lr"] is not None

    @property
    def _has_stopped(self) -> bool:
        """Whether the run is done, or its steps have become so short for nothing that it may never get further."""
        return self.done or (self._only_shortens_steps and self._steps >= _STALLED_STEPS and self.mu <= _STALLED_MU)


def require_smoothed(loss: Any) -> SmoothedLoss:
    """Return the SmoothedLoss that `loss` is, or that `torch.compile` has wrapped in it."""
    loss = (isinstance(loss, torch.nn.Module) and private.compiled_original(loss)) or loss
    if not isinstance(loss, SmoothedLoss):
        raise TypeError(
            f"loss must be a SmoothedLoss, got {loss!r}; take one from torch_spge.losses, which has SquaredLoss for "
            "MSELoss and MultinomialLoss for CrossEntropyLoss, or subclass SmoothedLoss"
        )
    return loss
