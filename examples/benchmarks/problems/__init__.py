"""What the benchmarks run on: simulated data, real tables and tiny models."""
