"""Forward selection for every fold and ridge, side by side."""

from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.batches import picked, slices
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

    def select(self, places: slice | Tensor) -> Self:
        """Return some of the paths."""
        return type(self)(*(getattr(self, field.name)[places] for field in fields(self)))


class Grower:
    """Moves paths on. It keeps what they share.

    Args:
        weights: Those of each fold's training rows, as (folds, rows).
        listed: If it is for one size only, the terms that each fold may take, as a (folds, terms) mask.
    """

    def __init__(self, problem: Problem, weights: Tensor, settings: Settings, listed: Tensor | None = None) -> None:
        # With fewer spare candidates, collinear columns hide their gains. The next size goes on from the steps.
        self._spare, self._steps = settings.candidates, settings.irls_steps // 2
        self._problem, self._weights, self._listed = problem, weights, listed
        self.columns = FoldColumns(problem, weights, is_reused=listed is None)

    def start(self, ridges: Tensor) -> Paths:
        """Return a path without terms for each ridge and, within that, each fold. None is fitted yet."""
        origin, count = self._problem.origin(), len(ridges) * len(self._weights)
        folds = torch.arange(len(self._weights), device=ridges.device).repeat(len(ridges))
        point = (part.expand(count, *part.shape) for part in (origin.index, origin.x, origin.score))
        return Paths(folds, ridges.repeat_interleave(len(self._weights))[:, None], folds.new_zeros(count, 0), *point)

    def grown(self, paths: Paths, size: int, like: Tensor) -> Paths:
        """Return the paths at a larger size. Any smoothing is that which suits the score `like`."""
        count = size - paths.terms.shape[1]
        width = self._problem.terms.most_columns(size + count + self._spare)
        return self._joined([self._grow(paths.select(part), count, like) for part in self._scanned(paths, width)])

    def promising(self, paths: Paths, count: int, like: Tensor) -> Tensor:
        """Return so many terms outside each path that promise most, padded with `NO_TERM`."""
        found = []
        for part in map(paths.select, self._scanned(paths, 0)):
            problem = self._under(part)
            found.append(self._candidates(problem, part, count, *_slopes(problem, part.score, like))[0])
        return _padded(found, NO_TERM)

    def improved(self, paths: Paths, like: Tensor, steps: int) -> Paths:
        """Return the paths nearer to the minima on the terms that they have."""
        problem, width = self._problem, paths.index.shape[1]
        if problem.is_quadratic and self.columns.has_grams:
            return self._joined([self._least_squares(paths.select(part)) for part in self._scanned(paths, width)])
        # Such a loss has an intercept, which changes nothing.
        if problem.family.targets.couple_rows and width == 1:
            return replace(paths, score=torch.zeros_like(paths.score))
        found = []
        for part in map(paths.select, self._copied(paths, width)):
            batch = Batch([], part.index, self.columns.copy(part.index))
            x, score, _ = irls_steps(self._under(part), batch, part.x, like, steps, heeds_box=True)
            found.append(replace(part, x=x, score=score))
        return self._joined(found)

    def unfitted(self, paths: Paths, terms: Tensor) -> Paths:
        """Return the paths with these (batch, size) terms in place of their own, and coefficients of 0."""
        forced = self._problem.terms.index(()).expand(len(terms), -1)
        index = torch.cat([forced, self._columns_of(terms)[0][:, :-1]], dim=1)
        return replace(paths, terms=terms, index=index, x=self._problem.zeros(index))

    def _under(self, paths: Paths) -> Problem:
        return self._problem.under(self._weights[paths.folds], paths.ridges)

    def _scanned(self, paths: Paths, width: int) -> list[slice]:
        """Return the paths that share a scan of A: all, unless their vectors or their Grams of this width are large."""
        problem = self._problem
        return self._parts(paths, max(max(problem.rows.count, problem.n) * problem.outputs, width**2))

    def _copied(self, paths: Paths, width: int) -> list[slice]:
        """Return the paths that can each have a copy of so many columns at once."""
        problem = self._problem
        system = width if is_rough(problem, width, heeds_box=True) else width * problem.coupled_outputs
        return self._parts(paths, max(problem.rows.count * (width + 2 * ROW_VECTORS * problem.outputs), system**2))

    def _parts(self, paths: Paths, entries: int) -> list[slice]:
        return slices(len(paths.folds), max(self._problem.costs.small_entries // entries, 1))

    def _joined(self, parts: list[Paths]) -> Paths:
        if len(parts) == 1:
            return parts[0]
        folds, ridges, terms, index, x, score = ([getattr(part, own.name) for part in parts] for own in fields(Paths))
        padded = _padded(index, self._problem.n), _padded(x, 0)
        return Paths(torch.cat(folds), torch.cat(ridges), torch.cat(terms), *padded, torch.cat(score))

    def _hessians(self, paths: Paths, index: Tensor, curvature: Tensor) -> Tensor:
        """Return each path's Hessian on some columns, which with several outputs is the one that they share."""
        if self.columns.has_grams:
            return self.columns.grams(index, paths.folds)
        hessians = []
        for part in self._copied(paths, index.shape[1]):
            problem, block = self._under(paths.select(part)), self.columns.copy(index[part])
            if problem.family.output_shape:
                hessians.append(block.gram(problem.rows.weigh(curvature[part])))
            else:
                hessians.append(problem.family.hessian(paths.score[part], curvature[part], block))
        return torch.cat(hessians)

    def _grow(self, paths: Paths, count: int, like: Tensor) -> Paths:
        problem, size = self._under(paths), paths.index.shape[1]
        model, gradient, slope = _slopes(problem, paths.score, like)
        terms, prices = self._candidates(problem, paths, 2 * count + self._spare, model, gradient, slope)
        columns, spans = self._columns_of(terms)
        index = torch.cat([paths.index, columns], dim=1)

        ridge, x = problem.ridge.at(index), pad(paths.x, (0, columns.shape[1]))
        hessian = self._hessians(paths, index, model.curvature)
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
            return Paths(paths.folds, paths.ridges, terms, index, x, self.columns.scores(index, x))
        return self.improved(Paths(paths.folds, paths.ridges, terms, index, x, paths.score), like, self._steps)

    def _candidates(
        self, problem: Problem, paths: Paths, count: int, model: Model, gradient: Tensor, slope: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return `promising` terms, and their prices."""
        terms, diagonal = problem.terms, problem.ridge.diagonal[:, :-1] + problem.rows.mean(model.curvature)[:, None]
        merits = terms.totals(model.total(problem.feasible_slope(gradient).square_()).div_(diagonal))
        prices = torch.zeros_like(terms.widths).masked_fill_(terms.widths == 0, torch.inf).repeat(len(merits), 1)
        if terms.members is not None:
            chance = terms.totals(slope.square().flatten(1).sum(1, keepdim=True) / diagonal)
            prices += chance * _CHANCE_PRICE * (1 - 1 / terms.widths.clamp(min=1))
        if self._listed is not None:
            prices.masked_fill_(~self._listed[paths.folds], torch.inf)
        prices = pad(prices, (1, 0)).scatter_(1, paths.terms + 1, torch.inf)[:, 1:]
        wanted = max(min(count, terms.count - int(paths.terms.ge(0).sum(1).min())), 1)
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

    def _least_squares(self, paths: Paths) -> Paths:
        """Return the exact minima, from the folds' Grams."""
        problem = self._under(paths)
        slope = problem.rows.weigh(problem.family.quadratic_model(torch.zeros_like(paths.score)).slope)
        gradient = _gradient_at(problem, paths.index, problem.design.correlate(slope), slope)
        hessian = problem.ridge.at(paths.index).add_curvature_(self.columns.grams(paths.index, paths.folds))
        x = -solve_factored(factorise_(hessian), gradient)
        return replace(paths, x=x, score=self.columns.scores(paths.index, x))


def _slopes(problem: Problem, score: Tensor, like: Tensor) -> tuple[Model, Tensor, Tensor]:
    """Return the models at a batch of scores, their gradients in all of A's columns, and the rows' weighted slopes."""
    model = Model.of(problem, problem.family.quadratic_model(score, like))
    slope = problem.rows.weigh(model.slope)
    return model, problem.design.correlate(slope), slope


def _padded(parts: list[Tensor], value: int) -> Tensor:
    """Return batches as one, with their last axes filled up to the longest."""
    width = max(part.shape[-1] for part in parts)
    return torch.cat([pad(part, (0, width - part.shape[-1]), value=value) for part in parts])


def _gradient_at(problem: Problem, index: Tensor, gradient: Tensor, slope: Tensor) -> Tensor:
    """Return the gradient at (batch, size) positions, from that of all of A's columns and the rows' weighted slopes."""
    own = picked(pad(gradient, (0, 1)), index)
    if problem.design.intercept:
        own[..., 0] = slope.sum(-1)
    return own
