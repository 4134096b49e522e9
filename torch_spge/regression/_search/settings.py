"""The tuned constants of the search, and of the choice of a size by a criterion. Prices of work are in `Costs`."""

from dataclasses import dataclass

from ..._continuation import Continuation


@dataclass(frozen=True)
class Settings(Continuation):
    """Each field has its reason above it. `solve` uses the defaults, and the ablation benchmark passes others."""

    # ---- Start ----

    # As in `SPGE`. At 0 there is no extrapolation, and problems with few rows take longer.
    momentum: str | float = "fista"
    # The working set's terms over k, which leaves room for the small coefficients that come and go.
    working_set: int = 3
    # The stages that a working set serves before its gradients are stale.
    stages_per_set: int = 2
    # Few power iterations find L, since they start from the gradient's signs, which lean towards the top eigenvector.
    power_iterations: int = 3
    # Power iteration approaches L from below, so its result is raised by this factor.
    lipschitz_margin: float = 1.05
    # With this many rows over `k log(terms)`, k true terms are easy to find.
    ample_rows: float = 5.0
    # A quick start on a tall table samples at least this many rows. With fewer, calls cost more than products.
    sample_rows: int = 2000
    # The sample has this many times the ample rows, and is only taken from a table this many times as tall.
    sample_margin: int = 4
    # The columns that are gathered from a large A stay within one part in this many of it, if k allows.
    copy_parts: int = 10

    # ---- Improve ----

    # The proposers in use. Swaps follow each improvement, and the others take turns in this order.
    proposers: tuple[str, ...] = ("swaps", "restarts", "neighbours", "kicks", "regrowth")
    # The plain rounds of work that a search may spend, for each term and each unit of `Verdict.stake`.
    budget: float = 20.0
    # It also ends after this many rounds for each term, if none of them gains.
    patience: int = 6
    # From this size, a lost support is too far for kicks to find. The budget counts so many terms on top of k.
    many_terms: int = 12
    # The terms beyond the support in a pool for swaps. So few are cheap to gather.
    candidates: int = 24
    # The same where columns are coherent, or the supports are many. Each term then has many stand-ins.
    close_pool: int = 96
    # The same for kicks. Terms that rank lower seldom enter.
    wide_pool: int = 240
    # The supports that descend side by side. With fewer, the cost of a call would dominate.
    starts: int = 16
    # A proposer ends once more than this share of its starts reach the same support.
    agreement: float = 0.3
    # The most times that a search is repeated from its own result: in regrowth, and to settle a scale or a minimum.
    turns: int = 3
    # The steps of reweighted least squares that rank many supports nearly as their refits would.
    irls_steps: int = 4
    # The best of those that are refitted. It is also the least number of rivals that a pool holds.
    finalists: int = 4

    # ---- The verdict ----

    # Above this correlation between columns, a small gradient can hide a large gain.
    coherent: float = 0.8
    # From this correlation with another column or with the support, no margin makes a fit clear.
    collinear: float = 0.99
    # A fit is clear if its weakest term costs this many times the best other one's gain. Planted ones are above 5.
    clear_margin: float = 3.0
    # This over k is added to that margin, since a few strong columns of a real table can pass for a planted support.
    clear_margin_when_small: float = 20.0
    # No fit is clear if the best other term gains this many times what chance would give.
    unexplained: float = 2.5
    # Where one term can gain this share of the noise's loss, the margin grows by 1, and by its cube beyond.
    near_perfect: float = 0.14
    # The share of the noise's loss that single gains can miss, if the model is inexact or columns are collinear.
    model_error: float = 0.05

    # ---- Prove ----

    # The work of all refits together: that of 6 of 12 columns on 300 rows, with the l1 loss.
    enumeration_work: float = 0.25
    # The work of ruling subsets out. It is spent on clear fits too: 3 of 100 columns, for least squares.
    bounding_work: float = 0.016

    # ---- An unknown size ----

    # The criterion looks at no larger size. `solve_cv` sets it to the largest that it may return.
    max_size: int | None = None
    # The size to which a search goes first, which covers most sparse models.
    first_size: int = 36
    # Cross-validation goes beyond this size only while the held-out loss falls. A device keeps room for it.
    usual_reach: int = 100
    # A quick search keeps this many rows for each term, since a ranking near interpolation is poor.
    rows_per_term: int = 3
    # The search goes further if the best size is above this share of its reach, where the ranking is poor.
    crowded: float = 0.6
    # It then goes this many times as far.
    reach_growth: int = 3
    # The ratio between the sizes that are tried first. A finer grid predicts no better.
    size_ratio: float = 1.4
    # The next size is refitted too, unless the model puts it this factor off the price of a term.
    price_margin: float = 1.5
    # In doubt, so many sizes on each side of the best are searched too. Each side shares one budget.
    window: int = 2
    # Below this share of the loss without terms, a table is a formula and has no noise to speak of.
    nearly_exact: float = 1e-4
