"""Data with known answers, and independent ways to find them."""

from itertools import combinations

import numpy as np
from scipy.optimize import linprog
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def planted(m=80, n=40, k=4, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(m, n)), np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(1, 2, k)
    return A, A @ x + noise * rng.normal(size=m), x


def support(x):
    return np.flatnonzero(np.asarray(x)).tolist()


def with_ones(A):
    return np.column_stack([A, np.ones(len(A))])


def piecewise_minimum(A, b, low=-1.0, high=1.0, weights=None, bounds=None):
    """The least mean of max(low * r, high * r) for r = A x - b, by linear programming."""
    m, n = A.shape
    weights = np.full(m, 1 / m) if weights is None else weights / weights.sum()
    cost = np.concatenate([np.zeros(n), weights * high, weights * -low])
    box = (bounds or [(None, None)] * n) + [(0, None)] * (2 * m)
    return linprog(cost, A_eq=np.hstack([A, -np.eye(m), np.eye(m)]), b_eq=b, bounds=box).fun


def least_squares(A, b):
    return np.mean((A @ np.linalg.lstsq(A, b, rcond=None)[0] - b) ** 2) / 2


def brute_force(A, b, k, minimum=least_squares):
    """The least loss of any k columns and an intercept."""
    return min(minimum(with_ones(A[:, list(columns)]), b) for columns in combinations(range(A.shape[1]), k))


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "histograms": 0}).Reload()


def series(log, tag):
    return [event.value for event in log.Scalars(tag)]
