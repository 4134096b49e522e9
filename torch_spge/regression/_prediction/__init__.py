"""A sparse fit that predicts well: paths on folds, their average, and the few terms that come nearest to it."""
