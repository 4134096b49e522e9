"""`solve` on an operator. It runs `SPGE` under a `ContinuationScheduler`, and holds only vectors."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.precision import full_precision
from .._core.progress import progress_bar
from .._core.settings import ignoring
from ..losses import SmoothedLoss
from ..optim._snapshot import snapshot
from ..optim.continuation_scheduler import CUT_SHORT, ContinuationScheduler
from ..optim.spge import SPGE, stationarity
from . import _doubts
from ._data.matrix import Matrix
from ._data.operator import OperatorMatrix
from ._data.ranks import Ranks
from ._data.rows import Rows
from ._families.registry import as_loss, bind, family_of, pilot_of, registered_class
from ._families.response import Response
from ._pilot import normal_deviation
from ._problem.arguments import Arguments, Request
from ._selection.influence import precise_weights
from .solution import Solution

_RECORD_INTERVAL = 5  # Steps between records, which cost about as much as a step.


def solve_on_operator(request: Request) -> tuple[Solution, str | None]:
    """Return the Solution for a request whose A is an operator, and the warning that goes with it."""
    _refuse_options(request)
    arguments = Arguments.check(request)
    matrix = arguments.matrix
    assert isinstance(matrix, OperatorMatrix)
    if arguments.device != matrix.device:
        raise refusal(f"device={request.device!r}", "leave it out: one with a dtype of torch's works on b's device")
    if arguments.target.ndim > 1:
        raise refusal(f"b with {len(arguments.target)} columns", "solve for one output at a time")
    arguments.check_outputs(())
    with torch.inference_mode(False), full_precision(matrix.device):
        rows = Rows(Ranks(), matrix.m, arguments.weights, matrix.device)
        matrix.require_adjoint()
        loss, chosen = copy.copy(arguments.loss), {}
        if (pilot := pilot_of(loss)) is not None:
            chosen = _chosen_arguments(_Model(replace(arguments, recorder=None), pilot, rows), loss)
            vars(loss).update(chosen)
        model = _Model(arguments, loss, rows)
        converged = model.fit()
        doubt = model.about_size() if converged else _doubts.cut_short(arguments.max_iter)
        return model.solution(converged, chosen), doubt


class _Product(torch.autograd.Function):
    """`A @ x`, whose gradient is the product with the transpose."""

    @staticmethod
    def forward(context: Any, x: Tensor, matrix: Matrix) -> Tensor:
        context.matrix = matrix
        return matrix.times(x)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor, None]:
        return context.matrix.correlate(slopes[None])[0], None


class _Model:
    """A regression as parameters and a closure. The intercept and the score are in float64, as the target is.

    Attributes:
        response: The rows that have a weight.
    """

    def __init__(self, arguments: Arguments, loss: SmoothedLoss, rows: Rows) -> None:
        self._arguments, self._loss, matrix = arguments, copy.deepcopy(loss), arguments.matrix
        # As on a stored matrix, the loss is what `smoothed` and `exact` say, whatever a subclass has made of `forward`.
        vars(self._loss).update(reduction="none", forward=partial(SmoothedLoss.forward, self._loss))
        target, offset = (rows.select(values).clone() for values in (arguments.target, arguments.offset))
        self.response = Response(target, offset, rows, arguments.intercept)
        is_kept = torch.zeros(matrix.n, dtype=torch.bool, device=matrix.device)
        is_kept[arguments.keep] = True
        self._parts, groups = [], []
        for index, sparse in (((~is_kept).nonzero()[:, 0], True), (is_kept.nonzero()[:, 0], False)):
            if len(index):
                part = torch.zeros_like(index, dtype=matrix.dtype, requires_grad=True)
                bounds = None if arguments.box is None else tuple(arguments.box[:, index])
                groups.append({"params": [("x" if sparse else "kept", part)], "sparse": sparse, "bounds": bounds})
                self._parts.append((index, part))
        if is_kept.all():
            raise refusal("keep with every column", f"pass n_nonzero={matrix.n} instead")
        self._intercept = target.new_zeros((), requires_grad=arguments.intercept)
        if arguments.intercept:
            groups.append({"params": [("intercept", self._intercept)], "sparse": False})
        self._optimizer = SPGE(groups)

    def coefficients(self) -> Tensor:
        (_, first), *others = self._parts
        if not others:
            return first
        x = first.new_zeros(self._arguments.matrix.n)
        for index, part in self._parts:
            x = x.index_copy(0, index, part)
        return x

    def score(self) -> Tensor:
        product = _Product.apply(self.coefficients(), self._arguments.matrix)
        return self.response.rows.select(product) + self.response.offset + self._intercept

    def closure(self) -> Tensor:
        self._optimizer.zero_grad()
        value = self._loss(self.score(), self.response.target) @ self.response.rows.shares
        value.backward()
        return value

    def fit(self) -> bool:
        """Run the optimizer, and return whether it ended within `max_iter`."""
        arguments, optimizer, recorder = self._arguments, self._optimizer, self._arguments.recorder
        assert not isinstance(arguments.n_nonzero, list)
        options: dict[str, Any] = {"n_nonzero": arguments.n_nonzero, "tol": arguments.tol}
        scheduler = ContinuationScheduler(optimizer, self._loss, self.closure, max_steps=arguments.max_iter, **options)
        if recorder is not None:
            shape = {"rows": self.response.rows.count, "columns": arguments.matrix.n}
            recorder.describe({"loss_function": repr(arguments.loss)} | arguments.options() | shape)
        with progress_bar(arguments.progress, "solve", " steps") as bar, ignoring(CUT_SHORT):
            while not scheduler.done:
                optimizer.step(self.closure)
                scheduler.step()
                if bar is not None:
                    bar.update()
                if recorder is not None and (scheduler.done or self._steps % _RECORD_INTERVAL == 0):
                    run, nonzeros = snapshot(optimizer, scheduler), self.coefficients().count_nonzero()
                    counts = {"solve/nonzeros": nonzeros, "solve/n_iter": self._steps}
                    counts["sparsity/total"] = 1 - nonzeros / arguments.matrix.n
                    recorder.record(run.scalars | counts, run.weights if scheduler.done else {}, self._steps)
        return scheduler._has_converged

    def about_size(self) -> str | None:
        """Return why the criterion's choice cannot be trusted, if it chose the size and a few rows decide the fit."""
        if self._arguments.n_nonzero is not None:
            return None
        family = bind(self._loss, self.response)
        score = (self.score().detach() - self.response.offset - family.units.centre) / family.units.scale
        if not precise_weights(family, score)[1]:
            return None
        return (
            "a few rows decide the fit, by their sample_weight or as large overdispersed counts, and on an operator "
            "they cannot support a choice of columns; pass n_nonzero, or a stored matrix"
        )

    def solution(self, converged: bool, chosen: dict[str, float]) -> Solution:
        x, metric = self.coefficients().detach().clone(), self._optimizer._line_search.metric
        effects = torch.zeros_like(x)
        for index, part in self._parts:
            effects[index] = metric.scaled(part, part.detach())
        support = x.nonzero()[:, 0]
        family = bind(self._loss, self.response)
        return Solution(
            x=x,
            intercept=float(self._intercept.detach()),
            support=support,
            loss=float(self.response.rows.mean(self._loss.unsmoothed(self.score().detach(), self.response.target))),
            n_iter=self._steps,
            converged=converged,
            residual=stationarity(self._optimizer, self.closure) * float(family.units.scale) ** (1 - family.degree),
            _effects=dict(zip(support.tolist(), effects[support].tolist(), strict=True)),
            _chosen=[chosen],
            _loss_class=registered_class(self._loss).__name__,
        )

    @property
    def _steps(self) -> int:
        return int(self._optimizer.param_groups[0]["steps"])


def _chosen_arguments(pilot: _Model, loss: SmoothedLoss) -> dict[str, float]:
    """Return the arguments that a loss leaves to the solver, from the residual of a first fit."""
    pilot.fit()
    residuals = (pilot.score().detach() - pilot.response.target).abs()
    passed = pilot.response.rows.smallest(
        residuals, int(pilot.coefficients().count_nonzero())
    )  # A fit goes through so many.
    median = pilot.response.rows.quantile(residuals.masked_fill(residuals <= passed, torch.nan)).nan_to_num()
    return bind(loss, replace(pilot.response, deviation=normal_deviation(median))).chosen_arguments()


def _refuse_options(request: Request) -> None:
    """Refuse what needs A's columns, or a loss that does not act row by row."""
    if request.is_path:
        raise refusal("solve_path", "call solve for each size")
    if not family_of(loss := as_loss(request.loss)).targets.are_entrywise:
        raise refusal(f"loss={loss!r}", "use a loss that acts row by row, or SPGE with a ContinuationScheduler")
    if request.lam is not None:
        raise refusal(f"lam={request.lam!r}", "pass n_nonzero, or neither")
    if request.ridge:
        raise refusal(f"ridge={request.ridge!r}", "add it in a closure for SPGE with a ContinuationScheduler")
    for name in ("groups", "x0", "process_group"):
        if getattr(request, name) is not None:
            raise refusal(name, "leave it out")


def refusal(what: str, way_out: str) -> ValueError:
    """Return the error for what cannot be done on an operator."""
    return ValueError(f"A is an operator, and {what} needs a stored matrix; {way_out}")
