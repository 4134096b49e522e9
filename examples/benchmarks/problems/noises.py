"""Kinds of noise, weights and censoring, against which the choice of a size must be calibrated."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_spge import losses

# From the true score of each row to the arguments of `solve` after A.
Kind = Callable[[np.ndarray, np.random.Generator], dict[str, Any]]


def precision_weights(loss: str) -> Kind:
    def draw(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
        deviation = rng.uniform(0, 2, len(score))
        return {"b": rng.normal(score, deviation), "loss": loss, "sample_weight": deviation**-2}

    return draw


def survey_weights(loss: str) -> Kind:
    def draw(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
        return {"b": rng.normal(score, 0.5), "loss": loss, "sample_weight": rng.lognormal(0, 1.5, len(score))}

    return draw


def censored(share: float, p: float = 1.0) -> Kind:
    def draw(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
        latent = rng.normal(score, 0.5)
        return {"b": (latent - np.quantile(latent, share)).clip(min=0), "loss": losses.CensoredLoss(p)}

    return draw


def quantile(level: float, is_skewed: bool) -> Kind:
    def draw(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
        noise = 0.2 * rng.lognormal(0, 1.5, len(score)) if is_skewed else rng.normal(size=len(score))
        return {"b": score + noise, "loss": losses.QuantileLoss(level)}

    return draw


def fill_values(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    return {"b": np.where(rng.uniform(size=len(score)) < 0.02, 1e20, rng.normal(score)), "loss": "l1"}


def classes(loss: str) -> Kind:
    def draw(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
        return {"b": rng.logistic(score) > 1, "loss": loss}

    return draw


def only_outliers(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    return {"b": score + (rng.uniform(size=len(score)) < 0.05) * rng.normal(0, 100, len(score)), "loss": "l1"}


def five_precise_rows(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    deviations = np.where(np.arange(len(score)) < 5, 0.003, 1.0)
    return {"b": rng.normal(score, deviations), "loss": "l1", "sample_weight": deviations**-2}


def overdispersed(score: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    return {"b": rng.poisson(np.exp(1.5 * score) * rng.gamma(2, 0.5, len(score))), "loss": "poisson"}


KINDS: dict[str, Kind] = {
    "precision weights, squared": precision_weights("squared"),
    "precision weights, l1": precision_weights("l1"),
    "survey weights, squared": survey_weights("squared"),
    "survey weights, l1": survey_weights("l1"),
    "50% censored": censored(0.5),
    "94% censored": censored(0.94),
    "94% censored, p = 2": censored(0.94, p=2),
    "fill values of 1e20": fill_values,
    "outliers and no other noise": only_outliers,
    "five precise rows, l1": five_precise_rows,
    "overdispersed counts": overdispersed,
    "quantile 0.05": quantile(0.05, is_skewed=False),
    "quantile 0.95": quantile(0.95, is_skewed=False),
    "quantile 0.1, skewed": quantile(0.1, is_skewed=True),
    "quantile 0.9, skewed": quantile(0.9, is_skewed=True),
    "logistic": classes("logistic"),
    "hinge": classes("hinge"),
}


def draw(kind: str, seed: int, has_signal: bool, rows: int = 500, columns: int = 30) -> dict[str, Any]:
    """Return the arguments of `solve` for a table whose first three columns matter, or none."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    score = A[:, :3] @ [2, -1.5, 1] if has_signal else np.zeros(rows)
    return {"A": A, "intercept": True} | KINDS[kind](score, rng)
