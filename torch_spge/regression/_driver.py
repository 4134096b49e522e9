"""From a Request to Solutions: check it on all ranks, standardise, search, and return to the user's units."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.box import project_, round_inwards
from .._core.devices import checked_device, tensors_on
from .._core.precision import full_precision
from .._core.progress import progress_bar
from .._core.threads import single_threaded
from . import _doubts
from ._costs import costs_on
from ._data.matrix import Matrix
from ._data.operator import is_operator
from ._data.ranks import GroupRanks, Ranks
from ._families.registry import registered_class
from ._matrix_free import solve_on_operator
from ._new_rows import seen_by, seen_in
from ._pilot import piloted
from ._problem.arguments import Arguments, Request
from ._problem.fit import Fit
from ._problem.problem import Problem
from ._rounding import narrowed
from ._search.memory import placed, require_memory, size_name
from ._search.monitor import Monitor
from ._search.prove import Answer
from ._search.run import Run
from ._search.settings import Settings
from ._search.subset import best_subset
from ._selection.categories import about_levels
from ._selection.choose import choose
from ._selection.criteria import Price
from ._selection.influence import choose_columns
from ._selection.path import path
from .solution import HeldOut, Solution

T = TypeVar("T", Solution, HeldOut)


class Results(NamedTuple):
    """Solutions, and the warning that goes with them."""

    solutions: list[Solution]
    doubt: str | None


def solve_request(request: Request, settings: Settings) -> list[Solution]:
    """Return a Solution for each size that the request asks for."""
    if is_operator(request.A):
        fit, doubt = solve_on_operator(request)
        solutions = [fit]
    else:
        solutions, doubt = _solve_on_ranks(request, settings)
    if doubt:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return solutions


def _solve_on_ranks(request: Request, settings: Settings) -> Results:
    ranks = Ranks() if request.process_group is None else GroupRanks(request.process_group)
    with nullcontext() if request.process_group is None else _on_own_gpu(request):
        given = ranks.agree(lambda: _checked(request, ranks), Arguments.shared)
        arguments = ranks.agree(lambda: placed(given, given.largest_size, settings.usual_reach))
        solutions, doubt = solve_checked(arguments, ranks, settings)
        doubt = doubt or _doubts.about_weightless_levels(arguments, ranks, solutions)
    return Results([moved(solution, given.matrix.device) for solution in solutions], doubt)


def _on_own_gpu(request: Request) -> AbstractContextManager[Any]:
    """Make the GPU that works on this rank's rows the current one, through which NCCL sends Python objects."""
    with suppress(ValueError):  # All ranks are told of a bad device together, later.
        if (device := checked_device(request.device)) is not None:
            return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    return torch.cuda.device_of(request.A) if isinstance(request.A, Tensor) and request.A.is_cuda else nullcontext()


def _checked(request: Request, ranks: Ranks) -> Arguments:
    arguments = Arguments.check(request, ranks)
    ranks.check_device(arguments.device)
    return arguments


def moved(result: T, device: torch.device) -> T:
    """Return a Solution, or its record of the folds, with all its tensors on a device."""
    changes = tensors_on(device, vars(result))
    if isinstance(result, Solution) and result.cv is not None:
        changes["cv"] = moved(result.cv, device)
    return replace(result, **changes)


def solve_checked(arguments: Arguments, ranks: Ranks, settings: Settings, without: Collection[int] = ()) -> Results:
    """Return a Solution for each size that the arguments ask for. The groups in `without` may not enter."""
    with solver_mode(arguments.matrix):
        arguments = piloted(arguments, ranks, settings)
        problem = Problem.build(arguments, ranks).without(without)
        size = arguments.largest_size
        require_memory(problem, size or 0, size_name(size))
        describe(arguments, problem)
        with progress_bar(arguments.progress, "solve", " steps") as bar:
            monitor = Monitor(problem, arguments.max_iter, arguments.recorder, bar)
            answers = _search(Run(problem, settings, monitor), arguments)
            monitor.fitted(answers[-1].fit, last=True)
        shared = _doubts.about_table(problem, [answer.fit for answer in answers if answer.is_optimal])
        shared = _doubts.cut_short(arguments.max_iter) if monitor.is_cut_short else shared
        doubts = [shared or _doubts.about_fit(problem, answer.fit) for answer in answers]
        is_sized = size or arguments.lam is not None
        cautions = [about_levels(problem, answer.fit) if is_sized else answer.caution for answer in answers]
    solutions = as_solutions(answers, problem, arguments, monitor.steps, doubts)
    cautions += [_doubts.about_rounding(problem, own.fit, fit) for own, fit in zip(answers, solutions, strict=True)]
    return Results(solutions, next(filter(None, doubts + cautions), None))


def describe(arguments: Arguments, problem: Problem, **others: Any) -> None:
    """Give the recorder the run's settings, if there is one."""
    if arguments.recorder is not None:
        shape = {"rows": problem.rows.count, "columns": problem.n}
        arguments.recorder.describe({"loss_function": repr(arguments.loss)} | arguments.options() | shape | others)


def _search(run: Run, arguments: Arguments) -> list[Answer]:
    problem, size, x0 = run.problem, arguments.n_nonzero, run.problem.point(arguments.x0)
    if isinstance(size, list):
        return path(run, size, x0)
    if size is not None:
        return [best_subset(run, size, x0)]
    if arguments.lam is not None:
        return [choose(run, Price(problem, arguments.lam), x0)]
    return [choose_columns(run, arguments, x0)]


@contextmanager
def solver_mode(matrix: Matrix) -> Iterator[None]:
    """Turn off autograd and low precision, and keep a small CPU problem on one thread."""
    # More threads gain little there, and lose threefold while NumPy's are still spinning.
    is_small = matrix.device.type == "cpu" and matrix.m * matrix.n <= costs_on(matrix.device).small_entries
    with single_threaded() if is_small else nullcontext(), torch.inference_mode(), full_precision(matrix.device):
        try:
            yield
        except torch.OutOfMemoryError as error:  # The estimate that let the search start is rough.
            error.add_note(f"The search outgrew {matrix.device}. Free some of its memory, or pass device='cpu'.")
            raise


def as_solutions(
    answers: list[Answer], problem: Problem, arguments: Arguments, n_iter: int, doubts: list[str | None]
) -> list[Solution]:
    """Return fits in the user's units and A's dtype, with the same bits on every rank. A is read once for all."""
    fits = [
        _as_solution(answer, problem, arguments, n_iter, not doubt)
        for answer, doubt in zip(answers, doubts, strict=True)
    ]
    seen = seen_in(problem.design, torch.cat([fit.support for fit in fits]))
    return [replace(fit, _seen=seen_by(seen, arguments.matrix.header, fit.support)) for fit in fits]


def _as_solution(answer: Answer, problem: Problem, arguments: Arguments, n_iter: int, is_trusted: bool) -> Solution:
    fit, ranks, dtype = answer.fit, problem.ranks, arguments.matrix.result_dtype
    full = ranks.from_first(_in_user_units(fit, problem, arguments.box))
    x = narrowed("coefficients", full[..., :-1], dtype, 1 / problem.to_user[..., :-1])
    if arguments.box is not None:
        project_(x, round_inwards((arguments.box[0], arguments.box[1]), dtype))
    support = torch.atleast_2d(x).any(0).nonzero()[:, 0]
    # The intercept is that of the rounded x, whose error a large column mean would magnify.
    family = problem.family
    shift = family.units.centre + full[..., -1] - x.double() @ problem.design.mean[:-1]
    intercept = ranks.from_first(shift) if arguments.intercept else torch.zeros_like(shift)
    chosen = [part.chosen_arguments() for part in family.parts or [family]]
    loss, effects, chosen = ranks.from_first((problem.user_loss(fit), problem.design.effects(x), chosen))
    return Solution(
        x=x.T.clone(memory_format=torch.contiguous_format) if family.output_shape else x,
        intercept=intercept if family.output_shape else float(intercept),
        support=support,
        loss=loss,
        n_iter=n_iter,
        converged=is_trusted,
        residual=fit.residual,
        optimal=answer.is_optimal and is_trusted,
        _names=arguments.matrix.header.names,
        _levels=arguments.matrix.header.levels or None,
        _effects=effects,
        _outputs=arguments.output_names if family.parts else None,
        _chosen=chosen,
        _loss_class=registered_class(arguments.loss).__name__,
    )


def _in_user_units(fit: Fit, problem: Problem, box: Tensor | None) -> Tensor:
    """Return all coefficients, the intercept's last. One on its bound stays on it, however the units round."""
    x = torch.zeros_like(problem.to_user).index_copy_(-1, fit.index, fit.x)
    full = torch.where(x == 0, 0, x * problem.to_user)
    if box is not None and problem.box is not None:
        for bound, standardised in zip(box, problem.box[..., :-1], strict=True):
            full[..., :-1] = torch.where(x[..., :-1] == standardised, bound, full[..., :-1])
    return full
