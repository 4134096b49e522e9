"""The optimizers and their schedulers. Import them from `torch_spge`."""
