"""From the model's proposals to a better fit: each support gets one closer look, and the most promising a refit."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._problem.fit import Fit
from .._refit.refit import Refits
from .._refit.reweighted import approach
from .moves import Valued
from .pool import Pool, Support
from .run import Run
from .supports import supports_of


class Rivals:
    """The supports that one search has looked at."""

    def __init__(self, run: Run, fit: Fit) -> None:
        self._run, self._seen = run, {fit.terms}
        self._runners_up: dict[Support, float] = {}

    def challenge(self, fit: Fit, pool: Pool, proposals: Sequence[Valued], ceiling: Tensor, count: int) -> Fit | None:
        """Return a better fit from up to `count` new proposals whose value is below the ceiling, if there is one."""
        problem = self._run.problem
        supports = self._unseen(pool, proposals, ceiling)[:count]
        if not supports:
            return None
        self._seen.update(supports)
        refits = finalists(self._run, pool, supports, fit.score)
        self._runners_up.update(zip(refits.terms, refits.losses, strict=True))
        return refits.best() if min(refits.losses) < fit.loss - problem.least_gain(fit.loss) else None

    def runners_up(self, fit: Fit, count: int) -> list[Support]:
        """Return the best refitted supports other than the fit's. None is returned twice."""
        self._runners_up.pop(fit.terms, None)
        best = sorted(self._runners_up, key=self._runners_up.__getitem__)[:count]
        for support in best:
            del self._runners_up[support]
        return best

    def _unseen(self, pool: Pool, proposals: Sequence[Valued], ceiling: Tensor) -> list[Support]:
        """Return the new supports below the ceiling. Each list of proposals gives its best in turn."""
        places = torch.cat([values.argsort(stable=True).argsort() for _, values in proposals])
        members, values = (torch.cat(parts) for parts in zip(*proposals, strict=True))
        rows = torch.cat([(values < ceiling).unsqueeze(1), members], dim=1)[places.argsort(stable=True)]
        supports = dict.fromkeys(pool.terms_of(own) for is_low, *own in pool.ranks.from_first(rows).tolist() if is_low)
        return [support for support in supports if support not in self._seen]


def finalists(run: Run, pool: Pool, supports: Sequence[Support], like: Tensor) -> Refits:
    """Return the refits of the most promising supports. Any smoothing on the way suits the score `like`."""
    problem, settings = run.problem, run.settings
    batch, start = pool.batch(supports), supports_of(pool, pool.members(supports)).x
    if len(supports) > settings.finalists:
        start, _, losses = approach(problem, batch, start, like, settings.rival_steps)
        places = problem.ranks.from_first(losses.topk(settings.finalists, largest=False).indices)
        batch, start = batch.select(places), start[places]
    return Refits(problem, batch, start)
