"""Making small values exactly zero, for sparse training and for one-shot pruning."""
