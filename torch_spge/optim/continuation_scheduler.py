"""The scheduler under which SPGE needs no settings."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, fields
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._core import checks, sharding
from .._core.devices import refuse_capture
from .._core.private import eager
from ..losses import SmoothedLoss
from ._closure import read_together, restoring
from ._format import FORMAT, check_format
from ._groups import trainable
from ._metric import Metric, shares_outputs
from ._tuning import exchanges, search
from ._tuning.observer import Observer
from ._tuning.start import starts_from_zero
from ._tuning.state import RULE, Progress, State
from ._tuning.summary import Summary
from ._tuning.support import Coefficients
from .mu_scheduler import MuScheduler, require_smoothed
from .spge import SPGE, require_spge, searched_groups

__all__ = ["ContinuationScheduler"]

CUT_SHORT = "ContinuationScheduler stopped at max_steps"

_FIRST_MU = 0.25  # Over the search's. The last phase starts there,
_LAST_MU = 0.2  # and at this share of that, the smoothing moves the loss by a thousandth of itself or less.
_PATIENCE = 0.1  # The H test keeps mu while a step gains this share of what a useless coefficient could.
_MOST_UNSEEN = 50  # Steps of the optimizer in a row. A loop that forgets the scheduler would never end.


class ContinuationScheduler:
    """Sets `lam`, `v` and mu from stage to stage, so that `SPGE` ends with a given number of nonzeros.

    It measures each parameter's scale from gradients, so the data need no standardising, and `lam` and `v` are in
    those units. A model that is linear in its weights starts from zero at the first step, whatever it holds, and the
    penalty then falls as in `solve`. A network starts from its own weights, and the penalty rises. Exchanges of
    nonzeros follow. The last phase is the paper's algorithm on the best support, with `MuScheduler`'s H test.

    Until `done` the parameters hold trials, and the closure's value leaves outliers out. The loss is not changed
    outside of `step`. Nonzeros count in the trainable parameters of every group but those with `"sparse": False` or
    an explicit `"lam": 0`. If some groups have `lam > 0`, they count in those alone.

    Several outputs share one mu and one noise level. With the optimizer, it holds three copies of the weights.

    Args:
        optimizer: An `SPGE` with `lr=None`.
        loss: The loss that the closure calls, once, as `loss(prediction, target)`. The closure may weigh its elements,
            and add smooth terms.
        closure: The one for `optimizer.step`. It returns the loss, and the same one at the same parameters.
        n_nonzero: The run ends with this many nonzeros, or fewer if no more lower the loss. With None, the extended BIC
            chooses the number.
        tol: The run ends once ten steps lower the loss by less than this share of the noise. For a nonsmooth loss or a
            network, which converge far more slowly, its root is taken.
        max_steps: Reaching it ends the run with the best answer so far, and warns.
        process_group: The ranks that train together under DDP, each on its own rows.

    Example:
        >>> from torch_spge import losses, param_groups
        >>> inputs = torch.randn(50, 200, generator=torch.Generator().manual_seed(0))
        >>> model, loss, targets = torch.nn.Linear(200, 1), losses.L1Loss(), 3 * inputs[:, 7:8] - inputs[:, 42:43]
        >>> optimizer = SPGE(param_groups(model))
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     value = loss(model(inputs), targets)
        ...     value.backward()
        ...     return value
        >>> scheduler = ContinuationScheduler(optimizer, loss, closure, n_nonzero=2)
        >>> while not scheduler.done:
        ...     _ = optimizer.step(closure)
        ...     scheduler.step()
        >>> model.weight.nonzero()[:, 1]
        tensor([ 7, 42])
    """

    @torch.no_grad()
    def __init__(
        self,
        optimizer: SPGE,
        loss: SmoothedLoss,
        closure: Callable[[], Any],
        *,
        n_nonzero: int | None = None,
        tol: float = 1e-8,
        max_steps: int = 10_000,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        self.optimizer, self.loss = require_spge(optimizer), require_smoothed(loss)
        size = None if n_nonzero is None else checks.integer("n_nonzero", n_nonzero)
        self.tol, self.max_steps = checks.positive("tol", tol), checks.integer("max_steps", max_steps, 1)
        if not callable(closure):
            raise TypeError(f"closure must be a function, got {closure!r}; pass the one that optimizer.step gets")
        sharding.require_group(process_group)
        _require_searchable(self.optimizer)
        self._coefficients = Coefficients(self.optimizer)
        self._observer = Observer(self.loss, closure, self._coefficients.params, process_group)
        from_zero = starts_from_zero(self._observer, self._coefficients)
        self._state = State(self._observer, self._coefficients, Progress(size, from_zero))
        self._last_phase = MuScheduler(self.optimizer, self.loss, kappa=0.0, process_group=process_group)
        self._steps, self._seen = 0, self.optimizer.param_groups[0]["steps"]
        self._attach(Metric())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_metric": self._coefficients.metric}  # A copy of the optimizer has none.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(vars(self).pop("_metric"))

    @property
    def n_nonzero(self) -> int | None:
        """The number of nonzeros that was asked for."""
        return self._state.progress.size

    @property
    def done(self) -> bool:
        """Whether the parameters hold the answer."""
        return self._state.progress.phase == "done"

    @eager
    @torch.no_grad()
    def step(self) -> None:
        """Follow a step of the optimizer. After every tenth it calls the closure, and may change the parameters."""
        refuse_capture(self)
        if self.done or self.optimizer.param_groups[0]["steps"] == self._seen:
            return
        ends_stage, is_last = (self._steps + 1) % RULE.steps_per_stage == 0, self._steps + 1 >= self.max_steps
        with self._undoing() if ends_stage or is_last else nullcontext():
            if self._state.progress.phase == "finish":
                self._last_phase._test(None)
            self._steps, self._seen = self._steps + 1, self.optimizer.param_groups[0]["steps"]
            if ends_stage:
                self._end_stage()
            doubt = self._cut_short() if is_last and not self.done else self._doubt() if self.done else None
        if doubt:
            warnings.warn(doubt, RuntimeWarning, stacklevel=5)

    def state_dict(self) -> dict[str, Any]:
        """Return the settings and the progress, as plain values and tensors. It has the same keys at any step."""
        state, params, metric = self._state, self._coefficients.params, self._coefficients.metric
        return {
            "format": FORMAT,
            "tol": self.tol,
            "max_steps": self.max_steps,
            "steps": self._steps,
            "seen": self._seen,
            **asdict(state.progress),
            "now": state.now._asdict(),
            "best": state.best._asdict(),
            "last_phase": self._last_phase.state_dict(),
            "intercept": next((place for place, param in enumerate(params) if param is metric.intercept), -1),
            "best_point": [state.best_point[param] for param in params],
            "scales": [metric.scales[p] if p in metric.scales else torch.ones_like(p) for p in params],
            "centres": [metric.centres[p] if p in metric.centres else torch.zeros_like(p) for p in params],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`. With the states of the model and the optimizer, the run goes on exactly."""
        check_format(state_dict, self, self.state_dict())
        state, params = self._state, self._coefficients.params
        saved, own = ([tuple(tensor.shape) for tensor in each] for each in (state_dict["scales"], params))
        if saved != own:
            raise ValueError(
                f"state_dict is for parameters of shapes {saved}, but the optimizer's have {own}; load it into a "
                "scheduler of the model that saved it"
            )
        state.best_point, scales, centres = (
            {param: value.to(param, copy=True) for param, value in zip(params, state_dict[key], strict=True)}
            for key in ("best_point", "scales", "centres")
        )
        intercept = params[state_dict["intercept"]] if state_dict["intercept"] >= 0 else None
        centres = {p: centre for p, centre in centres.items() if intercept is not None and shares_outputs(p, intercept)}
        state.progress = Progress(**{field.name: state_dict[field.name] for field in fields(Progress)})
        state.now, state.best = Summary(**state_dict["now"]), Summary(**state_dict["best"])
        self.tol, self.max_steps = state_dict["tol"], state_dict["max_steps"]
        self._steps, self._seen = state_dict["steps"], state_dict["seen"]
        self._last_phase.load_state_dict(state_dict["last_phase"])
        self._attach(Metric(scales, centres, intercept))

    @property
    def _has_converged(self) -> bool:
        return self.done and not self._state.progress.was_cut_short

    def _attach(self, metric: Metric) -> None:
        """Make the optimizer's line search work for this run."""
        line_search = self.optimizer._line_search
        line_search.metric, line_search.around_step = metric, self._around_step
        line_search.looks_ahead = self._state.progress.phase not in ("finish", "done")
        line_search.forget()

    @contextmanager
    def _around_step(self) -> Iterator[None]:
        """Begin the run at its first step, so that a model may be loaded before or after the scheduler is made."""
        if self.done:
            yield
            return
        self._coefficients.require_unchanged()
        is_new = self._state.progress.phase == "new"
        if not is_new:
            self._require_in_step()
        with self._undoing() if is_new else nullcontext():
            if is_new:
                self._seen = self.optimizer.param_groups[0]["steps"]
                search.begin(self._state)
                self._begin_stage(None)
            with self._observer.rewriting(self._state.rewrite):
                yield

    def _require_in_step(self) -> None:
        steps = self.optimizer.param_groups[0]["steps"]
        if not 0 <= steps - self._seen < _MOST_UNSEEN:
            raise ValueError(
                f"the optimizer has taken {steps} steps, and ContinuationScheduler has followed {self._seen}; call "
                "scheduler.step() after each optimizer.step(closure), and to resume, load the states of both"
            )

    @contextmanager
    def _undoing(self) -> Iterator[None]:
        """Put the parameters, the groups and the scheduler back as they were if the block fails."""
        saved, groups = self.state_dict(), [dict(group) for group in self.optimizer.param_groups]
        try:
            with restoring(self._coefficients.params):
                yield
        except BaseException:
            self.load_state_dict(saved)
            for group, options in zip(self.optimizer.param_groups, groups, strict=True):
                group.update(options)
            raise

    def _end_stage(self) -> None:
        state, before = self._state, self._state.now
        if state.progress.phase != "finish":
            search.advance(state)
            return self._begin_stage(before)
        state.progress.stages += 1
        fit = state.start_here()
        now = fit.summary
        noise = now.chance * max(now.rows, 1)
        if not state.progress.from_zero:  # A network's loss can creep down for ever, so each stage must gain more.
            least = math.sqrt(self.tol) * noise * state.progress.stages
        else:
            least = max(math.sqrt(self.tol) * noise, now.rounding) if self.loss.kappa else self.tol * noise
        is_sharp = not self.loss.kappa or self._last_phase.mu <= _LAST_MU * self._last_phase.mu0
        if is_sharp and before.loss - now.loss <= least and not exchanges.refill(state, fit, least):
            state.progress.phase = "done"

    def _begin_stage(self, before: Summary | None) -> None:
        """Write the coming stage's settings into the groups. The step's length keeps its ratio to the curvature."""
        progress, now = self._state.progress, self._state.now
        mu = self._state.mu * (_FIRST_MU if progress.phase == "finish" and self.loss.kappa else 1)
        self._last_phase._start_from(mu, _PATIENCE * now.chance / mu / mu, self.loss.kappa * now.weight)
        for group in searched_groups(self.optimizer).values():
            group["next_length"] = (group["next_length"] * before.curvature if before else 1.0) / now.curvature
            group.update(last_mu=mu, t=group["t"] if progress.stages else 1.0)
        self._publish_penalty()

    def _publish_penalty(self) -> None:
        progress = self._state.progress
        lam = progress.threshold * self._state.now.curvature * progress.v
        for place in self._coefficients.places:
            self.optimizer.param_groups[place].update(lam=lam, v=progress.v)
        self._attach(self._coefficients.metric)

    def _cut_short(self) -> str:
        search.cut_short(self._state)
        self._publish_penalty()
        return f"{CUT_SHORT}={self.max_steps} before its run ended; raise max_steps for a better fit"

    def _doubt(self) -> str | None:
        """Return why the network that a run ends with is of no use, if there is a reason."""
        if self._state.progress.from_zero or self._state.progress.size == 0:
            return None
        prediction: Tensor = torch.atleast_1d(self._observer.observe().prediction)
        (spread,) = read_together([(prediction - prediction[0]).abs().max()], self._observer.process_group)
        if spread > self._state.now.resolution or len(prediction) == 1:
            return None
        return (
            f"the network gives all rows one prediction, since the weights left under n_nonzero={self.n_nonzero} join "
            "no input to its output; pass a larger n_nonzero, and standardise the inputs and the targets"
        )


def _require_searchable(optimizer: SPGE) -> None:
    """Refuse an optimizer whose groups cannot all take one step together."""
    groups = [group for group in optimizer.param_groups if trainable(group)]
    if rates := [group["lr"] for group in groups if group["lr"] is not None]:
        raise ValueError(
            f"ContinuationScheduler needs SPGE's line search, got lr={rates[0]}; leave lr out, or use MuScheduler"
        )
    searched_groups(optimizer)
    for key in ("momentum", "restart"):
        if len(values := {group[key] for group in groups}) > 1:
            raise ValueError(f"ContinuationScheduler needs one {key} for all groups, got {values}; give them the same")
