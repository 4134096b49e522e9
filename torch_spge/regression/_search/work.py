"""The work of the search's parts, in the nominal seconds of `Costs`. It depends only on shapes."""

from .._problem.problem import Problem

_REFIT_STEPS = 6  # Newton's method takes about so many, and a refit takes twice as many if the loss has a kink.
_PASSES = 3  # A swap, a model and a step on coupled rows each do the work of about so many plain steps.


def of_scan(problem: Problem, vectors: int = 1) -> float:
    """Return the work of the products of all of A with some vectors for each output."""
    costs, entries = problem.costs, problem.design.entries
    return costs.of_step(products=entries * vectors * problem.outputs) + entries * costs.scan


def of_model(problem: Problem, terms: int, lines: int) -> float:
    """Return the work of gathering some terms, and of as many rows of their Gram as `lines` terms have."""
    entries = problem.rows.count * problem.terms.most_columns(terms)
    return problem.costs.of_step(entries, entries * problem.terms.most_columns(lines), calls=_PASSES)


def of_swap(problem: Problem, k: int, terms: int, count: int) -> float:
    """Return the work of one swap in each of `count` supports, in a pool of so many terms."""
    tableau = problem.terms.most_columns(k) * problem.terms.most_columns(terms)
    # Groups are factorised afresh without each of their slots.
    return problem.costs.of_step(_PASSES * count * tableau) * (1 if problem.terms.members is None else k)


def of_step(problem: Problem, k: int, count: int) -> float:
    """Return the work of one Newton step on each of `count` supports of k terms."""
    size, outputs = problem.terms.most_columns(k), problem.coupled_outputs * problem.outputs
    products = 2 * (problem.rows.count + size) * size**2 * outputs  # A small batched product runs at half speed.
    passes = _PASSES if problem.family.targets.couple_rows else 1
    return passes * problem.costs.of_step(count * problem.step_entries(k), count * products)


def of_refits(problem: Problem, k: int, count: int) -> float:
    """Return the work of refitting `count` supports of k terms."""
    family = problem.family
    steps = 1 if problem.is_quadratic else _REFIT_STEPS * (2 if family.loss.kappa or family.has_outliers else 1)
    # Some refits are repeated: for each majoriser, or for each mu.
    is_repeated = not family.is_convex or (family.loss.kappa and not family.is_piecewise_linear)
    return steps * of_step(problem, k, count) * (_PASSES if is_repeated else 1)
