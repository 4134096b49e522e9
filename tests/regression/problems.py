"""The solver's own objects, for the tests of its parts."""

import numpy as np
import pandas as pd
import torch

from tests.oracles import planted
from torch_spge import losses
from torch_spge.regression._data.ranks import Ranks
from torch_spge.regression._problem.arguments import Arguments, Request
from torch_spge.regression._problem.problem import Problem
from torch_spge.regression._refit.refit import refit

LOSSES = ["l1", "squared", "censored", "hinge", "logistic", losses.QuantileLoss(0.8), losses.CensoredLoss(1.5)]
LOSSES += ["poisson", losses.HuberLoss(1.5)]
# The targets that `drawn` makes, and their losses.
KINDS = {"outputs": "squared", "robust outputs": "l1"} | {
    own: own for own in ("huber", "poisson", "multinomial", "cox")
}
TRUTH = [0, 1, 2]
TOWNS = ["Bergen", "Oslo", "Tromsø", "Ålesund"]


def target_for(loss, b):
    if loss in ("hinge", "logistic"):
        return b > 0
    if loss == "poisson":
        return np.exp(b / b.std().clip(min=1)).round(1)
    return b.clip(min=0) if loss == "censored" or isinstance(loss, losses.CensoredLoss) else b


def table(seed=0):
    """Correlated columns in unlike units, a noisy target, and weights."""
    A, b, _ = planted(60, 9, 3, noise=1.5, seed=seed)
    weights = np.random.default_rng(seed).uniform(0.2, 2, 60)
    return (A + 0.5 * A[:, :1] + 1) * np.arange(1, 10), 7 * b + 3, weights


def drawn(kind, rows, columns, seed=0, strength=1.0):
    """Normal columns, and a target of some kind that depends on the first three."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    scores = strength * A[:, :3] @ np.array([[1, -1.5, 0.5], [-1, 0, 1.5], [0.8, 1, -1.5]])
    if kind == "multinomial":
        return A, (scores + rng.gumbel(size=scores.shape)).argmax(1)
    if kind == "poisson":
        return A, rng.poisson(np.exp(scores[:, 0]))
    if kind == "cox":
        times, ends = rng.exponential(np.exp(-scores[:, 0])), rng.exponential(3, rows)
        return A, np.column_stack([np.minimum(times, ends), times < ends])
    scores += rng.normal(size=scores.shape) / 2 if kind == "outputs" else rng.standard_cauchy(scores.shape) / 4
    return A, scores[:, 0] if kind == "huber" else scores


def houses(rows=120, seed=0):
    """Only the area and the town matter."""
    rng = np.random.default_rng(seed)
    town = rng.permutation(rows) % 4
    frame = pd.DataFrame(
        {
            "age": rng.normal(size=rows),
            "town": pd.Categorical.from_codes(town, TOWNS),
            "area": rng.normal(size=rows),
            "door": pd.Categorical(rng.choice([1, 5, 9], rows)),
        }
    )
    return frame, 2 * frame.area.to_numpy() + np.array([0, 3, -2, -1])[town] + 0.4 * rng.normal(size=rows)


def problem_of(A, b, loss, **options):
    return Problem.build(Arguments.check(Request(A, b, loss, intercept=loss != "cox", **options)), Ranks())


def refit_from_zero(problem, terms):
    columns = problem.gather(sorted(terms))
    return refit(problem, columns, torch.zeros(len(columns.index), dtype=torch.float64))
