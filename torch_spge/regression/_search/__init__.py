"""Finding the best support of a given size."""
