"""One-shot pruning of weights, units and heads."""
