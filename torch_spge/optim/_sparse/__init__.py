"""The private parts of `AdaSPGE` and `SparsityScheduler`."""
