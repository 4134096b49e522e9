"""Whether a support stands so far above its rivals that more search is pointless, and if not, what is at stake."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.fit import Fit
from .._quadratic.supports import Supports
from .run import Run
from .settings import Settings


class Verdict(NamedTuple):
    """What the model says of a fit.

    Attributes:
        cost: The rise in the loss from dropping its weakest term.
        gain: The fall from adding the best other one.
        swap: The fall from the best swap, or from filling an empty slot.
        chance: The fall that the best of so many useless terms would give.
        stake: About the share of the noise's loss that more search may gain. It falls to 0 as the fit becomes clear.
        is_clear: Whether no other support of its size can be expected to come near.
        has_core: Whether some of its terms stand out so, and the size is too large for them.
        is_collinear: Whether some columns are so alike that two can gain much together, and little alone.
    """

    cost: float = math.inf
    gain: float = 0.0
    swap: float = 0.0
    chance: float = 0.0
    stake: float = 0.0
    is_clear: bool = True
    has_core: bool = False
    is_collinear: bool = False


def noise_of(run: Run, fit: Fit) -> Tensor:
    """Return `Verdict.chance`, and the loss that noise causes."""
    family, chi_squared = run.problem.family, 2 * math.log(max(run.problem.terms.count, 2))
    unit = family.dispersion(fit.score, len(fit.index)) / family.effective_rows(fit.score)
    noise = [unit * (family.freedom(fit.score).widened(chi_squared) / 2), family.noise_level(fit.score)]
    return torch.stack(noise).clamp_(min=run.problem.least_gain(0.0))


def verdict_on(run: Run, fit: Fit, support: Supports, noise: Tensor, coherence: float) -> Verdict:
    """Return the verdict on a fit, from its fresh support in the model at that fit."""
    problem, settings, size = run.problem, run.settings, len(fit.terms)
    own, others = support.distinctness()
    swaps = support.swaps(support.members.shape[1])
    facts = torch.stack([support.gains().max(), swaps.max(), own[0], torch.minimum(own[0], others.min())])
    chance, level, gain, swap, inside, distinctness, *costs = torch.cat(
        [noise, facts, support.costs()[0, :size]]
    ).tolist()
    costs.sort(reverse=True)
    cost, rival = costs[-1] if costs else 0.0, max(gain, chance)

    # With distinct columns and a smooth loss, terms hardly interact, and it is enough that each beats its rivals. With
    # ample rows the best swap settles even a near tie.
    is_distinct = coherence < settings.coherent and distinctness > 1 - settings.coherent**2
    is_plain = is_distinct and not problem.family.loss.kappa
    needed = (problem.rows.count < run.ample_rows(size)) if is_plain else _clear_margin(settings, size)
    # Where one term could take much of the loss that is left, other supports may fit almost perfectly.
    needed += (min(rival / level, 1.0) / settings.near_perfect) ** 3
    # No gain of one column is evidence where columns are collinear, nor where it shows that more than noise is left.
    is_collinear = coherence > settings.collinear or not distinctness > 1 - settings.collinear**2
    is_evidence = gain < settings.unexplained * chance and rival < level and not is_collinear
    doubt = 1 - cost / (needed * rival) if is_evidence else 1.0

    is_clear = doubt <= 0 or size == problem.terms.count or fit.loss <= problem.family.least_value
    # Where the fit's own columns cancel, even an exact model's single gains say little of what a search can find.
    is_reliable = problem.is_quadratic and inside > 1 - settings.collinear**2
    stake = gain / level if is_reliable else rival / level + settings.model_error
    stake *= doubt
    return Verdict(cost, gain, swap, chance, min(stake, 1.0), is_clear, has_core(settings, costs), is_collinear)


def has_core(settings: Settings, costs: Sequence[float]) -> bool:
    """Whether the first few of these falling costs stand clearly above the rest."""
    return any(costs[size - 1] > _clear_margin(settings, size) * costs[size] for size in range(1, len(costs)))


def _clear_margin(settings: Settings, size: int) -> float:
    return settings.clear_margin + settings.clear_margin_when_small / max(size, 1)
