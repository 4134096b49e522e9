"""The tuned constants of the search, and of the choice of a size."""

from dataclasses import dataclass

from ..._continuation import Continuation


@dataclass(frozen=True)
class Settings(Continuation):
    """Each field has its reason above it. `solve` uses the defaults, and the ablation benchmark passes others."""

    # ---- SPGE with continuation ----

    # As in `SPGE`. At 0 there is no extrapolation, and problems with few rows take longer.
    momentum: str | float = "fista"

    # ---- The working set ----

    # Its terms over k, which leaves room for the small coefficients that come and go,
    working_set_per_size: int = 3
    # or over the root of A's columns, at which size its Gram costs about one pass over A,
    working_set_per_root: int = 3
    # up to this many, since gathering more from a wide A costs more than they help,
    working_set_ceiling: int = 320
    # if there are this many rows over `k log(columns)`. With fewer, true columns do not stand out at first.
    enough_rows: float = 2.0
    # The stages that it serves before its gradients are stale,
    stages_per_set: int = 2
    # and one more from this many entries of A, where the pass that renews it is the main cost.
    costly_pass: int = 2**22
    # For L. Few suffice: the gradient's signs, where they start, lean towards the top eigenvector.
    power_iterations: int = 3
    # Power iteration approaches L from below.
    lipschitz_margin: float = 1.05
    # Up to this many columns, making its Gram costs less than the steps of least squares would on the rows.
    gram_columns: int = 160
    # The columns whose correlations stand for those of all, at the cost of that many rows of a Gram.
    coherence_probes: int = 16

    # ---- A tall table ----

    # A quick search samples this many rows, below which its calls cost more than its products,
    sample_rows: int = 2000
    # or this many times the ample number, since terms that the sample misses each cost a round of exchange on all rows.
    sample_margin: float = 4.0
    # With a smaller step between those rows, the copy would cost what it saves.
    least_step: int = 4
    # The candidates in a quick round's pool. Each costs a pass over the rows, and gradients are precise enough here.
    tall_candidates: int = 8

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
    # Above this correlation between columns, a small gradient can hide a large gain.
    coherent: float = 0.8
    # The candidates then. Each term has many stand-ins, and the scan for them is dearer than their Gram.
    coherent_candidates: int = 96
    # Above this size a support is large: swaps that fit noise would go on and on, and each costs k times the pool.
    large: int = 48
    # Its exchange ends with a round that gains less than this share of chance for each term,
    large_fall: float = 0.1
    # and on a path it gets this many swaps, since the next size goes on from there.
    large_swaps: int = 1
    # The sizes of a path that share a pool. Further on, too many of its candidates have been used or gone stale.
    stretch: int = 24
    # The terms in that pool beyond its largest support, so that each size has several to choose from.
    stretch_candidates: int = 120

    # ---- Exploring, where the answer is in doubt ----

    # Starts side by side. With fewer, the cost of a call would dominate.
    starts: int = 15
    # More of them while their tableaux together have only this many entries, and so cost next to nothing,
    free_entries: int = 2**16
    # up to this many.
    most_starts: int = 48
    # Fewer of them, where their moves together would touch more entries of tableaux than this.
    start_work: int = 2**22
    # The rounds in a row that must find nothing,
    patience: int = 2
    # unless more than this share of the starts ends at the best support,
    agreement: float = 0.2
    # and the most rounds, which bounds the waits for the device.
    most_wide_rounds: int = 6
    # The pool has this many columns, beyond which few ever enter.
    wide_pool: int = 240
    # That limit is lifted with up to this many rows for each term, since every column may then fit the noise.
    few_rows: int = 20
    # The pool has no more entries than this,
    wide_pool_entries: int = 2**20
    # but at least this many terms over k, so that a kick can replace the whole support.
    wide_pool_per_size: int = 4
    # Terms up to which a table is narrow: a search for the very best subset is cheap enough to be the rule.
    narrow: int = 40
    # Supports that get a closer look where the model is inexact: on a narrow table,
    narrow_rivals: int = 128
    # and on a wide one, where no such number would cover the near ties.
    wide_rivals: int = 64
    # Fewer of them, where their columns together would exceed this many entries,
    rival_entries: int = 2**20
    # counting a refit's own vectors over the rows as this many columns.
    refit_overhead: int = 12
    # Each further output counts as this many: its score, slope and curvature.
    output_overhead: int = 3
    # However many rows there are, so that an error of the model in its best proposal is not final.
    least_rivals: int = 3
    # The steps of reweighted least squares that they get, which rank them nearly as their refits would,
    rival_steps: int = 3
    # and how many of them are then refitted.
    finalists: int = 8
    # The runners-up among those whose neighbours the next round looks at too.
    runners_up: int = 3

    # Entries of A up to which a likelihood's fit is regrown from its parts. Each part costs a scan or two of A.
    cheap_scan: int = 2**21
    # The rounds of that at most. One that finds nothing is the last.
    regrow_rounds: int = 4
    # On a larger table, or a clear one, the weakest terms that it is regrown without. Near ties lie among those.
    least_stems: int = 2
    # The small parts in a round, beside those that lack one term. They lead to supports that share little with the fit.
    short_stems: int = 8
    # The first terms that are tried on each, since a model's best is often only the loss's second or third.
    branches: int = 4
    # More of them while their columns together have only this many entries, and so cost next to nothing,
    free_branch_entries: int = 2**15
    # up to this many.
    most_branches: int = 64

    # Random starts on the same columns, for a loss that is not convex. Its best minimum's basin can be a tenth of all.
    restarts: int = 32
    # Their rounds at most. Each starts around the best so far, and one that finds nothing is the last.
    restart_rounds: int = 4

    # ---- Trying every subset ----

    # The work of all refits together: a quarter of a second with the l1 loss, or 6 of 12 columns on 300 rows.
    enumeration_work: int = 2**23
    # That of finding which terms are needed. It is spent on clear answers too, so it is kept to a few milliseconds.
    bounding_work: int = 2**19
    # Entries of tableaux in which least squares tries its subsets: about 20 ms, or 3 of 100 columns.
    screening_work: int = 2**22
    # The products of a Gram that cost as much as one entry of other work.
    products_per_entry: int = 32
    # The rows that the small systems of a refit cost as much as.
    overhead_rows: int = 30
    # A refit's work over that of the l1 loss: least squares takes a single step,
    quadratic_effort: float = 0.1
    # a nonsmooth loss without a family of its own takes steps for each of many mu,
    smoothing_effort: float = 3.0
    # one that couples rows takes running sums of every column,
    coupled_effort: float = 4.0
    # and one that is not convex takes several rounds, which prove nothing.
    nonconvex_effort: float = 4.0

    # ---- When to stop ----

    # The weakest term's cost over the best other one's gain, that ends the work. Planted supports are mostly above 5,
    clear_margin: float = 3.0
    # and this over k is added, since a few strong columns of a real table can pass for one.
    clear_margin_when_small: float = 20.0
    # The margin asked on a narrow table, where columns that only help together are cheap to look for.
    narrow_margin: float = 30.0
    # From this correlation with another column or with the support, columns are collinear, and no margin will do.
    collinear: float = 0.99
    # Nor will it if the best other term gains this many times what chance would give.
    unexplained: float = 2.5
    # Nor will it for a likelihood whose whole loss is within this many times that. Others may all but separate too.
    near_perfect: float = 10.0
    # From this size, a support is too far for kicks to find, and slower searches are tried first.
    many_terms: int = 12
    # But not with this many rows over `k log(terms)`, where the quick search does as well.
    ample_rows: float = 5.0
    # The share of those rows, and of the rounds of search, on a large table with several outputs or a local model.
    # A round then costs several scans of A, and seldom finds a true term.
    dear_share: float = 0.4
    # A fit looks like the truth, and is not regrown, if its weakest term is this far above chance and all others.
    plausible_margin: float = 1.2

    # ---- An unknown size ----

    # The size to which a quick search goes first, which covers most sparse models.
    quick_reach: int = 36
    # Where memory limits that search, it still gathers the columns for this size,
    smallest_reach: int = 8
    # and with few rows it keeps this many for each term, since a ranking near interpolation is poor.
    rows_per_reach: int = 3
    # The search goes further if the best size is above this share of its reach, where the ranking is poor:
    crowded: float = 0.6
    # this many times as far, and twice once it is large.
    reach_growth: int = 3
    # With no more terms than this it goes to all at once, since their fit costs less than another search.
    few_terms: int = 200
    # The ratio between the sizes that are judged first. Those around the best are then filled in.
    grid_ratio: float = 1.4
    # The steps of reweighted least squares that stand in for their refits.
    survey_steps: int = 2
    # The next size is refitted too, unless the model puts it this factor off the price of a term.
    price_margin: float = 1.5
    # In doubt, the sizes on each side of the best that are explored, which may move the best.
    window: int = 2
    # Each such size's share of a single solve's rounds. Its neighbours give it starts instead.
    effort: float = 0.5
    # A loss over that of no terms, below which a table is a formula and has no noise to speak of.
    nearly_exact: float = 1e-4
    # A category with more levels can gain more by chance than a column that pays, and would take its place.
    harmless_levels: int = 5
