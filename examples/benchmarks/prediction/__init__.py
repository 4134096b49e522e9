"""Held-out loss beside the lasso, and targets that are not one number."""
