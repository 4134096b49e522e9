"""The solver's own objects, for the tests of its parts."""

import numpy as np
import pandas as pd
import torch

from tests.oracles import planted
from torch_spge import losses
from torch_spge.regression._data.ranks import Ranks
from torch_spge.regression._problem.arguments import Arguments
from torch_spge.regression._problem.problem import Problem
from torch_spge.regression._problem.request import Request
from torch_spge.regression._refit.refit import refit

LOSSES = ["l1", "squared", "censored", "hinge", "logistic", losses.QuantileLoss(0.8), losses.CensoredLoss(1.5)]
TOWNS = ["Bergen", "Oslo", "Tromsø", "Ålesund"]


def target_for(loss, b):
    if loss in ("hinge", "logistic"):
        return b > 0
    return b.clip(min=0) if loss == "censored" or isinstance(loss, losses.CensoredLoss) else b


def table(seed=0):
    """Correlated columns in unlike units, a noisy target, and weights."""
    A, b, _ = planted(60, 9, 3, noise=1.5, seed=seed)
    weights = np.random.default_rng(seed).uniform(0.2, 2, 60)
    return (A + 0.5 * A[:, :1] + 1) * np.arange(1, 10), 7 * b + 3, weights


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
    return Problem.build(Arguments.check(Request(A, b, loss, intercept=True, **options)), Ranks())


def refit_from_zero(problem, terms):
    columns = problem.gather(sorted(terms))
    return refit(problem, columns, torch.zeros(len(columns.index), dtype=torch.float64))
