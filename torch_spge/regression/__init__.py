"""Sparse regression. Import `solve`, `solve_path` and `Solution` from `torch_spge`."""
