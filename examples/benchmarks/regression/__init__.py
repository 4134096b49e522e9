"""The subsets that `solve` finds, and its time and memory."""
