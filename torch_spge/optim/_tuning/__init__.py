"""The parts of `ContinuationScheduler`."""
