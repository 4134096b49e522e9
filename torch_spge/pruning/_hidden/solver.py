"""The units whose loss changes their readers' outputs least: a best subset of inputs, with many outputs.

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

_ROUNDS = 32  # Updates of the whole inverse. Within a round, units go one at a time from a pool of the cheapest.
_POOL = 3  # Its size, over the number that goes.
_LEAST_RIDGE = 0.005  # It keeps the inverse within the digits of float32.
_REFIT_STEPS = 16  # For a reader that has zeros of its own.


@dataclass(frozen=True)
class Reader:
    """One layer's side of the problem.

    Attributes:
        weight: (out, in).
        gram: (in, in).
        columns: The columns of each unit, as (units, columns of each).
        ridges: (in,): what is added to the Gram's diagonal, over that diagonal.
        weigh: Takes an (out, in) error to one whose plain norm tells how much it matters.
    """

    weight: Tensor
    gram: Tensor
    columns: Tensor
    ridges: Tensor
    weigh: Callable[[Tensor], Tensor] = Tensor.clone


def remove_units(readers: list[Reader], runs: int, layout: tuple[int, int]) -> tuple[Tensor, list[Tensor]]:
    """Return which units go, and each reader's weight without them. Zeros stay zero.

    The units lie in so many equal `runs`. `layout` has the number of runs that stay, and of units in each.
    """
    with torch.no_grad(), full_precision(readers[0].gram.device):
        problems = [_Problem(reader) for reader in readers]
        fits = [problem.fit for problem in problems]
        units = torch.arange(len(readers[0].columns), device="cpu").view(runs, -1)
        gone = torch.zeros(units.shape, dtype=torch.bool, device="cpu")
        gone[_cheapest(fits, units, runs - layout[0])] = True
        for run in (~gone.all(1)).nonzero()[:, 0]:
            gone[run, _cheapest(fits, units[run, :, None], units.shape[1] - layout[1])] = True
        return gone.flatten(), [problem.weight(gone.flatten()) for problem in problems]


@dataclass(frozen=True)
class _Fit:
    """A least-squares fit that loses inputs: its (out, in) weight, the inverse H, and each unit's columns."""

    weight: Tensor
    inverse: Tensor
    columns: Tensor

    def costs(self, sets: Tensor) -> Tensor:
        """Return the error that removing each row of (sets, units) would add."""
        columns = self._columns(sets).flatten(1)
        weights = self.weight.T[columns]  # (sets, columns, out)
        blocks = self.inverse[columns[:, :, None], columns[:, None, :]]
        return (torch.linalg.inv_ex(blocks).inverse * (weights @ weights.mT)).sum((1, 2)).cpu()

    def remove_(self, units: Tensor) -> None:
        columns = self._columns(units).flatten()
        rows = self.inverse[columns]
        steps = torch.linalg.solve_ex(rows[:, columns], rows).result
        self.weight.addmm_(self.weight[:, columns], steps, alpha=-1)
        self.inverse.addmm_(rows.T, steps, alpha=-1)

    def within(self, sets: Tensor) -> "_Fit":
        """Return a copy that has only these sets, as its units. Their costs stay exact as they go."""
        columns = self._columns(sets).flatten()
        places = torch.arange(len(columns), device=columns.device).view(len(sets), -1)
        return _Fit(self.weight[:, columns], self.inverse[columns[:, None], columns], places)

    def _columns(self, units: Tensor) -> Tensor:
        return self.columns[units.to(self.columns.device)]


def _cheapest(fits: list[_Fit], sets: Tensor, count: int, rounds: float = _ROUNDS) -> Tensor:
    """Remove `count` rows of (sets, units) from the fits, each the cheapest at its turn, and return their places."""
    left = torch.ones(len(sets), dtype=torch.bool, device="cpu")
    step = max(math.ceil(count / rounds), 1)
    for done in range(0, count, step):
        size, places = min(step, count - done), left.nonzero()[:, 0]
        costs = torch.stack([fit.costs(sets[places]) for fit in fits]).sum(0)
        pool = places[costs.argsort(stable=True)[: _POOL * size]]
        if size > 1:  # Two units that are alike are both cheap, until one has gone.
            own = torch.arange(len(pool), device="cpu")[:, None]
            pool = pool[_cheapest([fit.within(sets[pool]) for fit in fits], own, size, math.inf)]
        for fit in fits:
            fit.remove_(sets[pool[:size]])
        left[pool[:size]] = False
    return (~left).nonzero()[:, 0]


class _Problem:
    """A reader, rescaled so that its Gram has a unit diagonal and its outputs have an energy of 1."""

    def __init__(self, reader: Reader) -> None:
        dtype = torch.promote_types(reader.weight.dtype, torch.float32)
        self._original = reader.weight
        (gram,), (scale,) = normalised(reader.gram[None], dtype)
        is_read = reader.weight.any(0)  # The others stay zero, so they can stand in for none.
        gram.mul_(is_read).mul_(is_read[:, None]).diagonal().copy_(1 + reader.ridges)
        self._gram, inverse = ridged_inverse(gram, _LEAST_RIDGE)
        self._dense, self._scale = reader.weight * scale, scale
        weighed = reader.weigh(self._dense)
        size = ((weighed @ self._gram) * weighed).sum().sqrt().clamp(min=torch.finfo(dtype).tiny)
        self.fit = _Fit(weighed / size, inverse, reader.columns.to(gram.device))

    def weight(self, gone: Tensor) -> Tensor:
        """Return the fitted weight in the reader's own units and dtype."""
        keep, x = self._original != 0, self._dense.clone()
        lost = self.fit.columns[gone.to(keep.device)].flatten()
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
