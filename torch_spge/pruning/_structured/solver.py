"""Choosing the units whose removal changes their consumers' outputs least: a best subset of inputs, for many outputs.

With H the inverse of the inputs' ridged Gram, removing the columns S of a weight W and refitting the others adds
`trace(W[:, S] @ inverse(H[S, S]) @ W[:, S].T)` to the squared error. The cheapest unit goes, W and H are updated, and
so on: Optimal Brain Surgeon by blocks, as in ZipLM (Kurtic et al., 2023) and OSSCAR (Meng et al., 2024).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.precision import full_precision
from .._layer_solver import normalised, refit, ridged_inverse

# The whole inverse is updated this many times. Within a round, units go one at a time from a pool of the cheapest.
_ROUNDS = 32
_POOL = 3  # The pool is this many times as large as the number of units that a round removes.
_MIN_RIDGE = 0.005  # This ridge keeps the inverse within the precision of float32.
_REFIT_STEPS = 16  # A consumer that already has zeros is refitted by this many steps of conjugate gradients.


@dataclass(frozen=True)
class Consumer:
    """The data of one layer that consumes the units.

    Attributes:
        weight: The (out, in) weight.
        gram: The (in, in) Gram of its inputs.
        columns: The columns of each unit, as (units, columns of each).
        ridges: The (in,) ridges, each relative to its entry on the Gram's diagonal.
        weigh: Maps an (out, in) error to one whose plain norm tells how much it matters.
    """

    weight: Tensor
    gram: Tensor
    columns: Tensor
    ridges: Tensor
    weigh: Callable[[Tensor], Tensor] = Tensor.clone


def remove_units(consumers: list[Consumer], subgroups: int, kept_shape: tuple[int, int]) -> tuple[Tensor, list[Tensor]]:
    """Return the (units,) mask of the removed units, and each consumer's refitted weight. Zeros stay zero.

    The units lie in `subgroups` consecutive sets of equal size. `kept_shape` has the number of those that stay, and of
    units in each.
    """
    with torch.no_grad(), full_precision(consumers[0].gram.device):
        problems = [_Problem(consumer) for consumer in consumers]
        fits = [problem.fit for problem in problems]
        units = torch.arange(len(consumers[0].columns), device="cpu").view(subgroups, -1)
        removed = torch.zeros(units.shape, dtype=torch.bool, device="cpu")
        removed[_cheapest(fits, units, subgroups - kept_shape[0])] = True
        for subgroup in (~removed.all(1)).nonzero()[:, 0]:
            removed[subgroup, _cheapest(fits, units[subgroup, :, None], units.shape[1] - kept_shape[1])] = True
        return removed.flatten(), [problem.weight(removed.flatten()) for problem in problems]


@dataclass(frozen=True)
class _Fit:
    """A least-squares fit that loses inputs: its (out, in) weight, the inverse H, and each unit's columns."""

    weight: Tensor
    inverse: Tensor
    columns: Tensor

    def costs(self, sets: Tensor) -> Tensor:
        """Return the error that removing each row of (sets, units) would add."""
        columns = self._columns(sets).flatten(1)
        # The weights are (sets, columns, out), and the blocks of H are (sets, columns, columns).
        weights = self.weight.T[columns]
        blocks = self.inverse[columns[:, :, None], columns[:, None, :]]
        return (torch.linalg.inv_ex(blocks).inverse * (weights @ weights.mT)).sum((1, 2)).cpu()

    def remove_(self, units: Tensor) -> None:
        """Remove these units' columns S: with `U = inverse(H[S, S]) @ H[S]`, `W -= W[:, S] @ U`, `H -= H[S].T @ U`."""
        columns = self._columns(units).flatten()
        rows = self.inverse[columns]
        steps = torch.linalg.solve_ex(rows[:, columns], rows).result
        self.weight.addmm_(self.weight[:, columns], steps, alpha=-1)
        self.inverse.addmm_(rows.T, steps, alpha=-1)

    def within(self, sets: Tensor) -> "_Fit":
        """Return a copy restricted to these sets, with each set as one unit. Costs stay exact as sets are removed."""
        columns = self._columns(sets).flatten()
        indices = torch.arange(len(columns), device=columns.device).view(len(sets), -1)
        return _Fit(self.weight[:, columns], self.inverse[columns[:, None], columns], indices)

    def _columns(self, units: Tensor) -> Tensor:
        return self.columns[units.to(self.columns.device)]


def _cheapest(fits: list[_Fit], sets: Tensor, count: int, rounds: float = _ROUNDS) -> Tensor:
    """Greedily remove the `count` cheapest rows of (sets, units) from the fits, and return those rows' indices."""
    left = torch.ones(len(sets), dtype=torch.bool, device="cpu")
    step = max(math.ceil(count / rounds), 1)
    for done in range(0, count, step):
        size, indices = min(step, count - done), left.nonzero()[:, 0]
        costs = torch.stack([fit.costs(sets[indices]) for fit in fits]).sum(0)
        pool = indices[costs.argsort(stable=True)[: _POOL * size]]
        # Two similar units are both cheap until one is removed, so the pool is searched one unit at a time.
        if size > 1:
            own = torch.arange(len(pool), device="cpu")[:, None]
            pool = pool[_cheapest([fit.within(sets[pool]) for fit in fits], own, size, math.inf)]
        for fit in fits:
            fit.remove_(sets[pool[:size]])
        left[pool[:size]] = False
    return (~left).nonzero()[:, 0]


class _Problem:
    """A consumer, rescaled so that its Gram has a unit diagonal and its outputs have a squared norm of 1."""

    def __init__(self, consumer: Consumer) -> None:
        dtype = torch.promote_types(consumer.weight.dtype, torch.float32)
        self._original = consumer.weight
        (gram,), (scale,) = normalised(consumer.gram[None], dtype)
        is_read = consumer.weight.any(0)  # A column of zeros stays zero, so it cannot make up for a removed one.
        gram.mul_(is_read).mul_(is_read[:, None]).diagonal().copy_(1 + consumer.ridges)
        self._gram, inverse = ridged_inverse(gram, _MIN_RIDGE)
        self._dense, self._scale = consumer.weight * scale, scale
        weighed = consumer.weigh(self._dense)
        size = ((weighed @ self._gram) * weighed).sum().sqrt().clamp(min=torch.finfo(dtype).tiny)
        self.fit = _Fit(weighed / size, inverse, consumer.columns.to(gram.device))

    def weight(self, removed: Tensor) -> Tensor:
        """Return the weight refitted without the removed units, in the consumer's own scale and dtype.

        With S the removed columns and K the kept ones, `W[:, K] += W[:, S] @ G[S, K] @ inverse(G[K, K])` for the Gram
        G.
        """
        keep, x = self._original != 0, self._dense.clone()
        lost = self.fit.columns[removed.to(keep.device)].flatten()
        if not keep[:, lost].any():
            return self._original.clone()
        keep[:, lost] = False
        kept = keep.any(0).nonzero()[:, 0]
        factor = torch.linalg.cholesky(self._gram[kept[:, None], kept])
        x[:, kept] += torch.cholesky_solve(self._gram[kept[:, None], lost] @ x[:, lost].T, factor).T
        if not keep[:, kept].all():
            x = refit(self._dense, self._gram, x, keep.to(x.dtype), _REFIT_STEPS)
        info = torch.finfo(self._original.dtype)
        weight = (self._original + (x - self._dense) / self._scale).clamp_(info.min, info.max)
        return weight.to(self._original.dtype).where(keep, 0)
