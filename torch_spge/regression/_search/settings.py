"""The tuned constants of the search, and of the choice of a size."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each field has its reason above it. `solve` uses the defaults, and the ablation benchmark passes others."""

    # ---- SPGE with continuation ----

    # The device is read only between stages, and ten steps bring a stage near enough to its end.
    steps_per_stage: int = 10
    # As in `SPGE`. At 0 there is no extrapolation, and problems with few rows take longer.
    momentum: str | float = "fista"
    # The threshold's factor from stage to stage. This finds a well-determined support in half the steps,
    quick_fall: float = 0.6
    # and this one is for few rows, or many outliers.
    careful_fall: float = 0.85
    # Over the first threshold. Any gradient that is left by then is rounding.
    last_threshold: float = 1e-6
    # v over the stage's threshold. Smaller locks in false columns, and larger is only the lasso.
    v_per_threshold: float = 2.5
    # In mu, which is about one deviation of the noise. While searching, a row further off has no slope.
    outlier_cutoff: float = 4.0

    # ---- The working set ----

    # Its terms over k, which leaves room for the small coefficients that come and go,
    working_set_per_size: int = 3
    # or over the root of A's columns, at which size its Gram costs about one pass over A.
    working_set_per_root: int = 3
    # The stages that it serves before its gradients are stale,
    stages_per_set: int = 2
    # and one more from this many entries of A, where the pass that renews it is the main cost.
    costly_pass: int = 2**22
    # For L. Few suffice: the gradient's signs, where they start, lean towards the top eigenvector.
    power_iterations: int = 4
    # Power iteration approaches L from below.
    lipschitz_margin: float = 1.05
    # The columns whose correlations stand for those of all, at the cost of that many rows of a Gram.
    coherence_probes: int = 16

    # ---- Memory ----

    # Entries of A up to which a copy of any number of its columns is of no concern.
    small_table: int = 2**23
    # Beyond that, gathered columns stay within one part in this many of A, if k allows.
    copy_parts: int = 10
    # However large A is, this many terms are gathered beyond a support, or it would have no rivals.
    least_candidates: int = 4
    # The most products of a support's column with a column of A that a scan for exact gains may hold.
    exact_scan: int = 2**23

    # ---- Exchange ----

    # Without it, SPGE's support stands. That loses most on correlated columns.
    exchange: bool = True
    # A safeguard. Each round must lower the loss, and few do.
    most_rounds: int = 30
    # In a quick round's pool beyond the support, or half of k if that is more: few enough to gather cheaply.
    candidates: int = 24
    # The pool of a round with kicks has this many entries, so that a small A fits whole,
    wide_pool: int = 2**20
    # and at least this many terms over k, so that a kick can replace the whole support.
    wide_pool_per_size: int = 4
    # Above this correlation between columns, a small gradient can hide a large gain.
    coherent: float = 0.8
    # Terms up to which a table is narrow: a search for the very best subset is cheap enough to be the rule.
    narrow: int = 40
    # Supports that are refitted side by side where the model is inexact: on a narrow table,
    narrow_rivals: int = 128
    # and on a wide one, where no such number would cover the near ties.
    wide_rivals: int = 21
    # Fewer of them, where their columns together would exceed this many entries,
    rival_entries: int = 2**20
    # counting a refit's own vectors over the rows as this many columns.
    refit_overhead: int = 12
    # However many rows there are, so that an error of the model in its best proposal is not final.
    least_rivals: int = 3
    # A rival is refitted if the model puts it within this share of the loss, which allows for the model's error.
    near_miss: float = 0.3
    # The tolerance at which rivals are compared. The winner is then refitted in full.
    rival_tol: float = 1e-5

    # ---- When to stop ----

    # A margin that ends the work. Planted supports are mostly above 5,
    clear_margin: float = 3.0
    # and this over k is added, since a few strong columns of a real table can pass for one.
    clear_margin_when_small: float = 20.0
    # The margin asked where columns that only help together are cheap to look for, or likely:
    beyond_doubt: float = 30.0
    # that is, from this correlation up.
    collinear: float = 0.99
    # Jumps out of a local optimum in each round, where the answer is in doubt: twelve turns of the cycle of kicks.
    kicks: int = 48
    # Kicks times k^2 at most, since a kick makes about k moves that each cost about k.
    kick_work: int = 6000

    # ---- An unknown size ----

    # The size to which the search first goes, which covers most sparse models in one search.
    first_reach: int = 100
    # Where memory limits that search, it still gathers the columns for this size,
    smallest_reach: int = 8
    # and with few rows it starts with this many for each term, since a ranking near interpolation is poor.
    rows_per_reach: int = 3
    # It goes twice as far if the best size is above this share of its reach, where the ranking is poor.
    crowded: float = 0.6
    # The ratio between the sizes that are refitted first. Those around the best are then filled in.
    grid_ratio: float = 1.4
    # The sizes on each side of the best that get an exchange of their own, which may move the best.
    window: int = 2
    # Each such size's share of a single solve's kicks. Its neighbours give it starts instead.
    effort: float = 0.25
    # From this many terms over the rows, the criterion stops at half the rows: near interpolation, noise looks real.
    saturated: float = 0.8
