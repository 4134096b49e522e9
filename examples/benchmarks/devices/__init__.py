"""GPUs and several processes."""
