"""Whether a support stands so far above its rivals that more search is pointless."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .._problem.fit import Fit
from .run import Run
from .settings import Settings
from .supports import Supports


class Verdict(NamedTuple):
    """What the model says of a fit.

    Attributes:
        cost: The rise in the loss from dropping its weakest term.
        gain: The fall from adding the best other one.
        swap: The fall from the best swap, or from filling an empty slot.
        chance: The fall that the best of so many useless terms would give.
        is_clear: Whether no other support of its size can be expected to come near.
        is_plausible: Whether each of its terms is beyond chance, and no other is.
        has_core: Whether some of its terms stand out so, and the size is too large for them.
    """

    cost: float
    gain: float
    swap: float
    chance: float
    is_clear: bool
    is_plausible: bool
    has_core: bool


def judge(run: Run, fit: Fit, support: Supports, coherence: float) -> Verdict:
    """Return the verdict on a fit, from its fresh support in the model at that fit."""
    problem, settings, size = run.problem, run.settings, len(fit.terms)
    dispersion, rows = problem.family.dispersion(fit.score, len(fit.index)), problem.family.effective_rows(fit.score)
    own, others = support.distinctness()
    swaps = support.swaps(support.members.shape[1])
    facts = torch.stack([dispersion / rows, support.gains().max(), swaps.max(), own[0], others.min()])
    noise, gain, swap, *rest = problem.ranks.from_first(torch.cat([facts, support.costs()[0, :size]])).tolist()
    distinctness, costs = min(rest[:2]), sorted(rest[2:], reverse=True)
    chance = noise * problem.family.freedom(fit.score).widened(2 * math.log(max(problem.terms.count, 2))) / 2
    cost = costs[-1] if costs else 0.0

    needed = _clear_margin(settings, size)
    if run.is_narrow:
        needed = max(needed, settings.narrow_margin)
    # Two columns that nearly cancel can gain much together, and little alone. So no gain of one column is evidence
    # where columns are collinear, nor where the best of them shows that more than noise is left.
    is_collinear = coherence > settings.collinear or not distinctness > 1 - settings.collinear**2
    is_evidence = gain < settings.unexplained * chance and not is_collinear
    if problem.family.has_local_model and run.is_small:  # Near a perfect fit, the model sees nothing left to gain.
        is_evidence = is_evidence and fit.loss > settings.near_perfect * chance
    # With distinct columns, ample rows and a smooth loss, terms hardly interact. The best swap then settles near ties.
    is_distinct = coherence < settings.coherent and distinctness > 1 - settings.coherent**2
    is_easy = is_distinct and run.has_ample_rows(size) and not (run.is_narrow or problem.family.loss.kappa)
    stands = is_evidence and (is_easy or cost > needed * max(gain, chance))
    is_clear = stands or size == problem.terms.count or problem.family.is_perfect(fit.loss)
    is_plausible = is_evidence and max(gain, chance) * settings.plausible_margin < cost
    return Verdict(cost, gain, swap, chance, is_clear, is_plausible, has_core(settings, costs))


def has_core(settings: Settings, costs: Sequence[float]) -> bool:
    """Whether the first few of these falling costs stand clearly above the rest."""
    return any(costs[size - 1] > _clear_margin(settings, size) * costs[size] for size in range(1, len(costs)))


def _clear_margin(settings: Settings, size: int) -> float:
    return settings.clear_margin + settings.clear_margin_when_small / max(size, 1)
