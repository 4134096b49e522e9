"""Forward selection for every fold and ridge, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.batches import picked
from .._problem.fit import Batch
from .._problem.model import Model
from .._problem.problem import ROW_VECTORS, Problem
from .._quadratic.forward import Forward
from .._quadratic.gram import StoredGram
from .._refit.linear import factorise_, solve_factored
from .._refit.reweighted import irls_steps, is_rough
from .._search.settings import Settings
from .fold_columns import FoldColumns

_CHANCE_PRICE = 2.0  # What each further column of a group must gain, over what chance gives: Akaike's price.
NO_TERM = -1


@dataclass(frozen=True, eq=False)
class Paths:
    """Where a batch of paths has got to. The first axis of every field is the batch.

    Attributes:
        folds: The number of each path's fold.
        ridges: Its ridge, as (batch, 1).
        terms: Its terms in the order of entry, with `NO_TERM` for a turn in which none paid.
        index: The forced columns, then those of the terms, padded with the intercept's position.
        score: Of all rows, held out or not.
    """

    folds: Tensor
    ridges: Tensor
    terms: Tensor
    index: Tensor
    x: Tensor
    score: Tensor

    def split(self, count: int) -> list[Self]:
        """Return batches of at most `count` paths."""
        if len(self.folds) <= count:
            return [self]
        parts = (getattr(self, field.name).split(count) for field in fields(self))
        return [type(self)(*own) for own in zip(*parts, strict=True)]


class Grower:
    """Moves paths on. It keeps what they share.

    Args:
        weights: Those of each fold's training rows, as (folds, rows).
    """

    def __init__(self, problem: Problem, weights: Tensor, settings: Settings) -> None:
        # With fewer spare candidates, collinear columns hide their gains. The next size goes on from the steps.
        self._spare, self._steps = settings.candidates, settings.irls_steps // 2
        self._problem, self._weights, self._columns = problem, weights, FoldColumns(problem, weights)

    def start(self, ridges: Tensor) -> Paths:
        """Return a path without terms for each ridge and, within that, each fold. None is fitted yet."""
        origin, count = self._problem.origin(), len(ridges) * len(self._weights)
        folds = torch.arange(len(self._weights), device=ridges.device).repeat(len(ridges))
        point = (part.expand(count, *part.shape) for part in (origin.index, origin.x, origin.score))
        return Paths(folds, ridges.repeat_interleave(len(self._weights))[:, None], folds.new_zeros(count, 0), *point)

    def grown(self, batches: Sequence[Paths], size: int, like: Tensor) -> list[Paths]:
        """Return the paths at a larger size. Any smoothing is that which suits the score `like`."""
        count = size - batches[0].terms.shape[1]
        width = self._problem.terms.most_columns(size + count + self._spare)
        return [self._grow(paths, count, like) for paths in self._affordable(batches, width)]

    def improved(self, batches: Sequence[Paths], like: Tensor) -> list[Paths]:
        """Return the paths nearer to the minima on the terms that they have."""
        width = max(paths.index.shape[1] for paths in batches)
        return [self._improve(paths, like, 2 * self._steps) for paths in self._affordable(batches, width)]

    def fitted(self, batches: Sequence[Paths], terms: Sequence[Tensor], like: Tensor, steps: int) -> list[Paths]:
        """Return the fits on some (batch, size) terms for each batch, starting from no terms."""
        problem, result = self._problem, []
        for paths, own in zip(batches, terms, strict=True):
            index = torch.cat([problem.terms.index(()).expand(len(own), -1), self._columns_of(own)[0][:, :-1]], dim=1)
            unfitted = Paths(paths.folds, paths.ridges, own, index, problem.zeros(index), paths.score)
            parts = self._affordable([unfitted], index.shape[1])
            result += [self._improve(part, like, 1 if problem.is_quadratic else steps) for part in parts]
        return result

    def _affordable(self, batches: Sequence[Paths], width: int) -> list[Paths]:
        problem, outputs = self._problem, self._problem.outputs
        copied = 0 if self._columns.has_grams and problem.is_quadratic else width
        system = width if is_rough(problem, width, heeds_box=True) else width * problem.coupled_outputs
        by_row = problem.rows.count * (copied + 2 * ROW_VECTORS * outputs)
        count = max(problem.costs.small_entries // max(by_row, problem.n * outputs, system**2), 1)
        return [part for paths in batches for part in paths.split(count)]

    def _grow(self, paths: Paths, count: int, like: Tensor) -> Paths:
        problem, size = self._problem.under(self._weights[paths.folds], paths.ridges), paths.index.shape[1]
        family, rows = problem.family, problem.rows
        model = Model.of(problem, family.quadratic_model(paths.score, like))
        slope = rows.weigh(model.slope)
        gradient = problem.design.correlate(slope)
        terms, prices = self._candidates(problem, paths, count, model, gradient, slope)
        columns, spans = self._columns_of(terms)
        index = torch.cat([paths.index, columns], dim=1)

        ridge, x = problem.ridge.at(index), pad(paths.x, (0, columns.shape[1]))
        if self._columns.has_grams:
            hessian = self._columns.grams(index, paths.folds)
        elif family.output_shape:
            hessian = self._columns.copy(index).gram(rows.weigh(model.curvature))
        else:
            hessian = family.hessian(paths.score, model.curvature, self._columns.copy(index))
        descent = -ridge.add_slope(_gradient_at(problem, index, gradient, slope), model.for_ridge(model.scaled(x)))
        if (box := problem.bounds(index)) is not None:  # What presses against a bound can gain nothing.
            descent *= x != torch.where(descent < 0, box[0], box[1])
        # The support is eliminated first, so that forward selection works on the candidates alone.
        hessian, descent = ridge.add_curvature_(hessian), descent.reshape(len(index), problem.outputs, -1)
        factor, sides = factorise_(hessian[:, :size, :size]), [hessian[:, :size, size:], descent.mT[:, :size]]
        inside = torch.linalg.solve_triangular(factor, torch.cat(sides, dim=2), upper=False)
        inside, along = inside.split([columns.shape[1], problem.outputs], dim=2)
        forward = Forward(
            StoredGram(torch.baddbmm(hessian[:, size:, size:], inside.mT, inside, alpha=-1)),
            descent[..., size:] - along.mT @ inside,
            index[:, :0],
            pad(prices / 2, (0, 1)),
            None if spans is None else pad(spans, (0, 0, 0, 1), value=columns.shape[1] - 1),
        )
        entered = pad(terms, (0, 1), value=NO_TERM).gather(1, torch.cat([forward.step() for _ in range(count)], dim=1))
        terms = torch.cat([paths.terms, entered], dim=1)
        index = torch.cat([paths.index, columns.gather(1, forward.positions)], dim=1)
        x = pad(paths.x, (0, index.shape[1] - size))
        if problem.is_quadratic:
            added = forward.minimum().mT
            left = along - picked(inside, forward.positions) @ added
            moved = torch.linalg.solve_triangular(factor.mT, left, upper=True)
            x += model.unscaled(torch.cat([moved, added], dim=1).nan_to_num_(0, 0, 0).mT.reshape(x.shape))
        if spans is not None:
            index, x = self._without_padding(index, x)
        if problem.is_quadratic:
            return Paths(paths.folds, paths.ridges, terms, index, x, self._columns.block(index).combine(x))
        return self._improve(Paths(paths.folds, paths.ridges, terms, index, x, paths.score), like, self._steps)

    def _candidates(
        self, problem: Problem, paths: Paths, count: int, model: Model, gradient: Tensor, slope: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the terms outside each path that promise most, and their prices. `slope` has the rows' weights."""
        terms, diagonal = problem.terms, problem.ridge.diagonal[:, :-1] + problem.rows.mean(model.curvature)[:, None]
        merits = terms.totals(model.total(problem.feasible_slope(gradient).square_()).div_(diagonal))
        prices = torch.zeros_like(terms.widths).masked_fill_(terms.widths == 0, torch.inf).repeat(len(merits), 1)
        if terms.members is not None:
            chance = terms.totals(slope.square().flatten(1).sum(1, keepdim=True) / diagonal)
            prices += chance * _CHANCE_PRICE * (1 - 1 / terms.widths.clamp(min=1))
        prices = pad(prices, (1, 0)).scatter_(1, paths.terms + 1, torch.inf)[:, 1:]
        wanted = max(min(2 * count + self._spare, terms.count - int(paths.terms.ge(0).sum(1).min())), 1)
        profits, best = merits.sub_(prices).topk(wanted, sorted=False)
        # A group that does not pay at first sight seldom does in the end, and all its columns would be gathered.
        return best.masked_fill(profits < 0, NO_TERM), prices.gather(1, best).masked_fill_(profits < 0, torch.inf)

    def _columns_of(self, terms: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the columns of (batch, count) terms and one of padding, and with groups each term's places there."""
        end = self._problem.n
        table = self._problem.terms.table[terms].masked_fill_(terms.unsqueeze(2) == NO_TERM, end)
        if self._problem.terms.members is None:
            return pad(table.flatten(1), (0, 1), value=end), None
        is_real = table.flatten(1) < end
        width = int(is_real.sum(1).max())
        spans = (is_real.cumsum(1) - 1).masked_fill_(~is_real, width)
        return terms.new_full((len(terms), width + 1), end).scatter_(1, spans, table.flatten(1)), spans.view_as(table)

    def _without_padding(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the columns and coefficients with no more padding than the widest path needs."""
        is_padding = index == self._problem.n
        is_padding[:, : len(self._problem.terms.forced)] = False
        order = is_padding.argsort(dim=1, stable=True)[:, : int((~is_padding).sum(1).max())]
        return index.gather(1, order), picked(x, order)

    def _improve(self, paths: Paths, like: Tensor, steps: int) -> Paths:
        problem = self._problem.under(self._weights[paths.folds], paths.ridges)
        if problem.is_quadratic and self._columns.has_grams:
            return self._least_squares(problem, paths)
        # Such a loss has an intercept, which changes nothing.
        if problem.family.targets.couple_rows and paths.index.shape[1] == 1:
            return replace(paths, score=torch.zeros_like(paths.score))
        batch = Batch([], paths.index, self._columns.copy(paths.index))
        x, score, _ = irls_steps(problem, batch, paths.x, like, steps, heeds_box=True)
        return replace(paths, x=x, score=score)

    def _least_squares(self, problem: Problem, paths: Paths) -> Paths:
        """Return the exact minima, from the folds' Grams."""
        slope = problem.rows.weigh(problem.family.quadratic_model(torch.zeros_like(paths.score)).slope)
        gradient = _gradient_at(problem, paths.index, problem.design.correlate(slope), slope)
        hessian = problem.ridge.at(paths.index).add_curvature_(self._columns.grams(paths.index, paths.folds))
        x = -solve_factored(factorise_(hessian), gradient)
        return replace(paths, x=x, score=self._columns.block(paths.index).combine(x))


def _gradient_at(problem: Problem, index: Tensor, gradient: Tensor, slope: Tensor) -> Tensor:
    """Return the gradient at (batch, size) positions, from that of all of A's columns and the rows' weighted slopes."""
    own = picked(pad(gradient, (0, 1)), index)
    if problem.design.intercept:
        own[..., 0] = slope.sum(-1)
    return own
