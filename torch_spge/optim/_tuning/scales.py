"""Finding a model's standardised units from its gradients alone.

For random signs s, the square of `J.T @ s` has the diagonal of `J.T @ J` as its mean. J is the Jacobian of the
predictions, so that is each column's sum of squares if the model is linear.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ..._continuation import mu_for
from ..._core import sharding
from ..._core.devices import medians
from .._closure import Point, assign, read_together, restoring, total
from .._metric import Metric, output_shape, shares_outputs
from .observer import Observation, Observer, element_weights, random_signs

_PROBES = 32  # They give a scale to an eighth of itself.
_NEW_PROBES = 2  # In each stage of a network, whose scales change with its weights.
_MEMORY = 0.75  # The share that the earlier probes then keep.
_LEAST_SHARE = 1e-2  # Of a network's mean square. A weight that does nothing now would otherwise take huge steps.
_ROUNDINGS = 100  # A column that varies by fewer roundings of its mean is constant.
_NOISE_REACH = 4.0  # In deviations of the probes' noise, which explains no larger gap between two scales.


def linear_metric(observer: Observer, at: Observation, free: list[Tensor]) -> Metric:
    """Return the units of a model's columns. They are centred if one of the `free` parameters is an intercept."""
    baseline, weights = observer.pullback(torch.zeros_like), element_weights(at, observer.loss)
    metric = Metric(intercept=next((param for param in free if _is_intercept(observer, param, at)), None))
    sums = observer.pullback(lambda _: weights, baseline)
    if (intercept := metric.intercept) is not None:
        for param in observer.params:
            if shares_outputs(param, intercept):
                rows = sums[intercept].to(param).reshape(output_shape(param, intercept))
                metric.centres[param] = (sums[param] / rows).nan_to_num(0, 0, 0)
    mass = _mass(observer, at)
    for param, squares in _mean_squares(observer, at, baseline, metric, range(_PROBES)).items():
        # What centring leaves of a constant column is rounding. Under the scale of its mean, that never moves it.
        of_mean = (sums[param] / mass).square()
        is_constant = squares < of_mean * (_ROUNDINGS * torch.finfo(param.dtype).eps) ** 2
        metric.scales[param] = _pooled(of_mean.where(is_constant, squares)).sqrt()
    return metric


def network_metric(observer: Observer, at: Observation, before: Metric | None = None, stage: int = 0) -> Metric:
    """Return the units of a network. Given those `before` this stage, they are a running mean."""
    first = _PROBES + stage * _NEW_PROBES
    seeds = range(_PROBES) if before is None else range(first, first + _NEW_PROBES)
    squares = _mean_squares(observer, at, observer.pullback(torch.zeros_like), Metric(), seeds)
    if before is not None:
        squares = {param: own.lerp(before.scales[param].square(), _MEMORY) for param, own in squares.items()}
    mean = total(own.sum() for own in squares.values()) / sum(param.numel() for param in squares)
    least = (mean * _LEAST_SHARE).where(mean > 0, 1)
    return Metric({param: own.maximum(least.to(own)).sqrt() for param, own in squares.items()})


def _is_intercept(observer: Observer, param: Tensor, at: Observation) -> bool:
    """Whether adding 1 to a parameter changes all predictions alike."""
    with restoring([param], always=True):
        assign({param: param + 1})
        change = observer.observe().prediction - at.prediction
    spread, size = read_together([change.max() - change.min(), change.abs().max()], observer.process_group)
    return spread < size / 10


def _mean_squares(observer: Observer, at: Observation, baseline: Point, metric: Metric, seeds: range) -> Point:
    """Return the weighted mean square of the predictions' derivative in each entry."""
    (rank, ranks), weights = sharding.rank_and_size(observer.process_group), element_weights(at, observer.loss)

    def probe(seed: int, prediction: Tensor) -> Tensor:
        signs = random_signs(prediction, seed * ranks + rank) * weights.sqrt()
        return signs - weights * (signs.sum() / weights.sum()) if observer.loss._ignores_shift else signs

    squares = {param: torch.zeros_like(param) for param in observer.params}
    for seed in seeds:
        for param, own in metric.centred(observer.pullback(partial(probe, seed), baseline)).items():
            squares[param] += own.square()
    # DDP has averaged the ranks' independent probes, which divides their variance by the number of ranks.
    factor = ranks / (len(seeds) * _mass(observer, at))
    return {param: own * factor for param, own in squares.items()}


def _mass(observer: Observer, at: Observation) -> float:
    """Return the total weight of the predictions."""
    weights = element_weights(at, observer.loss)
    mass, least = read_together(
        [weights.expand_as(at.prediction).sum(), weights.min().clamp(max=0)], observer.process_group
    )
    if least < 0 or not mass:
        raise ValueError(
            f"closure gives the loss weights that are negative or all zero, with a sum of {mass:g}; return the loss "
            "itself, or a sum of its elements with positive weights"
        )
    return mass


def _pooled(squares: Tensor) -> Tensor:
    """Return mean squares that are drawn towards their median, as far as the probes' noise explains their spread.

    So columns of one size get one scale. A column of zeros gets 1.
    """
    logs, noise = squares.log().where(squares > 0, math.nan), math.sqrt(2 / _PROBES)
    gaps = logs - medians(logs.flatten())
    share = (noise / mu_for(medians(gaps.abs().flatten()))).square().clamp(max=1)
    pull = (gaps * share).clamp(-_NOISE_REACH * noise, _NOISE_REACH * noise)
    return (logs - pull).exp().where(squares > 0, 1)
