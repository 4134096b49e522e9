"""What the benchmarks measure with: timing, counts of a GPU's work, process groups, and the peers' calls."""
